//! Resident memory, by the kernel's figures. Each case has a process of its own.

use std::hint::black_box;
use std::process::Command;

use granule::{Cache, MIB};
use regex::Regex;

use crate::contenders::{Contender, Lru, Moka, Ours, Quick};

const CASE: &str = "CACHES_CASE";

type Case = (&'static str, fn() -> f64);

const CASES: [Case; 10] = [
    ("a full cache of regexes, over its max_size of 64 MiB", || regexes(false)),
    ("the same, each regex used once in its loader", || regexes(true)),
    ("peak over a 256 MiB target, as vectors take 200 MiB from a cache of 100 B values", || pressure(100)),
    ("the same with 4,000 B values", || pressure(4000)),
    ("bytes for an entry beyond its key and value: granule, 300,000 entries", || overhead::<Ours<u64>>(300_000)),
    ("granule, 400,000 entries", || overhead::<Ours<u64>>(400_000)),
    ("granule, 1,000,000 entries", || overhead::<Ours<u64>>(1_000_000)),
    ("quick_cache, 400,000 entries", || overhead::<Quick<u64>>(400_000)),
    ("moka, 400,000 entries", || overhead::<Moka<u64>>(400_000)),
    ("lru, 400,000 entries", || overhead::<Lru<u64>>(400_000)),
];

pub fn all() {
    println!("\n| resident memory | |\n|---|--:|");
    for (case, (name, _)) in CASES.iter().enumerate() {
        let output = Command::new(std::env::current_exe().unwrap()).env(CASE, case.to_string()).output().unwrap();
        assert!(output.status.success(), "{}", String::from_utf8_lossy(&output.stderr));
        println!("| {name} | {} |", String::from_utf8_lossy(&output.stdout));
    }
}

/// Runs the case that this process was started for, if there is one.
pub fn run_as_child() -> bool {
    std::env::var(CASE).map(|case| print!("{:.2}", CASES[case.parse::<usize>().unwrap()].1())).is_ok()
}

fn regexes(used: bool) -> f64 {
    let compile = |number: u64| {
        let regex = Regex::new(&match number % 4 {
            0 => format!(r"^/users/{number}/[a-z]+/(\d+)$"),
            1 => format!(r"(?i)error {number}: (timeout|refused|reset)"),
            2 => format!(r"[A-Za-z0-9._]+@host{number}\.(com|org|net)"),
            _ => format!(r"id{number}-[0-9a-f]{{8}}-\w+"),
        })?;
        black_box(used && regex.is_match("GET /users/12/orders/7 from ann@host2.org"));
        Ok::<_, regex::Error>(regex)
    };
    // The code and the tables of the compiler are not the cache's.
    (0..4).for_each(|number| drop(compile(number)));
    let before = measure::resident();
    let cache: Cache<u64, Regex> = granule::instance().cache("patterns").max_size(64 * MIB).open().unwrap();
    for number in 0.. {
        cache.get_or_load(&number, || compile(number)).unwrap();
        if number % 64 == 0 && number as usize > 3 * cache.len() {
            break;
        }
    }
    (measure::resident() - before) as f64 / (64 * MIB) as f64
}

fn pressure(len: usize) -> f64 {
    let before = measure::resident();
    granule::instance().set_target(256 * MIB).unwrap();
    let cache: Cache<usize, Vec<u8>> = granule::instance().cache("values").open().unwrap();
    (0..400 * MIB / (len + 64)).for_each(|key| drop(cache.get_or_insert_with(&key, || vec![1; len]).unwrap()));
    assert!(cache.used() > 200 * MIB);
    let _vectors = black_box((0..200).map(|_| vec![1u8; MIB]).collect::<Vec<_>>());
    (measure::peak() - before) as f64 / (256 * MIB) as f64
}

/// The cache has turned over, so it has its ghosts.
fn overhead<C: Contender<u64>>(entries: usize) -> f64 {
    let cache = C::holding(entries);
    (0..3 * entries as u64).for_each(|key| _ = cache.load(&key, || key));
    cache.settle();
    granule::instance().trim();
    let (full, len) = (measure::resident(), cache.len());
    drop(cache);
    granule::instance().trim();
    (full - measure::resident()) as f64 / len as f64 - 16.0
}
