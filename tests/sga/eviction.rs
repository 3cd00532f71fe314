//! What a full cache gives up, and how caches share a pool.

use granule::{Cache, CacheEntry, Config, ErrorKind, Instance, KIB, MIB};

use crate::{Blobs, blobs, request, tenant, with_shared_pool};

#[test]
fn a_quarter_of_the_cache_is_one_entry_and_more_than_all_of_it_evicts_nothing() {
    let cache = blobs(&tenant(), 64 * MIB);
    request(&cache, 100..2000, 50_000);
    assert_eq!(request(&cache, [1, 1], 16 * MIB), 1);
    let before = cache.stats();
    assert!((62 * MIB..=64 * MIB).contains(&before.used), "{before:?}");

    let error = cache.get_or_insert_with(&2, || vec![0; 65 * MIB]).unwrap_err();
    assert!(error.kind() == ErrorKind::LimitExceeded && error.to_string().contains("too large"), "{error}");
    assert!(error.shortage().is_some_and(|shortage| shortage.requested > 65 * MIB && shortage.limit == 64 * MIB));
    assert!(cache.insert_entry(3, CacheEntry::new(Vec::new()).weight(usize::MAX)).is_err());
    let after = cache.stats();
    assert_eq!((after.entries, after.evictions), (before.entries, before.evictions));
}

#[test]
fn an_entry_larger_than_the_pool_evicts_nothing() {
    let cache: Blobs = with_shared_pool(8 * MIB).cache("unbounded").open().unwrap();
    request(&cache, 0..100, 50_000);
    let error = cache.get_or_insert_with(&100, || vec![0; 9 * MIB]).unwrap_err();
    assert!(error.to_string().contains("too large") && cache.len() == 100, "{error}, {cache:?}");
}

#[test]
fn a_scan_does_not_push_out_what_is_used_again() {
    let cache = blobs(&tenant(), 4 * MIB);
    request(&cache, (0..1000).chain(0..1000), 1000);
    request(&cache, 10_000..60_000, 1000);
    assert!(request(&cache, 0..1000, 1000) < 20);
}

#[test]
fn a_steady_mix_of_sizes_does_not_push_out_what_is_used_again() {
    for largest in [2 * KIB, 30 * KIB] {
        let (cache, mut rng) = (blobs(&tenant(), 8 * MIB), crate::common::Rng::new(1));
        let hot = || (0..MIB / largest).map(|key| request(&cache, [key], 1 + key * 7919 % largest)).sum::<usize>();
        hot();
        for round in 1..=100 {
            assert_eq!(hot(), 0, "values up to {largest} B, round {round}");
            (0..2 * MIB / largest).for_each(|key| _ = request(&cache, [round << 24 | key], 1 + rng.below(largest)));
        }
    }
}

#[test]
fn a_new_working_set_replaces_the_old_one() {
    let cache = blobs(&tenant(), 4 * MIB);
    for set in [0..3000, 5000..8000] {
        let misses: Vec<_> = (0..8).map(|_| request(&cache, set.clone(), 1000)).collect();
        assert!(misses[7] < 30, "{misses:?}");
    }
}

#[test]
fn pinned_and_kept_entries_are_not_evicted() {
    let cache = blobs(&tenant(), MIB);
    request(&cache, 0..20, 10_000);
    let pins: Vec<_> = (0..10).map(|key| cache.get(&key).unwrap()).collect();
    assert!(cache.keep(&10) && !cache.keep(&99));
    cache.set_max_size(0);
    assert!((0..=10).all(|key| cache.contains_key(&key)) && cache.len() == 11 && cache.stats().kept / 10_000 == 1);
    drop(pins);
    cache.set_max_size(0);
    assert!(cache.len() == 1 && cache.release(&10));
    cache.set_max_size(0);
    assert!(cache.is_empty() && cache.stats().kept == 0);
    cache.remove_max_size();
    assert_eq!((request(&cache, 0..200, 10_000), cache.len(), cache.max_size()), (200, 200, None));
}

#[test]
fn a_cache_that_is_full_of_pins_serves_loads_and_refuses_insertions() {
    let cache = blobs(&tenant(), MIB);
    let entry = || CacheEntry::new(vec![1]).weight(300 * KIB);
    let _pins = [0, 1, 2].map(|key| cache.insert_entry(key, entry()).map(|()| cache.get(&key)).unwrap());
    let error = cache.insert_entry(3, entry()).unwrap_err();
    assert!(error.to_string().contains("900") && error.to_string().contains("pinned"), "{error}");
    assert_eq!((request(&cache, [4, 4], 300 * KIB), cache.len()), (2, 3));
    assert!(cache.used() <= MIB);
}

#[test]
fn a_cache_never_holds_more_than_its_maximum() {
    for max_size in [10_000, 100_000, 3 * MIB] {
        let cache = blobs(&tenant(), max_size);
        for key in 0..20_000 {
            request(&cache, [key], 1 + key % 700);
            assert!(key % 16 != 0 || cache.used() <= max_size);
        }
        assert!(cache.used() > max_size / 10 * 9, "{cache:?}");
    }
}

#[test]
fn a_busy_cache_takes_the_pool_from_an_idle_one() {
    let memory = with_shared_pool(16 * MIB);
    let [idle, busy]: [Blobs; 2] = ["idle", "busy"].map(|name| memory.cache(name).open().unwrap());
    request(&idle, 0..10_000, 2000);
    assert!(idle.used() > 14 * MIB);
    let misses: Vec<_> = (0..12).map(|_| request(&busy, (0..5000).flat_map(|key| [key, key]), 2000)).collect();
    assert!(misses[11] < 250 && idle.used() + busy.used() <= 16 * MIB, "{misses:?} {idle:?} {busy:?}");
}

#[test]
fn a_cache_gives_way_to_a_session_and_grows_back() {
    let memory = Instance::new(Config::new().target(32 * MIB)).unwrap();
    let cache: Blobs = memory.cache("yielding").open().unwrap();
    request(&cache, 0..10_000, 4000);
    assert!(cache.used() > 24 * MIB);

    let session = memory.session("greedy").open().unwrap();
    let taken = session.enter(|| (0..96).map(|_| vec![1u8; MIB / 4]).collect::<Vec<_>>());
    assert!(crate::common::within(std::time::Duration::from_secs(100), || memory.used() <= 32 * MIB));
    assert!((MIB..=8 * MIB).contains(&cache.used()), "{cache:?}");
    drop(taken);
    request(&cache, 0..10_000, 4000);
    assert!(cache.used() > 24 * MIB);
    memory.set_target(8 * MIB).unwrap();
    assert!(cache.used() <= 8 * MIB);
}

#[test]
fn at_the_limit_of_its_instance_a_cache_evicts_and_goes_on() {
    let memory = Instance::new(Config::new().limit(16 * MIB)).unwrap();
    let (cache, session): (Cache<_, _>, _) = (memory.cache("bounded").open().unwrap(), memory.session("s").open());
    request(&cache, 0..30_000, 2000);
    assert!(cache.used() > 10 * MIB && memory.peak() <= 16 * MIB && session.unwrap().check().is_ok(), "{cache:?}");
}
