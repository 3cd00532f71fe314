//! Pins against eviction, and loads against each other and against invalidation.

use std::hash::{Hash, Hasher};
use std::sync::Arc;
use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::Relaxed;

use super::{Fixture, Watched, check, spawn};
use crate::sga::{Cache, rest_idle_readers};

/// It counts how many values are alive.
struct Value(Watched, Arc<AtomicUsize>);

impl Value {
    fn new(number: usize, alive: &Arc<AtomicUsize>) -> Self {
        alive.fetch_add(1, Relaxed);
        Self(Watched::new(number), alive.clone())
    }

    fn read(&self) -> usize {
        self.0.read()
    }
}

impl Drop for Value {
    fn drop(&mut self) {
        self.1.fetch_sub(1, Relaxed);
    }
}

/// Runs `body` on a cache, with the count of its values, which must all be dropped in the end.
fn with_cache(body: impl FnOnce(&Cache<u8, Value>, &Arc<AtomicUsize>)) {
    let (fixture, alive) = (Fixture::new(), Arc::default());
    let cache = fixture.areas.sga.cache("").max_size(100_000).weigher(|_, _| 1000).open().unwrap();
    body(&cache, &alive);
    drop(cache);
    assert_eq!(alive.load(Relaxed), 0, "a value was leaked, or dropped twice");
}

fn a_hit_races_with(removal: fn(&Cache<u8, Value>)) {
    with_cache(|cache, alive| {
        cache.insert(1, Value::new(7, alive)).unwrap();
        let shared = cache.clone();
        let reader = spawn(move || assert!(shared.get(&1).is_none_or(|value| value.read() == 7)));
        removal(cache);
        reader.join().unwrap();
    });
}

#[test]
fn a_pin_races_with_eviction() {
    check(3, || a_hit_races_with(|cache| cache.set_max_size(600)));
}

#[test]
fn a_pin_races_with_invalidation_and_the_last_of_them_drops_the_value() {
    check(3, || a_hit_races_with(|cache| assert!(cache.invalidate(&1))));
}

#[test]
fn the_pin_of_a_load_races_with_the_rest_of_its_record() {
    check(2, || {
        with_cache(|cache, alive| {
            let (shared, alive) = (cache.clone(), alive.clone());
            let loader =
                spawn(move || assert_eq!(shared.get_or_insert_with(&1, || Value::new(7, &alive)).unwrap().read(), 7));
            rest_idle_readers();
            rest_idle_readers();
            cache.invalidate(&1);
            loader.join().unwrap();
        });
    });
}

#[test]
fn an_entry_that_is_set_aside_as_its_last_pin_goes_is_evicted_later() {
    check(3, || {
        with_cache(|cache, alive| {
            cache.insert(1, Value::new(7, alive)).unwrap();
            let pin = cache.get(&1).unwrap().into_owned();
            let reader = spawn(move || assert_eq!(pin.read(), 7));
            cache.set_max_size(600);
            reader.join().unwrap();
            cache.set_max_size(600);
            assert!(cache.is_empty());
        });
    });
}

#[test]
fn no_read_after_an_invalidation_sees_what_was_loaded_before_it() {
    check(2, || {
        with_cache(|cache, alive| {
            let source = Arc::new(loom::sync::Mutex::new(1));
            let (shared, alive, read) = (cache.clone(), alive.clone(), source.clone());
            let loader =
                spawn(move || drop(shared.get_or_insert_with(&1, || Value::new(*read.lock().unwrap(), &alive))));
            *source.lock().unwrap() = 2;
            cache.invalidate(&1);
            loader.join().unwrap();
            assert!(cache.get(&1).is_none_or(|value| value.read() == 2));
        });
    });
}

#[test]
fn of_two_loaders_one_runs_unless_it_fails() {
    fn race(first_fails: bool) {
        with_cache(|cache, alive| {
            let (shared, counter) = (cache.clone(), alive.clone());
            let load = move || if first_fails { Err(()) } else { Ok(Value::new(1, &counter)) };
            let other = spawn(move || shared.get_or_load(&1, load).map(|value| value.read()).ok());
            let mine = cache.get_or_insert_with(&1, || Value::new(2, alive)).unwrap().read();
            assert!(other.join().unwrap().map_or(first_fails, |theirs| theirs == mine));
            assert_eq!((alive.load(Relaxed), cache.len()), (1, 1));
        });
    }
    check(2, || race(false));
    check(2, || race(true));
}

/// A key whose hash is that of every other.
#[derive(Clone, PartialEq, Eq)]
struct Colliding(u8);

impl Hash for Colliding {
    fn hash<H: Hasher>(&self, _: &mut H) {}
}

/// The load's node may enter the index after the other thread has compared keys, and before that has the lock.
#[test]
fn an_insertion_and_an_invalidation_race_with_a_load_that_has_the_same_hash() {
    fn race(loaded: u8) {
        let fixture = Fixture::new();
        let cache: Cache<Colliding, u8> =
            fixture.areas.sga.cache("").max_size(100_000).weigher(|_, _| 0).open().unwrap();
        let shared = cache.clone();
        let loader = spawn(move || drop(shared.get_or_insert_with(&Colliding(loaded), || 0).unwrap()));
        cache.insert(Colliding(1), 7).unwrap();
        assert_eq!(cache.get(&Colliding(1)).as_deref(), Some(&7));
        assert!(cache.invalidate(&Colliding(1)));
        loader.join().unwrap();
        let left = cache.get(&Colliding(loaded)).as_deref().copied();
        assert!(left == Some(0) || left.is_none() && loaded == 1);
        assert_eq!(cache.len(), usize::from(left.is_some()));
    }
    check(2, || race(1));
    check(2, || race(2));
}
