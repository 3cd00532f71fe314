//! The time of a hit and of a miss, in interleaved rounds.

use std::hint::black_box;
use std::sync::Barrier;
use std::time::{Duration, Instant};

use crate::contenders::{Contender, Key, Ours, each};

const ROUNDS: usize = 15;
const ROUND: Duration = Duration::from_millis(15);
const BATCH: usize = 1 << 13;

/// Runs `batch` on each thread for a round. It gets the thread's number and its own. The result is
/// the nanoseconds that an operation takes its thread.
fn round(threads: usize, batch: impl Fn(usize, usize) + Sync) -> f64 {
    let start = Barrier::new(threads);
    let work = |thread| {
        start.wait();
        let (began, mut batches) = (Instant::now(), 0);
        while began.elapsed() < ROUND {
            batch(thread, batches);
            batches += 1;
        }
        began.elapsed().as_secs_f64() * 1e9 / (batches * BATCH) as f64
    };
    std::thread::scope(|scope| {
        let others: Vec<_> = (1..threads).map(|thread| scope.spawn(move || work(thread))).collect();
        (work(0) + others.into_iter().map(|other| other.join().unwrap()).sum::<f64>()) / threads as f64
    })
}

fn heading(what: &str) {
    println!("\n| {what}, ns | granule | quick_cache | moka | lru | of quick_cache |\n|---|--:|--:|--:|--:|--:|");
}

fn row(name: &str, mut four: (impl FnMut() -> f64, impl FnMut() -> f64, impl FnMut() -> f64, impl FnMut() -> f64)) {
    let [ours, quick, moka, lru] = measure::interleaved(ROUNDS, [&mut four.0, &mut four.1, &mut four.2, &mut four.3]);
    println!("| {name} | {ours:.1} | {quick:.1} | {moka:.0} | {lru:.1} | {:.2} |", ours / quick);
}

/// All threads read the same `hot` keys, in a scattered order.
fn hit<K: Key, C: Contender<K>>(hot: usize, threads: usize) -> impl FnMut() -> f64 {
    let cache = C::holding(2 * hot);
    (0..hot as u64).for_each(|number| _ = cache.load(&K::numbered(number), || number));
    let scatter = |at: u64| (at.wrapping_mul(0x9e37_79b9_7f4a_7c15) >> 32) % hot as u64;
    let keys: Vec<K> = (0..(4 * hot).next_multiple_of(BATCH) as u64).map(|at| K::numbered(scatter(at))).collect();
    move || {
        round(threads, |thread, batch| {
            for key in &keys[(batch + thread) * BATCH % keys.len()..][..BATCH] {
                black_box(cache.get(key).expect("every key is cached"));
            }
        })
    }
}

pub fn hits() {
    heading("a hit");
    row("1,000 numbers, 1 thread", each!(hit::<u64>(1000, 1)));
    row("1,000 numbers, 2 threads", each!(hit::<u64>(1000, 2)));
    row("1,000 strings, 1 thread", each!(hit::<String>(1000, 1)));
    row("1,000 strings, 2 threads", each!(hit::<String>(1000, 2)));
    row("100,000 numbers, 1 thread", each!(hit::<u64>(100_000, 1)));
    row("5 million numbers, 1 thread", each!(hit::<u64>(5_000_000, 1)));
}

/// Every key is new, and the cache is full.
fn miss<K: Key, C: Contender<K>>(entries: usize, threads: usize, request: fn(&C, K)) -> impl FnMut() -> f64 {
    let (cache, mut rounds) = (C::holding(entries), 0);
    (0..3 * entries as u64).for_each(|number| request(&cache, K::numbered(number)));
    move || {
        rounds += 1;
        round(threads, |thread, batch| {
            let first = (rounds * threads + thread) << 32 | (batch * BATCH);
            (first..first + BATCH).for_each(|number| request(&cache, K::numbered(number as u64)));
        })
    }
}

fn load<K, C: Contender<K>>(cache: &C, key: K) {
    black_box(cache.load(&key, || 1));
}

fn get_and_insert<K, C: Contender<K>>(cache: &C, key: K) {
    if cache.get(&key).is_none() {
        cache.insert(key, 1);
    }
}

pub fn misses() {
    heading("a miss with eviction");
    row("load, 10,000 numbers", each!(miss::<u64>(10_000, 1, load)));
    row("load, 10,000 strings", each!(miss::<String>(10_000, 1, load)));
    row("load, 200,000 numbers", each!(miss::<u64>(200_000, 1, load)));
    row("load, 10,000 numbers, 2 threads", each!(miss::<u64>(10_000, 2, load)));
    row("get and insert, 10,000 numbers", each!(miss::<u64>(10_000, 1, get_and_insert)));
    row("get and insert, 200,000 numbers", each!(miss::<u64>(200_000, 1, get_and_insert)));
}

/// The longest of the insertions that take a cache from nothing to 3 million entries.
pub fn growth() {
    let longest = || {
        let cache: Ours<u64> = granule::instance().cache("growing").open().unwrap();
        (0..3_000_000).map(|key| measure::seconds(|| cache.insert(key, key).unwrap())).fold(0.0, f64::max)
    };
    println!("\nthe longest insertion: {:.2} ms", 1e3 * measure::median((0..5).map(|_| longest()).collect()));
}
