//! Allocation-heavy work, for each of the programs to run on its own global allocator.

use std::collections::BTreeMap;
use std::hint::black_box;
use std::sync::LazyLock;

pub const WORK: [(&str, fn()); 4] = [("json", json), ("index", index), ("trees", trees), ("pairs", pairs)];

static DOCUMENT: LazyLock<String> = LazyLock::new(|| {
    let row =
        |id| serde_json::json!({"id": id, "name": format!("user {id}"), "tags": ["a", "bc"], "home": {"zip": id}});
    serde_json::Value::from_iter((0..2000).map(row)).to_string()
});

/// Parses a document, clones it and drops both.
fn json() {
    let value: serde_json::Value = serde_json::from_str(&DOCUMENT).unwrap();
    black_box((value.clone(), value));
}

/// Maps each word to the places where it occurs.
fn index() {
    let mut places = BTreeMap::<String, Vec<usize>>::new();
    for (place, word) in
        DOCUMENT.split(|letter: char| !letter.is_alphanumeric()).filter(|word| !word.is_empty()).enumerate()
    {
        places.entry(word.to_uppercase()).or_default().push(place);
    }
    black_box(places);
}

/// Builds and drops binary trees, which is almost nothing but the allocator.
fn trees() {
    struct Tree(#[expect(dead_code, reason = "it is only built")] Option<Box<(Tree, Tree)>>);
    fn grow(depth: u32) -> Tree {
        Tree(depth.checked_sub(1).map(|depth| Box::new((grow(depth), grow(depth)))))
    }
    (4..17).for_each(|depth| drop(black_box(grow(black_box(depth)))));
}

/// Frees each block at once, which is nothing but the allocator.
fn pairs() {
    (0..200_000).for_each(|round| drop(black_box(Vec::<u8>::with_capacity(16 + round % 200))));
}

/// Makes the input, so that no measurement pays for it.
pub fn prepare() {
    LazyLock::force(&DOCUMENT);
}

/// Prints the median seconds of each kind of work, for the main program to read.
pub fn print_times(mut around: impl FnMut(fn())) {
    prepare();
    for (_, work) in WORK {
        println!("{}", measure::median((0..7).map(|_| measure::seconds(|| around(work))).collect()));
    }
}
