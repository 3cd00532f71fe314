//! Times to live and to idle, and the listener for removals.

use std::sync::{Arc, OnceLock};
use std::thread::sleep;
use std::time::{Duration, Instant};

use granule::RemovalCause::{Evicted, Expired, Invalidated, Replaced};
use granule::{Cache, CacheEntry, KIB};

use crate::common::{Process, within};
use crate::{Census, Counted, PATIENCE, listener, tenant};

const SHORT: Duration = Duration::from_millis(30);
const LONG: Duration = Duration::from_secs(3600);

type Numbers = Cache<u32, u32>;

fn short_lived(value: u32) -> CacheEntry<u32> {
    CacheEntry::new(value).time_to_live(SHORT)
}

/// Without the background thread, the expired entry is still in the cache when each call meets it.
#[test]
fn no_call_sees_an_expired_entry() {
    Process::new().env("GRANULE_BACKGROUND", "off").run(|| {
        let sees: [fn(&Numbers) -> bool; 11] = [
            |cache| cache.get(&1).is_some(),
            |cache| cache.contains_key(&1),
            |cache| *cache.get_or_insert_with(&1, || 0).unwrap() == 7,
            |cache| cache.iter().count() != 0,
            |cache| cache.remove(&1).is_some(),
            |cache| cache.invalidate(&1),
            |cache| cache.release(&1),
            |cache| cache.set_weight(&1, 1).unwrap(),
            |cache| cache.update(&1, |old| old.copied()).unwrap().is_some(),
            |cache| cache.insert(1, 0).is_err(),
            |cache| !cache.is_empty(),
        ];
        for (number, sees) in sees.into_iter().enumerate() {
            let (listener, heard) = listener();
            let cache = tenant().cache("").on_removal(listener).open().unwrap();
            cache.insert_entry(1, short_lived(7)).unwrap();
            cache.keep(&1);
            sleep(SHORT);
            assert!(!sees(&cache), "call {number}");
            assert_eq!((cache.stats().expirations, heard.try_recv()), (1, Ok((1, 7, Expired))), "call {number}");
        }
    });
}

#[test]
fn expired_entries_leave_a_cache_that_nobody_calls() {
    let (memory, census) = (tenant(), Census::default());
    let cache: Cache<usize, Counted> = memory.cache("").time_to_live(SHORT).open().unwrap();
    cache.get_or_load_entry(&0, || Ok::<_, ()>(CacheEntry::new(census.value(0)).time_to_live(LONG))).unwrap();
    (1..50_000).for_each(|key| _ = cache.get_or_insert_with(&key, || census.value(key)).unwrap());
    assert!(within(PATIENCE, || census.alive() == 1));
    assert_eq!((cache.stats().expirations, cache.len()), (49_999, 1));
    assert!(cache.used() < 8 * KIB && memory.verify().is_ok(), "{cache:?}");
}

#[test]
fn a_listener_that_panics_does_not_end_the_sweeps() {
    let census = Census::default();
    let listener = |_: &u32, _: &Counted, _| std::panic::resume_unwind(Box::new(()));
    let cache = tenant().cache("").on_removal(listener).open().unwrap();
    for key in 1..4 {
        cache.insert_entry(key, CacheEntry::new(census.value(0)).weight(0).time_to_live(SHORT * 2 * key)).unwrap();
    }
    assert!(within(PATIENCE, || census.alive() == 0));
}

#[test]
fn hits_put_off_the_time_to_idle_but_not_the_time_to_live() {
    let (idle, live) = (Duration::from_millis(200), Duration::from_millis(700));
    let cache: Numbers = tenant().cache("").time_to_idle(idle).time_to_live(live).open().unwrap();
    let (start, mut used) = (Instant::now(), Instant::now());
    (1..3).for_each(|key| cache.insert(key, key).unwrap());
    let cached = Instant::now();
    loop {
        let (asked, is_there, is_idle_there) = (Instant::now(), cache.get(&1).is_some(), cache.contains_key(&2));
        assert!(!is_idle_there || asked < cached + idle);
        if !is_there {
            // This thread may have been kept from running for as long as the time to idle.
            return assert!(start.elapsed() >= live || used.elapsed() >= idle - idle / 100);
        }
        assert!(asked < cached + live);
        used = asked;
        sleep(SHORT);
    }
}

