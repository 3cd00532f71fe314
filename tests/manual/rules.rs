//! The numbered rules of `docs/protocols.md`, and the comments in the source that cite them.

use std::collections::BTreeSet;
use std::fs;
use std::path::Path;

use regex::Regex;

use crate::root;

/// Words that have the form of a rule's name, but name a standard or an error of Oracle's.
const OTHER_PREFIXES: [&str; 4] = ["CRC", "ISO", "ORA", "UTF"];

/// The rules that a page states, in order. Each starts a list item with its name in bold.
fn stated(page: &str) -> Vec<&str> {
    page.lines().filter_map(|line| Some(line.strip_prefix("- **")?.split_once("**")?.0)).collect()
}

/// The names of rules in a text. It goes by their form, so that it also finds one whose prefix is misspelt.
fn cited(text: &str) -> BTreeSet<&str> {
    let name = Regex::new(r"(?-u)\b([A-Z]{3,})-[0-9]+\b").unwrap();
    let rules = name.captures_iter(text).filter(|found| !OTHER_PREFIXES.contains(&&found[1]));
    rules.map(|found| found.get(0).unwrap().as_str()).collect()
}

/// The comments of all Rust files under `path`.
fn comments(path: &Path) -> String {
    if path.is_dir() {
        return fs::read_dir(path).unwrap().map(|entry| comments(&entry.unwrap().path())).collect();
    }
    let source =
        if path.extension().is_some_and(|it| it == "rs") { fs::read_to_string(path).unwrap() } else { String::new() };
    source.lines().filter_map(|line| line.split_once("//")).flat_map(|(_, comment)| [comment, "\n"]).collect()
}

fn faults(page: &str, comments: &str) -> Vec<String> {
    let (rules, in_source) = (stated(page), cited(comments));
    let twice = rules.iter().enumerate().filter(|&(at, rule)| rules[..at].contains(rule));
    let mut faults: Vec<_> = twice.map(|(_, rule)| format!("{rule} is stated twice")).collect();
    let unknown = (&in_source | &cited(page)).into_iter().filter(|rule| !rules.contains(rule));
    faults.extend(unknown.map(|rule| format!("{rule} is cited, but does not exist")));
    faults.extend(rules.iter().filter(|rule| !in_source.contains(*rule)).map(|rule| format!("{rule} is never cited")));
    faults
}

#[test]
fn every_cited_rule_exists_and_every_rule_is_cited() {
    let page = fs::read_to_string(root().join("docs/protocols.md")).unwrap();
    assert!(!stated(&page).is_empty(), "the page's rules were not found");
    let faults = faults(&page, &comments(&root().join("src")));
    assert!(faults.is_empty(), "{faults:#?}");
}

#[test]
fn the_check_sees_each_kind_of_fault() {
    let page = "- **BIN-1** One.\n- **BIN-1** Again.\n- **BIN-2** As PIN-9 says.\n";
    let expected = [
        "BIN-1 is stated twice",
        "BNI-2 is cited, but does not exist",
        "PIN-9 is cited, but does not exist",
        "BIN-2 is never cited",
    ];
    assert_eq!(faults(page, "SAFETY: it is UTF-8 (BIN-1, BNI-2)."), expected);
}
