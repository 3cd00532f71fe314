//! What an entry weighs, who pays for it, what it depends on, and how long its value lives.

use std::hash::{Hash, Hasher};
use std::panic::catch_unwind;
use std::sync::Mutex;
use std::time::Duration;

use granule::{Cache, CacheEntry, Error, ErrorKind, KIB, MIB, Pinned};

use crate::{Census, Counted, blobs, request, tenant};

#[test]
fn an_entry_weighs_what_its_loader_left_allocated_and_its_key() {
    let cache: Cache<String, Vec<Vec<u8>>> = tenant().cache("rows").open().unwrap();
    let load = || {
        std::hint::black_box(vec![0u8; MIB]);
        (0..100).map(|_| vec![0; 1000]).collect()
    };
    cache.get_or_insert_with(&"k".repeat(20_000), load).unwrap();
    assert!((122_400..132_000).contains(&cache.used()), "{}", cache.used());
    cache.flush();
    assert!(cache.used() < KIB && cache.peak() > MIB);
}

#[test]
fn a_load_is_charged_to_the_cache_and_not_to_the_session() {
    let memory = tenant();
    let (cache, session) = (blobs(&memory, 64 * MIB), memory.session("alice").limit(MIB).open().unwrap());
    session.enter(|| request(&cache, 0..80, 100_000));
    assert!(session.used() == 0 && session.check().is_ok());
    drop(session);
    assert!(cache.used() >= 8_000_000 && memory.shared_pool().used() >= 8_000_000);
    drop(cache);
    assert_eq!(memory.used(), 0);
}

#[test]
fn an_inner_load_is_not_a_part_of_the_outer_entry() {
    let memory = tenant();
    let (outer, inner) = (blobs(&memory, 64 * MIB), blobs(&memory, MIB));
    outer.get_or_insert_with(&0, || vec![request(&inner, 0..100, 100_000) as u8; 50_000]).unwrap();
    assert!((50_000..60_000).contains(&outer.used()), "{}", outer.used());
}

#[test]
fn a_value_from_elsewhere_takes_a_stated_weight_which_can_change() {
    let memory = tenant();
    let cache: Cache<u32, Mutex<Vec<u8>>> = memory.cache("growing").max_size(4 * MIB).open().unwrap();
    let error = cache.insert(1, Mutex::default()).unwrap_err();
    assert!(error.kind() == ErrorKind::InvalidInput && error.to_string().contains("CacheEntry::weight"));

    (1..=3).for_each(|key| cache.insert_entry(key, CacheEntry::new(Mutex::default()).weight(MIB)).unwrap());
    assert!(cache.used() / MIB == 3 && memory.used() / MIB == 3);
    let growing = cache.get(&2).unwrap();
    assert!(cache.set_weight(&2, 3 * MIB + MIB / 2).unwrap() && !cache.set_weight(&9, 1).unwrap());
    assert!(cache.len() == 1 && cache.contains_key(&2));
    assert_eq!(cache.set_weight(&2, 5 * MIB).unwrap_err().kind(), ErrorKind::LimitExceeded);
    drop(growing);
    assert!(cache.is_empty() && memory.shared_pool().used() < 4 * KIB);
}

#[test]
fn a_weigher_takes_the_place_of_measuring() {
    let cache: Cache<u32, String> =
        tenant().cache("weighed").weigher(|_, text: &String| 1000 * text.len()).open().unwrap();
    cache.insert(1, "four".into()).unwrap();
    cache.get_or_insert_with(&2, || "sixsix".into()).unwrap();
    assert_eq!(cache.used() / 1000, 10);
}

#[test]
fn a_flush_drops_all_but_the_pinned_value_which_goes_at_its_unpin() {
    let (cache, census): (Cache<usize, Counted>, _) = (tenant().cache("counted").open().unwrap(), Census::default());
    (0..10_000).for_each(|key| drop(cache.get_or_insert_with(&key, || census.value(key)).unwrap()));
    let pinned = cache.get(&7).unwrap();
    cache.flush();
    assert!(census.alive() == 1 && cache.is_empty() && cache.get(&7).is_none() && pinned.0 == 7);
    drop(pinned);
    assert_eq!((census.alive(), cache.stats().invalidations), (0, 10_000));
}

#[test]
fn a_hundred_pins_are_charged_once() {
    let memory = tenant();
    let cache = blobs(&memory, 64 * MIB);
    request(&cache, [1], MIB);
    let (used, mut pins) = (cache.used(), (0..100).map(|_| cache.get(&1).unwrap()).collect::<Vec<_>>());
    assert_eq!((cache.used(), memory.shared_pool().stats().pinned / MIB), (used, 1));
    cache.invalidate(&1);
    while let Some(pin) = pins.pop() {
        assert_eq!((cache.used(), pin[MIB - 1]), (used, 1));
    }
    assert!(cache.used() < KIB);
}

#[test]
fn an_owned_pin_outlives_the_cache_the_instance_and_its_thread() {
    let census = Census::default();
    let pin_and_leave = || {
        let cache: Cache<u32, Counted> = tenant().cache("brief").open().unwrap();
        cache.get_or_insert_with(&1, || census.value(1)).unwrap().into_owned()
    };
    let pinned: Pinned<'static, Counted> = std::thread::scope(|scope| scope.spawn(pin_and_leave).join().unwrap());
    let copy = pinned.clone();
    drop(pinned);
    assert_eq!((copy.0, census.alive()), (1, 1));
    drop(copy);
    assert_eq!(census.alive(), 0);
}