#[test]
fn a_loader_can_give_its_entry_a_time_while_others_wait_for_it() {
    let cache: Cache<String, u32> = tenant().cache("").open().unwrap();
    let load = |key: &str, time| {
        let slowly = || Ok::<_, ()>((sleep(SHORT), CacheEntry::new(7).time_to_live(time)).1);
        assert_eq!(*cache.get_or_load_entry(key, slowly).unwrap(), 7);
    };
    std::thread::scope(|scope| (0..8).for_each(|_| _ = scope.spawn(|| load("long", Duration::MAX))));
    load("short", Duration::ZERO);
    assert!(cache.contains_key("long") && !cache.contains_key("short") && cache.stats().loads == 2);
}

#[test]
fn an_update_keeps_the_time_of_expiry_and_an_insertion_does_not() {
    let (listener, heard) = listener();
    let cache: Numbers = tenant().cache("").on_removal(listener).open().unwrap();
    (1..3).for_each(|key| cache.insert_entry(key, short_lived(1)).unwrap());
    cache.insert(1, 2).unwrap();
    let updated = cache.update(&2, |old| old.map(|old| old + 1)).unwrap().map_or(1, |new| *new);
    assert!(std::iter::from_fn(|| heard.recv_timeout(PATIENCE).ok()).any(|heard| heard == (2, updated, Expired)));
    assert!(cache.contains_key(&1));
}

#[test]
fn only_entries_that_can_expire_weigh_more() {
    let used = |entry: fn(u32) -> CacheEntry<u32>| {
        let cache: Numbers = tenant().cache("").open().unwrap();
        (0..1000).for_each(|key| cache.insert_entry(key, entry(key)).unwrap());
        cache.used()
    };
    let more = used(|value| CacheEntry::new(value).time_to_idle(LONG)) - used(CacheEntry::new);
    assert!((60_000..68_000).contains(&more), "{more}");
}

#[test]
fn the_listener_hears_of_each_entry_once_and_at_once() {
    let (memory, (listener, heard)) = (tenant(), listener());
    let cache: Numbers = memory.cache("").on_removal(listener).open().unwrap();
    let causes = |call: &dyn Fn(), cause| {
        cache.insert_entry(1, CacheEntry::new(7).depends_on("table")).unwrap();
        let _pin = (cause != Evicted).then(|| cache.get(&1));
        call();
        assert_eq!(Vec::from_iter(heard.try_iter()), [(1, 7, cause)]);
    };
    causes(&|| _ = cache.invalidate(&1), Invalidated);
    causes(&|| _ = cache.remove(&1), Invalidated);
    causes(&|| cache.retain(|_, _| false), Invalidated);
    causes(&|| cache.flush(), Invalidated);
    causes(&|| _ = memory.invalidate("table"), Invalidated);
    causes(&|| memory.shared_pool().flush(), Evicted);
    causes(&|| cache.insert(1, 8).unwrap(), Replaced);
    cache.get_or_insert_with(&2, || u32::from(cache.invalidate(&2))).unwrap();
    drop(cache);
    assert_eq!(Vec::from_iter(heard.try_iter()), [(1, 8, Invalidated)]);
}

#[test]
fn a_listener_may_use_its_own_cache() {
    let (own, (tell, heard)) = (Arc::new(OnceLock::<Numbers>::new()), listener());
    let handle = Arc::downgrade(&own);
    let listener = move |key: &u32, value: &u32, cause| {
        tell(key, value, cause);
        handle.upgrade().inspect(|own| _ = own.get().unwrap().invalidate(&(key + 1)));
    };
    let cache = own.get_or_init(|| tenant().cache("").on_removal(listener).open().unwrap());
    (0..10_000).for_each(|key| cache.insert(key, key).unwrap());
    cache.invalidate(&0);
    assert!(cache.is_empty() && heard.try_iter().map(|(key, ..)| key).eq(0..10_000));
}
