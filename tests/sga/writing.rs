//! Insertions without a weigher, updates, and going through a cache that changes.

use std::collections::{BTreeMap, HashSet};
use std::hash::Hash;
use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::SeqCst;
use std::thread;

use granule::{Cache, CacheEntry, KIB, MIB};

use crate::tenant;

fn weight<K: Hash + Eq + Send + Sync + 'static, V: Send + Sync + 'static>(key: K, value: V) -> usize {
    let cache = tenant().cache("").open().unwrap();
    cache.insert(key, value).unwrap();
    cache.used()
}

#[test]
fn standard_strings_and_sequences_need_no_weigher() {
    let text = || "x".repeat(MIB);
    let weights = [
        weight(1, text()),
        weight(text(), ()),
        weight(1, Arc::<str>::from(text())),
        weight(1, Some(text())),
        weight(String::new(), Vec::<f64>::with_capacity(MIB / 8)),
        weight(1, Arc::new(text().into_bytes())),
        weight(1, vec!["x".repeat(MIB / 4); 4].into_boxed_slice()),
    ];
    assert!(weights.iter().all(|weight| (MIB..MIB + KIB).contains(weight)), "{weights:?}");
}

#[test]
fn a_value_of_any_type_is_measured_while_it_is_built() {
    let cache: Cache<u32, BTreeMap<u32, String>> = tenant().cache("").max_size(MIB).open().unwrap();
    let rows = |count| BTreeMap::from_iter((0..count).map(|row| (row, "x".repeat(KIB))));
    cache.insert_with(&1, || rows(100)).unwrap();
    assert!((100 * KIB..120 * KIB).contains(&cache.used()), "{cache:?}");
    cache.update(&1, |old| Some(rows(2 * old.unwrap().len() as u32))).unwrap();
    assert!((200 * KIB..240 * KIB).contains(&cache.used()), "{cache:?}");
    assert!(cache.insert_with(&1, || rows(2000)).is_err() && cache.is_empty());
}

#[test]
fn no_update_is_lost_beside_other_updates_loads_and_removals() {
    const ROUNDS: u64 = 5000;
    let cache: Cache<u32, u64> = tenant().cache("").open().unwrap();
    let taken = thread::scope(|scope| {
        for _ in 0..3 {
            scope.spawn(|| (0..ROUNDS).for_each(|_| _ = cache.update(&1, |old| Some(old.unwrap_or(&0) + 1)).unwrap()));
        }
        scope.spawn(|| (0..ROUNDS).for_each(|_| _ = cache.get_or_insert_with(&1, || 0).unwrap()));
        (0..ROUNDS).filter_map(|_| cache.remove(&1).map(|count| *count)).sum::<u64>()
    });
    assert_eq!(taken + cache.get(&1).map_or(0, |count| *count), 3 * ROUNDS);
}

#[test]
fn an_update_may_leave_its_key_alone_and_keeps_what_the_old_value_depends_on() {
    let memory = tenant();
    let cache: Cache<u32, u32> = memory.cache("").open().unwrap();
    assert!(cache.update(&1, |_| None).unwrap().is_none() && cache.is_empty());
    cache.insert_entry(1, CacheEntry::new(7).depends_on("table")).unwrap();
    assert_eq!(cache.update(&1, |_| None).unwrap().as_deref(), Some(&7));
    assert_eq!(cache.update(&1, |old| old.map(|old| old + 1)).unwrap().as_deref(), Some(&8));
    assert!(memory.invalidate("table") == 1 && cache.is_empty());
}

#[test]
fn a_retain_also_judges_what_an_update_makes_of_an_entry_meanwhile() {
    let cache: Cache<u32, u32> = tenant().cache("").open().unwrap();
    cache.insert(1, 7).unwrap();
    cache.retain(|_, value| *value == 7 && cache.update(&1, |old| old.map(|old| old + 1)).is_err());
    assert!(cache.is_empty());
}

#[test]
fn a_walk_meets_each_lasting_key_once_while_the_index_grows_and_shrinks() {
    let cache: Cache<u32, u32> = tenant().cache("").open().unwrap();
    (0..20_000).for_each(|key| cache.insert(key, 0).unwrap());
    let (mut met, mut extra) = (HashSet::new(), 0);
    for item in cache.iter().filter(|item| *item.key() < 20_000) {
        assert!(met.insert(*item.key()));
        cache.insert(met.len() as u32 * 7 % 20_000, 1).unwrap();
        for _ in 0..40 {
            if met.len() / 2000 % 2 == 0 {
                extra += 1;
                cache.insert(MIB as u32 + extra, 0).unwrap();
            } else if cache.invalidate(&(MIB as u32 + extra)) {
                extra -= 1;
            }
        }
    }
    assert_eq!(met.len(), 20_000);
}

