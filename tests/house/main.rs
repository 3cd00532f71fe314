//! The shape of the source: imports run down the floors and never in a circle, and a type's name has one meaning.

mod source;

use std::collections::{BTreeMap, BTreeSet};

use source::{Name, Source};

/// The floors from the top down, as docs/architecture.md has them. A room may import from itself and from the floors
/// below it. A module belongs to the room that is the longest start of its path.
const FLOORS: &[&[&str]] = &[
    &["", "manual"],
    &["global", "instance"],
    &["views", "http"],
    &["uga"],
    &["sga", "pga"],
    &["sga::pool", "sga::buffers"],
    &["sga::cache", "sga::redo"],
    &["sga::io"],
    &["sga::waits"],
    &["sga::lockfree", "sga::pool_stats"],
    &["sizing"],
    &["pressure"],
    &["heap"],
    &["reservoir"],
    &["temp"],
    &["budget"],
    &["config"],
    &["error"],
    &["sync"],
    &["os", "bitmap", "units"],
];

/// The floor of a module, counted from the top, and its room.
fn place(module: &[String]) -> (usize, String) {
    let floor = |room: &str| FLOORS.iter().position(|rooms| rooms.contains(&room));
    let mut rooms = (module.len().min(1)..=module.len()).rev().map(|len| module[..len].join("::"));
    rooms.find_map(|room| Some((floor(&room)?, room))).unwrap_or_else(|| panic!("{module:?} is on no floor"))
}

fn wrong_ways(source: &Source) -> Vec<String> {
    let mut faults = Vec::new();
    for (from, to) in source.imports().iter().flat_map(|(from, all)| all.iter().map(move |to| (from, to))) {
        let ((floor, room), (other_floor, other_room)) = (place(from), place(to));
        let crosses_areas = room == "pga" && other_room.starts_with("sga");
        if room != other_room && (other_floor <= floor || crosses_areas) {
            faults.push(format!("{} imports {}", from.join("::"), to.join("::")));
        }
    }
    faults
}

/// The sets of files that reach each other through their imports.
fn circles(source: &Source) -> BTreeSet<Vec<String>> {
    let imports = source.imports();
    let reach = |start: &Name| {
        let (mut reached, mut next) = (BTreeSet::new(), Vec::from_iter(&imports[start]));
        while let Some(module) = next.pop() {
            next.extend(reached.insert(module).then(|| imports.get(module)).flatten().into_iter().flatten());
        }
        reached
    };
    let reached: BTreeMap<_, _> = imports.keys().map(|&module| (module, reach(module))).collect();
    let circle = |module: &&Name| {
        let returns = |other: &&&Name| reached.get(**other).is_some_and(|theirs| theirs.contains(module));
        reached[module].iter().filter(returns).map(|other| other.join("::")).collect::<Vec<_>>()
    };
    imports.keys().map(circle).filter(|circle| !circle.is_empty()).collect()
}

fn twins(source: &Source) -> Vec<String> {
    let mut homes = BTreeMap::<&str, BTreeSet<String>>::new();
    for (name, module) in &source.0 {
        module.types.iter().for_each(|one| _ = homes.entry(one).or_default().insert(name.join("::")));
    }
    homes.into_iter().filter(|(_, homes)| homes.len() > 1).map(|(name, homes)| format!("{name} in {homes:?}")).collect()
}

#[test]
fn no_module_imports_from_a_floor_above_it() {
    let faults = wrong_ways(&Source::of_crate());
    assert!(faults.is_empty(), "{faults:#?}");
}

#[test]
fn no_files_import_each_other_in_a_circle() {
    let circles = circles(&Source::of_crate());
    assert!(circles.is_empty(), "{circles:#?}");
}

#[test]
fn no_two_types_share_a_name() {
    let twins = twins(&Source::of_crate());
    assert!(twins.is_empty(), "{twins:#?}");
}

#[test]
fn the_checks_find_the_faults_of_a_bad_house() {
    let source = Source::parse([
        ("lib.rs", "pub use uga::Session;"),
        ("uga/mod.rs", "pub struct Session; struct Slot;"),
        ("sga/cache/mod.rs", "use crate::{heap::Bin, os};"),
        ("pga/mod.rs", "fn cross() { crate::sga::cache::open() }"),
        ("heap/mod.rs", "mod bin; mod page; pub(crate) use bin::Bin;"),
        ("heap/bin.rs", "use super::page::Page; pub struct Bin; struct Slot;"),
        ("heap/page.rs", "use super::Bin; fn up() { m!(crate::Session::open()) }"),
        ("os/mod.rs", "/// Not [`crate::Session`].\nmod tests { use crate::heap; }"),
    ]);
    assert_eq!(wrong_ways(&source), ["heap::page imports uga", "pga imports sga::cache"]);
    assert_eq!(Vec::from_iter(circles(&source)), [["heap::bin", "heap::page"]]);
    assert_eq!(twins(&source), [r#"Slot in {"heap::bin", "uga"}"#]);
}
