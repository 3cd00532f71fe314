//! Misses on recorded requests. A trace has a request on each line, and lines that
//! are equal ask for the same entry.

use std::collections::HashMap;
use std::path::Path;

use crate::contenders::{Contender, Lru, Moka, Ours, Quick};

/// The weight of each entry. Beside it the index is small, and so a size in bytes is a count.
const WEIGHT: usize = 4096;

fn misses(cache: &impl Contender<u64>, requests: &[u64], entries: usize) -> f64 {
    let mut misses = 0;
    for (at, key) in requests.iter().enumerate() {
        cache.load(key, || {
            misses += 1;
            0
        });
        // Or else moka holds more than it was given.
        if at % 8 == 0 {
            cache.settle();
        }
    }
    cache.settle();
    assert!(cache.len() <= entries + entries / 50 + 8, "{} entries in room for {entries}", cache.len());
    f64::from(misses)
}

/// A cache that never holds more than `entries`.
fn ours(entries: usize) -> Ours<u64> {
    let builder = granule::instance().cache("trace").max_size(entries * (WEIGHT + 72));
    builder.weigher(|_, _| WEIGHT).open().unwrap()
}

pub fn replay(folder: &Path) {
    println!("\n| misses over LRU's | entries | granule | quick_cache | moka |\n|---|--:|--:|--:|--:|");
    let mut columns = [const { Vec::new() }; 3];
    for (name, text) in measure::traces(folder) {
        let mut keys = HashMap::new();
        let number = |line| {
            let next = keys.len() as u64;
            *keys.entry(line).or_insert(next)
        };
        let requests: Vec<u64> = text.lines().map(number).collect();
        for percent in [2, 10] {
            let entries = (keys.len() * percent / 100).max(1);
            let cache = ours(entries);
            let counts = [
                misses(&cache, &requests, entries),
                misses(&Quick::holding(entries), &requests, entries),
                misses(&Moka::holding(entries), &requests, entries),
            ];
            assert!(cache.len() <= entries);
            let lru = misses(&Lru::holding(entries), &requests, entries);
            let ratios @ [ours, quick, moka] = counts.map(|count| count / lru);
            columns.iter_mut().zip(ratios).for_each(|(column, ratio)| column.push(ratio));
            println!("| {name}, {percent}% | {entries} | {ours:.3} | {quick:.3} | {moka:.3} |");
        }
    }
    let [ours, quick, moka] = columns.map(|column| measure::geometric_mean(&column));
    println!("| geometric mean | | {ours:.3} | {quick:.3} | {moka:.3} |");
}