#[test]
fn a_walk_gives_nothing_that_was_removed_before() {
    let cache: Cache<u32, u32> = tenant().cache("").open().unwrap();
    (0..1000).for_each(|key| cache.insert(key, 0).unwrap());
    let mut items = cache.iter();
    let first = items.next().unwrap();
    cache.flush();
    assert!(items.next().is_none() && *first.value() == 0);
}

#[test]
fn a_pinned_entry_is_not_evicted_whatever_hits_it_has_had() {
    const KEYS: u32 = 2000;
    let (memory, is_over) = (tenant(), AtomicBool::new(false));
    let cache: Cache<u32, u32> = memory.cache("").open().unwrap();
    thread::scope(|scope| {
        scope.spawn(|| {
            for round in 0..300 {
                (0..KEYS).for_each(|key| drop(cache.get_or_insert_with(&key, || 0)));
                cache.set_max_size(if round % 2 == 0 { 0 } else { 40 * KIB });
                cache.remove_max_size();
            }
            is_over.store(true, SeqCst);
        });
        while !is_over.load(SeqCst) {
            for (key, first) in (0..KEYS).rev().filter_map(|key| Some((key, cache.get(&key)?))) {
                assert!((0..key % 4).all(|_| cache.get(&key).is_some_and(|again| std::ptr::eq(&*first, &*again))));
            }
        }
    });
}

#[test]
fn an_update_of_a_large_entry_needs_no_room_for_the_old_value() {
    let cache: Cache<u32, Vec<u8>> = tenant().cache("").max_size(MIB).open().unwrap();
    (0..100).for_each(|key| cache.insert(key, vec![1; if key == 0 { 600 * KIB } else { KIB }]).unwrap());
    assert_eq!(cache.update(&0, |old| old.cloned()).unwrap().unwrap().len(), 600 * KIB);
    assert_eq!(cache.len(), 100);
}

#[test]
fn an_update_takes_the_place_of_a_load_and_does_not_wait_for_it() {
    let cache: Cache<u32, u32> = tenant().cache("").open().unwrap();
    let load = || *cache.update(&1, |old| Some(old.map_or(7, |_| 8))).unwrap().unwrap() + 100;
    assert_eq!((*cache.get_or_insert_with(&1, load).unwrap(), *cache.get(&1).unwrap()), (107, 7));
}

#[test]
fn a_value_that_is_built_from_entries_during_their_removal_is_removed_too() {
    let cache: Cache<u32, u32> = tenant().cache("").open().unwrap();
    let derive = || (*cache.get(&0).unwrap(), cache.retain(|key, _| *key != 0)).0;
    let writes: [&dyn Fn(); 2] =
        [&|| cache.insert_with(&1, derive).unwrap(), &|| _ = cache.update(&1, |_| Some(derive()))];
    for write in writes {
        cache.insert(0, 7).unwrap();
        write();
        assert!(cache.is_empty());
    }
    cache.update(&1, |_| Some((cache.retain(|_, _| true), 7).1)).unwrap();
    assert_eq!(cache.len(), 1);
}

#[test]
fn a_walk_follows_keys_that_share_a_hash_and_are_replaced() {
    #[derive(Clone, PartialEq, Eq)]
    struct Colliding(u32);
    impl Hash for Colliding {
        fn hash<H: std::hash::Hasher>(&self, _: &mut H) {}
    }
    let cache: Cache<Colliding, u32> = tenant().cache("").open().unwrap();
    let write_all = |value| (0..20).for_each(|key| cache.insert(Colliding(key), value).unwrap());
    write_all(0);
    let mut met = Vec::from_iter(cache.iter().map(|item| (write_all(1), item.key().0).1));
    met.sort_unstable();
    assert!(met.into_iter().eq(0..20));
    // It ends although each call gives the key a new value.
    cache.retain(|key, _| cache.insert(key.clone(), 2).is_err());
    assert!(cache.is_empty());
}
