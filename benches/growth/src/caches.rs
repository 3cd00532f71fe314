//! Caches beside other caches, pins and threads.

use std::hint::black_box;
use std::ops::Range;

use granule::{Cache, CacheEntry, Config, Instance, KIB, MIB, instance};

use crate::probe::{mix, park, print_mib, timed};

type Blobs = Cache<usize, Vec<u8>>;

const REQUESTS: usize = 200_000;
const VALUE: usize = 200;
/// The entries that each of many caches has.
const KEYS: usize = 16;

fn request(cache: &Blobs, key: usize, len: usize) {
    black_box(cache.get_or_insert_with(&key, || vec![1; len]).unwrap());
}

fn miss(cache: &Blobs, keys: Range<usize>) {
    keys.for_each(|key| request(cache, key, VALUE));
}

fn full_cache(max_size: usize) -> Blobs {
    let cache = instance().cache("full").max_size(max_size).open().unwrap();
    miss(&cache, 0..max_size / VALUE);
    cache
}

/// Times caches that `open` makes. `squeeze` leaves them no more room than they have.
fn spread(count: usize, mut open: impl FnMut() -> Blobs, squeeze: impl FnOnce()) {
    let mut caches = Vec::new();
    timed("open", count, &mut || caches.extend((0..count).map(|_| open())));
    timed("miss with room", count * KEYS, &mut || caches.iter().for_each(|cache| miss(cache, 0..KEYS)));
    let hit = |turn| _ = black_box(caches[mix(turn) % count].get(&(turn % KEYS)).unwrap());
    timed("hit", 5 * REQUESTS, &mut || (0..5 * REQUESTS).for_each(hit));
    squeeze();
    let evict = |turn| request(&caches[mix(turn) % count], KEYS + turn, VALUE);
    timed("miss that evicts", REQUESTS, &mut || (0..REQUESTS).for_each(evict));
    timed("drop", count, &mut || caches.clear());
}

pub fn many(count: usize) {
    let fixed =
        || Config::new().set("tuning", "manual").unwrap().shared_pool_size(instance().shared_pool().stats().used);
    spread(count, || instance().cache("one of many").open().unwrap(), || instance().configure(fixed()).unwrap());
}

pub fn tenants(count: usize) {
    let mut tenants = Vec::new();
    let open = || {
        tenants.push(Instance::new(Config::new()).unwrap());
        tenants[tenants.len() - 1].cache("a tenant's").open().unwrap()
    };
    spread(count, open, || instance().set_target(measure::resident()).unwrap());
}

pub fn pinned(percent: usize) {
    const MISSES: usize = 10_000;
    let cache = full_cache(16 * MIB);
    let keys = (0..16 * MIB / VALUE).filter(|key| key % 100 < percent);
    let _pins: Vec<_> = keys.filter_map(|key| cache.get(&key)).collect();
    // These values are too large for the little room that the pinned ones leave.
    let load = |key| request(&cache, key, 4 * VALUE);
    timed("miss", MISSES, &mut || (1 << 30..(1 << 30) + MISSES).for_each(load));
    let insert = |key| drop(cache.insert_entry(key, CacheEntry::new(Vec::new()).weight(4 * VALUE)));
    timed("insert", MISSES, &mut || (1 << 31..(1 << 31) + MISSES).for_each(insert));
}

pub fn beside_readers(threads: usize) {
    let cache = full_cache(MIB);
    let theirs = cache.clone();
    park(threads, move || request(&theirs, 0, VALUE));
    timed("miss", REQUESTS, &mut || miss(&cache, MIB..MIB + REQUESTS));
    let replace = |key| (request(&cache, key, VALUE), cache.invalidate(&key));
    timed("load and invalidate", REQUESTS / 10, &mut || (0..REQUESTS / 10).for_each(|key| _ = replace(key)));
}

pub fn beside_stragglers(count: usize) {
    let (other, cache) = (full_cache(16 * MIB), full_cache(MIB));
    let _pins: Vec<_> = (0..count).map(|key| other.get_or_insert_with(&key, Vec::new).unwrap()).collect();
    other.flush();
    let replace = |key| (cache.get_or_insert_with(&key, Vec::new), cache.invalidate(&key));
    timed("invalidate a pinned entry", REQUESTS / 10, &mut || (0..REQUESTS / 10).for_each(|key| _ = replace(key)));
}

/// A full cache of 200-byte values, of which 4% stay hot, goes on with values of `len`.
pub fn growing_values(len: usize) {
    const MAX_SIZE: usize = 64 * MIB;
    let (baseline, cache) = (measure::resident(), full_cache(MAX_SIZE));
    let hot: Vec<_> =
        (0..MAX_SIZE / VALUE).filter(|key| mix(*key).is_multiple_of(25) && cache.contains_key(key)).collect();
    let mut hits = 0;
    for round in 1..=64 {
        hits = hot.iter().filter(|key| cache.contains_key(*key)).count();
        hot.iter().for_each(|key| request(&cache, *key, VALUE));
        (0..4096 * KIB / len).for_each(|key| request(&cache, round << 24 | key, len));
    }
    print_mib("resident under a maximum of 64", measure::resident() - baseline);
    print_mib("peak", measure::peak() - baseline);
    println!("hot keys that hit, %\t{}", 100.0 * hits as f64 / hot.len() as f64);
}