#[test]
fn a_borrowed_pin_can_be_dropped_on_another_thread_or_forgotten() {
    let (cache, census): (Cache<usize, Counted>, _) = (tenant().cache("sent").open().unwrap(), Census::default());
    let [sent, forgotten] = [1, 2].map(|key| cache.get_or_insert_with(&key, || census.value(key)).unwrap());
    std::mem::forget(forgotten);
    cache.flush();
    std::thread::scope(|scope| drop(scope.spawn(move || assert_eq!(sent.0, 1))));
    drop(cache);
    assert_eq!(census.alive(), 1);
}

#[test]
fn invalidating_an_object_removes_its_dependants_from_every_cache() {
    let (memory, other) = (tenant(), tenant());
    let [plans, results, foreign] = [&memory, &memory, &other].map(|memory| blobs(memory, MIB));
    let add = |cache: &crate::Blobs, key, objects: &[&str]| {
        let entry = || objects.iter().fold(CacheEntry::new(vec![0; 100]), |entry, object| entry.depends_on(object));
        cache.get_or_load_entry(&key, || Ok::<_, Error>(entry())).unwrap();
    };
    add(&plans, 1, &["orders"]);
    add(&plans, 2, &["orders", "items", "orders"]);
    add(&plans, 3, &["items"]);
    add(&results, 1, &["orders"]);
    add(&foreign, 1, &["orders"]);
    // A value that takes another's place does not inherit what that depended on.
    add(&results, 2, &["orders"]);
    results.insert_entry(2, CacheEntry::new(Vec::new()).weight(0)).unwrap();
    plans.keep(&1);

    assert_eq!([memory.invalidate("orders"), memory.invalidate("orders"), memory.invalidate("none")], [3, 0, 0]);
    assert!(plans.len() == 1 && plans.contains_key(&3) && results.len() == 1 && foreign.len() == 1);
    assert_eq!((memory.invalidate("items"), plans.stats().invalidations), (1, 3));
}

#[test]
fn the_counters_count() {
    let cache = blobs(&tenant(), MIB);
    let slow = || {
        std::thread::sleep(Duration::from_millis(20));
        Err("no")
    };
    assert!(cache.get_or_load(&0, slow).is_err() && cache.get(&0).is_none());
    request(&cache, 0..30, 100_000);
    request(&cache, [29; 5], 100_000);
    assert!(cache.invalidate(&29) && !cache.invalidate(&29));
    let stats = cache.stats();
    assert_eq!((stats.hits, stats.misses, stats.loads, stats.invalidations), (5, 32, 31, 1));
    assert_eq!((stats.evictions as usize + stats.entries, stats.max_size), (29, Some(MIB)));
    assert!(stats.load_time >= Duration::from_millis(20) && stats.entries >= 6 && stats.used == cache.used());
}

/// Every key has the same hash, and comparing with 13 panics.
#[derive(Clone)]
struct Awkward(usize);

impl Hash for Awkward {
    fn hash<H: Hasher>(&self, _: &mut H) {}
}

impl PartialEq for Awkward {
    fn eq(&self, other: &Self) -> bool {
        assert!(self.0 != 13 && other.0 != 13, "an unlucky key");
        self.0 == other.0
    }
}

impl Eq for Awkward {}

#[test]
fn keys_that_collide_or_panic_leave_the_cache_whole() {
    let cache: Cache<Awkward, usize> = tenant().cache("awkward").open().unwrap();
    (100..400).for_each(|key| cache.insert(Awkward(key), key).unwrap());
    assert!(catch_unwind(|| cache.insert(Awkward(13), 0)).is_err());
    assert!(catch_unwind(|| drop(cache.get_or_insert_with(&Awkward(13), || 0))).is_err());
    assert!((100..400).step_by(2).all(|key| cache.invalidate(&Awkward(key))));
    assert!((100..400).all(|key| cache.get(&Awkward(key)).as_deref() == (key % 2 == 1).then_some(&key)));
}

#[test]
fn a_drop_that_panics_does_not_keep_the_other_values() {
    struct Touchy(Counted);
    impl Drop for Touchy {
        fn drop(&mut self) {
            assert_ne!(self.0.0, 5, "a touchy value");
        }
    }
    let (memory, census) = (tenant(), Census::default());
    let cache: Cache<usize, Touchy> = memory.cache("touchy").open().unwrap();
    (0..100).for_each(|key| drop(cache.get_or_insert_with(&key, || Touchy(census.value(key))).unwrap()));
    assert!(catch_unwind(|| cache.flush()).is_err());
    assert_eq!((census.alive(), cache.len()), (0, 0));
}

#[test]
fn empty_and_overaligned_types_are_cached() {
    #[repr(align(256))]
    struct Aligned(u8);
    let cache: Cache<(), Aligned> = tenant().cache("aligned").open().unwrap();
    cache.insert((), Aligned(7)).unwrap();
    let value = cache.get(&()).unwrap();
    assert!(value.0 == 7 && std::ptr::from_ref(&*value).is_aligned());
}
