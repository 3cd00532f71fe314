//! How right the advice is, and what it costs.

use std::collections::HashSet;
use std::hint::black_box;
use std::path::Path;
use std::time::Duration;

use granule::report::Advice;
use granule::{Cache, Config, GIB, Instance};
use measure::{interleaved, seconds};

use tuning::mix;

/// A key and its size. A key that comes with another size is another object.
type Request = (u64, usize);

/// The size of an object in a trace that gives none.
const OBJECT: usize = 4096;

fn read(text: &str) -> Vec<Request> {
    let request = |line: &str| {
        let (key, size) = line.split_once(' ').map_or((line, Ok(OBJECT)), |(key, size)| (key, size.parse()));
        Some((key.parse().ok()?, size.ok()?))
    };
    text.lines().map_while(request).collect()
}

/// The misses of a cache of `size`, and its advice. The sizes are stated, so they take no memory.
fn replay(trace: &[Request], size: usize) -> (u64, Advice) {
    let memory = Instance::new(Config::new().target(16 * GIB).tuning_interval(Duration::ZERO)).unwrap();
    let cache = memory.cache("trace").max_size(size).weigher(|key: &Request, (): &()| key.1).open().unwrap();
    // An object that is larger than the cache is an error, and a miss.
    trace.iter().for_each(|request| drop(cache.get_or_insert_with(request, || ())));
    (cache.stats().misses, memory.report().advice.into_iter().find(|advice| advice.name == "trace").unwrap())
}

pub fn against_replays(folder: &Path) {
    granule::instance().set_target(16 * GIB).unwrap();
    let mut means = Vec::new();
    println!("{:28} {:>5} {:>7} {:>11} {:>11}", "trace", "size", "misses", "mean error", "worst error");
    for (name, trace) in measure::traces(folder).map(|(name, text)| (name, read(&text))) {
        let whole: usize = trace.iter().collect::<HashSet<_>>().iter().map(|(_, size)| size).sum();
        for percent in [2, 10] {
            let (misses, advice) = replay(&trace, whole / 100 * percent);
            let ratio = |misses: u64| misses as f64 / trace.len() as f64;
            let errors = advice.outcomes.iter().map(|at| ratio(at.misses.abs_diff(replay(&trace, at.size).0)));
            let errors: Vec<_> = errors.collect();
            let mean = errors.iter().sum::<f64>() / errors.len() as f64;
            let worst = errors.into_iter().fold(0.0, f64::max);
            println!("{name:28} {percent:4}% {:7.3} {mean:11.3} {worst:11.3}", ratio(misses));
            means.push(mean);
        }
    }
    println!("the miss ratio is off by {:.3} on average", means.iter().sum::<f64>() / means.len() as f64);
}

pub fn cost_of_a_hit() {
    const HITS: usize = 1 << 20;
    for entries in [100, 10_000, 1_000_000] {
        let keys: Vec<_> = (0..HITS as u64).map(|turn| mix(turn) % entries).collect();
        // Each race has new caches, so that no lucky seed or address decides.
        let race = |advice: bool| {
            let memory = Instance::new(Config::new().advice(advice)).unwrap();
            let cache: Cache<u64, u64> = memory.cache("numbers").open().unwrap();
            (0..entries).for_each(|key| drop(cache.get_or_insert_with(&key, || key)));
            let pass = || seconds(|| keys.iter().map(|key| *cache.get(black_box(key)).unwrap()).sum::<u64>());
            pass();
            pass() * 1e9 / HITS as f64
        };
        let rounds = if entries < 1_000_000 { 61 } else { 11 };
        let [with, without] = interleaved(rounds, [&mut || race(true), &mut || race(false)]);
        println!("{entries:9} entries: {with:.2} ns with advice, {without:.2} ns without, {:.3}", with / without);
    }
}
