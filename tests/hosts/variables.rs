//! Variables and parameter files as operators write them, mistakes included.

use granule::{Config, GIB, Instance, KIB, MIB, instance};

use crate::common::folder::Folder;
use crate::common::{Process, isolated};

/// With this file and these variables, the process has the `expected` settings. Standard error has one line for each
/// of `lines`, with those words.
fn assert_starts(file: &str, variables: &[(&str, &str)], expected: &[(&str, Option<&str>)], lines: &[&str]) {
    let folder = Folder::new(std::thread::current().name().unwrap().trim_start_matches("variables::"));
    let process = Process::new().env("GRANULE_PARAMETER_FILE", folder.file("granule.conf", file));
    let process =
        variables.iter().fold(process, |process, (name, value)| process.env(&format!("GRANULE_{name}"), value));
    let output = process.run(move || {
        drop(folder);
        for &(name, value) in expected {
            assert_eq!(instance().config().get(name).as_deref(), value, "{name}");
        }
        let limit = instance().limit().and_then(|limit| Config::new().limit(limit).get("memory_limit"));
        assert_eq!(limit, instance().config().get("memory_limit"));
    });
    let Some(output) = output else { return };
    assert_eq!(output.stderr.lines().count(), lines.len(), "{}", output.stderr);
    assert!(lines.iter().all(|words| output.stderr.contains(words)), "{}", output.stderr);
}

const FILE: &str = "memory_target = 200M\nmemory_limit = 300M\nsga_target = 100M";
const OF_FILE: [(&str, Option<&str>); 3] =
    [("memory_target", Some("200 MiB")), ("memory_limit", Some("300 MiB")), ("sga_target", Some("100 MiB"))];

#[test]
fn sizes_may_be_spelt_as_kubernetes_does() {
    let variables = [("MEMORY_TARGET", "512Mi"), ("MEMORY_LIMIT", "2Gi"), ("PGA_TARGET", "64M")];
    let expected =
        [("memory_target", Some("512 MiB")), ("memory_limit", Some("2 GiB")), ("pga_target", Some("64 MiB"))];
    assert_starts("", &variables, &expected, &[]);
    assert_eq!("memory_target = 2Gi".parse::<Config>().unwrap(), Config::new().target(2 * GIB));
}

#[test]
fn a_variable_can_lift_the_limit_of_the_file() {
    for word in ["none", "Unlimited", "default"] {
        assert_starts(FILE, &[("MEMORY_LIMIT", word)], &[OF_FILE[0], ("memory_limit", None)], &[]);
    }
}

#[test]
fn a_bad_or_contradicting_variable_costs_only_itself() {
    let expected = [&OF_FILE[..], &[("open_cursors", Some("7"))]].concat();
    let mistakes = [("BLOCK_SIZE", "3K"), ("PGA_TARGET", "150M"), ("TUNING", "automatic"), ("MEMORY_TARGET", "50M")];
    for (name, value) in mistakes.into_iter().chain([("MEMORY_LIMIT", "64K"), ("AGGREGATE_LIMIT", "0")]) {
        assert_starts(FILE, &[(name, value), ("OPEN_CURSORS", "7")], &expected, &[&format!("{name}=\"{value}\"")]);
    }
    let all = [&mistakes[..], &[("OPEN_CURSORS", "7")]].concat();
    assert_starts(FILE, &all, &expected, &mistakes.map(|(name, _)| name));
}

#[test]
fn variables_that_need_each_other_stay_beside_a_bad_one() {
    let variables = [("MEMORY_TARGET", "50M"), ("SGA_TARGET", "20M"), ("BLOCK_SIZE", "3K"), ("OPEN_CURSORS", "0")];
    let expected = [("memory_target", Some("50 MiB")), OF_FILE[1], ("sga_target", Some("20 MiB"))];
    assert_starts(FILE, &variables, &expected, &["BLOCK_SIZE", "OPEN_CURSORS"]);
}

#[test]
fn a_file_that_contradicts_itself_costs_no_variable() {
    let expected = [("sga_target", None), ("open_cursors", Some("7"))];
    let file = "memory_target = 64M\nsga_target = 100M";
    assert_starts(file, &[("OPEN_CURSORS", "7")], &expected, &["GRANULE_PARAMETER_FILE is ignored"]);
}

#[test]
fn a_tiny_limit_gets_a_line_with_the_least() {
    let file = "memory_target = 200M\nmemory_limit = 64K";
    assert_starts(file, &[], &[OF_FILE[0], ("memory_limit", None)], &["the least limit for the process is 1 MiB"]);
    isolated(|| {
        let error = instance().configure("memory_limit = 64K".parse().unwrap()).unwrap_err();
        assert!(error.to_string().contains("1 MiB") && instance().limit().is_none(), "{error}");
        assert_eq!(Instance::new(Config::new().limit(64 * KIB)).unwrap().limit(), Some(64 * KIB));
    });
}

#[test]
fn a_misspelt_variable_is_named_even_if_only_the_allocator_is_installed() {
    let slips = [
        ("GRANULE_MEMORY_TRAGET", "MEMORY_TARGET"),
        ("GRANULE_MEM_LIMIT", "MEMORY_LIMIT"),
        ("GRANULE_LIMIT", "MEMORY_LIMIT"),
        ("GRANULE_PARAMETERS_FILE", "PARAMETER_FILE"),
        ("granule_memory_limit", "MEMORY_LIMIT"),
    ];
    for (name, nearest) in slips {
        let Some(output) = Process::new().env(name, "512M").run(|| ()) else { continue };
        let line = format!("granule: {name}=\"512M\" is ignored: did you mean GRANULE_{nearest}?\n");
        assert_eq!(output.stderr, line);
    }
}

#[test]
fn the_default_target_respects_a_limit_on_address_space() {
    for (resource, name) in [(libc::RLIMIT_AS, "RLIMIT_AS"), (libc::RLIMIT_DATA, "RLIMIT_DATA")] {
        Process::new().rlimit(resource, 512 * MIB).run(|| {
            let summary = instance().report().summary;
            assert_eq!((summary.target, summary.available), (240 * MIB, 512 * MIB));
            assert!(summary.available_source.contains(name), "{}", summary.available_source);
            let cache: granule::Cache<usize, Vec<u8>> = instance().cache("values").open().unwrap();
            let count = if crate::common::TUNED { GIB / (64 * KIB) } else { 1 };
            (0..count).for_each(|key| drop(cache.get_or_insert_with(&key, || vec![1; 64 * KIB]).unwrap()));
        });
    }
}
