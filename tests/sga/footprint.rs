//! Resident memory, each scenario in a process of its own.

use std::hint::black_box;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;
use std::thread;

use granule::{Cache, CacheEntry, MIB, instance};
use regex::Regex;

use crate::common::kernel::{self, Baseline};
use crate::common::{Process, Rng, assert_at_most, isolated};
use crate::{Blobs, blobs, request};

fn within_64_mib<K: std::hash::Hash + Eq + Send + Sync + 'static, V: Send + Sync + 'static>(
    what: &str,
    fill: impl FnOnce(&Cache<K, V>),
) {
    isolated(|| {
        let (baseline, cache) = (Baseline::now(), instance().cache(what).max_size(64 * MIB).open().unwrap());
        fill(&cache);
        assert_at_most(baseline.peak(), 80 * MIB, what);
    });
}

#[test]
fn millions_of_tiny_entries_stay_within_the_maximum() {
    within_64_mib("tiny entries", |cache| {
        (0..2_500_000u64).for_each(|key| cache.insert(key, key).unwrap());
        assert!(cache.used() > 60 * MIB && cache.used() / cache.len() <= 16 + 64, "{cache:?}");
    });
}

#[test]
fn long_keys_stay_within_the_maximum() {
    within_64_mib("long keys", |cache: &Cache<String, u8>| {
        let tail = "k".repeat(4000);
        for key in 0..100_000 {
            cache.get_or_insert_with(&format!("{key}{}", &tail[..1000 + key % 3000]), || 0).unwrap();
        }
        assert!(cache.used() > 60 * MIB);
    });
}

#[test]
fn one_key_that_is_overwritten_without_end_holds_no_more() {
    within_64_mib("one key", |cache| {
        for _ in 0..300_000 {
            cache.insert_entry(0, CacheEntry::new(vec![1u8; 1000]).weight(1000).depends_on("table")).unwrap();
        }
        assert!(cache.used() < 2000);
    });
}

#[test]
fn values_whose_sizes_drift_stay_within_the_target() {
    isolated(|| {
        let baseline = Baseline::now();
        instance().set_target(64 * MIB).unwrap();
        let cache: Blobs = instance().cache("drifting").open().unwrap();
        for (phase, len) in [200, 700, 3000, 20_000, 200_000].into_iter().enumerate() {
            request(&cache, (0..128 * MIB / len).map(|key| phase << 24 | key), len);
            assert!(cache.used() > 32 * MIB, "{cache:?}");
        }
        assert_at_most(baseline.peak(), 64 * MIB / 10 * 11, "drifting sizes");
    });
}

/// A full cache of `old` values, of which one in 25 stays hot, goes on with `new` ones.
fn values_change_size(old: usize, new: usize) {
    isolated(|| {
        let (baseline, cache, mut rng) = (Baseline::now(), blobs(instance(), 64 * MIB), Rng::new(1));
        request(&cache, 0..64 * MIB / old, old);
        let hot: Vec<_> = (0..64 * MIB / old).filter(|key| rng.below(25) == 0 && cache.contains_key(key)).collect();
        let mut misses = Vec::new();
        for round in 1..=48 {
            misses.push(request(&cache, hot.iter().copied(), old));
            request(&cache, (0..4 * MIB / new).map(|key| round << 24 | key), new);
        }
        assert_at_most(baseline.peak(), 64 * MIB / 2 * 3, format_args!("from {old} B to {new} B"));
        assert!(cache.used() > 60 * MIB, "{cache:?}");
        assert!(misses.iter().sum::<usize>() <= 3 * hot.len() && misses.ends_with(&[0; 8]), "{misses:?}");
    });
}

#[test]
fn values_that_grow_beside_a_few_hot_old_ones_stay_near_the_maximum() {
    values_change_size(200, 16 << 10);
}

#[test]
fn values_that_grow_or_shrink_a_little_stay_near_the_maximum() {
    values_change_size(200, 300);
    values_change_size(1000, 200);
}

#[test]
fn a_full_cache_of_regexes_takes_about_its_maximum() {
    isolated(|| {
        let compile = |number: usize| Regex::new(&format!(r"^/users/{number}/[a-z]+/(\d{{1,4}})$"));
        drop(compile(0));
        let (baseline, cache) = (Baseline::now(), instance().cache("patterns").max_size(16 * MIB).open().unwrap());
        for number in (0..).take_while(|number| *number <= 2 * cache.len()) {
            cache.get_or_load(&number, || compile(number)).unwrap();
        }
        assert_at_most(baseline.resident(), 20 * MIB, "regexes");
        assert!(baseline.resident() >= 16 * MIB / 10 * 8);
    });
}

#[test]
fn a_cache_that_is_resized_under_readers_returns_its_memory() {
    isolated(|| {
        let (cache, done) = (blobs(instance(), 256 * MIB), AtomicBool::new(false));
        request(&cache, 0..300_000, 1000);
        let read = |seed| {
            let mut rng = Rng::new(seed);
            while !done.load(Relaxed) {
                let key = rng.below(300_000);
                assert!(cache.get(&key).is_none_or(|value| value[999] == key as u8 | 1));
            }
        };
        thread::scope(|scope| {
            (0..2).for_each(|seed| drop(scope.spawn(move || read(seed))));
            while cache.stats().hits < 200_000 {
                thread::yield_now();
            }
            let full = kernel::resident();
            cache.set_max_size(32 * MIB);
            let left = kernel::resident();
            done.store(true, Relaxed);
            assert_at_most(left, full - 200 * MIB, "after a resize");
        });
        assert!((28 * MIB..=32 * MIB).contains(&cache.used()), "{cache:?}");
    });
}

/// Fills a 256 MiB target with entries in no order of age, and takes 200 MiB for plain vectors.
fn vectors_displace(len: usize, piece: usize) {
    isolated(|| {
        let baseline = Baseline::now();
        instance().set_target(256 * MIB).unwrap();
        let (cache, mut rng): (Blobs, _) = (instance().cache("filler").open().unwrap(), Rng::new(1));
        let keys = 400 * MIB / (len + 100);
        request(&cache, (0..2 * keys).map(|_| rng.below(keys)), len);
        assert!(cache.used() > 200 * MIB, "{cache:?}");

        let vectors = black_box((0..200 * MIB / piece).map(|_| vec![1u8; piece]).collect::<Vec<_>>());
        assert_at_most(baseline.peak(), 256 * MIB / 10 * 11, format_args!("{len} B entries, {piece} B vectors"));
        // Only whole pages make room, so small entries keep about 16 MiB of the 45 that are left.
        assert!(cache.used() > 8 * MIB, "it gave up nearly everything: {cache:?}");
        drop(vectors);
        request(&cache, keys..2 * keys, len);
        assert!(cache.used() > 200 * MIB, "it did not grow back: {cache:?}");
    });
}

#[test]
fn small_entries_give_way_to_one_large_vector() {
    vectors_displace(500, 200 * MIB);
}

#[test]
fn large_entries_give_way_to_small_vectors() {
    vectors_displace(20_000, 3000);
}

#[test]
fn without_the_background_thread_a_cache_gives_way_at_its_next_load() {
    Process::new().env("GRANULE_BACKGROUND", "off").run(|| {
        let baseline = Baseline::now();
        instance().set_target(64 * MIB).unwrap();
        let cache: Blobs = instance().cache("filler").open().unwrap();
        request(&cache, 0..30_000, 3000);
        let _vector = black_box(vec![1u8; 40 * MIB]);
        request(&cache, 30_000..30_100, 3000);
        assert_at_most(baseline.resident(), 64 * MIB / 10 * 11, "without the thread");
    });
}
