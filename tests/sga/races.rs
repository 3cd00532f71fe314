//! Real threads on one small cache, with the system's fences in place of a model's.

use std::sync::atomic::Ordering::SeqCst;
use std::sync::atomic::{AtomicBool, AtomicUsize};
use std::thread;

use granule::{Cache, CacheEntry, Error, KIB};

use crate::common::{Rng, isolated};
use crate::{Census, Counted, tenant};

const KEYS: usize = 300;

#[test]
fn no_read_sees_a_value_from_before_an_invalidation_that_has_returned() {
    isolated(|| {
        let (memory, census) = (tenant(), Census::default());
        let cache: Cache<usize, (Counted, Vec<usize>)> = memory.cache("raced").max_size(2048 * KIB).open().unwrap();
        // The version of each key's source, and the newest one whose invalidation has returned.
        let [source, announced] = [(); 2].map(|()| [const { AtomicUsize::new(0) }; KEYS]);
        let loading = [const { AtomicBool::new(false) }; KEYS];
        let names: Vec<_> = (0..KEYS).map(|key| key.to_string()).collect();
        let read = |key: usize| {
            let least = announced[key].load(SeqCst);
            let load = || {
                assert!(!loading[key].swap(true, SeqCst), "two loads of one key");
                let entry = CacheEntry::new((census.value(source[key].load(SeqCst)), vec![key; 100]));
                loading[key].store(false, SeqCst);
                Ok::<_, Error>(entry.depends_on(&names[key]))
            };
            let found = cache.get_or_load_entry(&key, load).unwrap();
            assert!(found.0.0 >= least);
            (key, found)
        };
        let work = |seed| {
            let (mut rng, mut held) = (Rng::new(seed), Vec::new());
            for _ in 0..30_000 {
                let (key, choice) = (rng.below(KEYS), rng.below(1000));
                match choice {
                    0..=60 => {
                        let version = source[key].fetch_add(1, SeqCst) + 1;
                        match choice {
                            0 => cache.flush(),
                            1..30 => _ = cache.invalidate(&key),
                            _ => _ = memory.invalidate(&names[key]),
                        }
                        announced[key].fetch_max(version, SeqCst);
                    }
                    61..64 => cache.set_max_size(rng.size(32 * KIB, 512 * KIB)),
                    _ => held.push(read(key)),
                }
                if held.len() > rng.below(12) {
                    let (key, found) = held.swap_remove(rng.below(held.len()));
                    assert!(found.0.0 != usize::MAX && found.1[99] == key);
                }
            }
        };
        thread::scope(|scope| {
            let threads: Vec<_> = (0..4).map(|seed| scope.spawn(move || work(seed))).collect();
            threads.into_iter().for_each(|thread| thread.join().unwrap());
        });
        drop(cache);
        assert_eq!((census.alive(), memory.used()), (0, 0));
        memory.verify().unwrap();
    });
}

#[test]
fn an_entry_is_always_found_while_others_come_and_go() {
    let cache: Cache<usize, usize> = tenant().cache("churn").open().unwrap();
    (0..50).for_each(|key| cache.insert(key, key).unwrap());
    thread::scope(|scope| {
        let churn = scope.spawn(|| {
            for round in 1..200 {
                let keys = round * 1000..round * 1000 + 600;
                keys.clone().for_each(|key| cache.insert(key, key).and(cache.insert(key % 50, key % 50)).unwrap());
                keys.for_each(|key| assert!(cache.invalidate(&key)));
            }
        });
        while !churn.is_finished() {
            assert!((0..50).all(|key| cache.get(&key).as_deref() == Some(&key)));
        }
    });
}

#[test]
fn an_entry_that_is_built_from_another_during_their_removal_does_not_outlast_it() {
    const SOURCES: usize = 20_000;
    for by_object in [true, false] {
        let (memory, version) = (tenant(), AtomicUsize::new(0));
        let cache: Cache<usize, usize> = memory.cache("both").open().unwrap();
        let entry = |value| Ok::<_, Error>(CacheEntry::new(value).depends_on("orders"));
        let source = |key: usize| *cache.get_or_load_entry(&key, || entry(version.load(SeqCst))).unwrap();
        let derived = |key: usize| *cache.get_or_load_entry(&(SOURCES + key), || entry(source(key))).unwrap();
        for round in 1..=10 {
            (0..SOURCES).for_each(|key| _ = source(key));
            let (made, is_over) = (AtomicUsize::new(0), AtomicBool::new(false));
            version.store(round, SeqCst);
            thread::scope(|scope| {
                scope.spawn(|| {
                    (0..SOURCES)
                        .take_while(|_| !is_over.load(SeqCst))
                        .for_each(|key| _ = (derived(key), made.store(key + 1, SeqCst)));
                });
                while made.load(SeqCst) == 0 {
                    thread::yield_now();
                }
                if by_object {
                    _ = memory.invalidate("orders")
                } else {
                    cache.flush()
                }
                is_over.store(true, SeqCst);
            });
            assert!((0..made.into_inner()).all(|key| derived(key) == round), "by object: {by_object}");
        }
    }
}
