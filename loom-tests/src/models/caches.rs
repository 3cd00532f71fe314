//! Pins against eviction, and loads against each other and against invalidation.

use std::hash::{Hash, Hasher};
use std::sync::Arc;
use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::Relaxed;

use super::{Fixture, Race, Watched, check, spawn};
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

struct Loaders {
    cache: Cache<u8, Value>,
    alive: Arc<AtomicUsize>,
}

impl Loaders {
    /// Gives this thread a record and a heap, so that a race does not explore their making.
    fn warm_up(&self) {
        self.cache.get_or_insert_with(&9, || Value::new(0, &self.alive)).unwrap();
        assert!(self.cache.invalidate(&9));
    }

    /// Loads `number` for key 1, unless the other thread's load comes first. `None` is a load that fails.
    fn load(&self, number: Option<usize>) {
        match self.cache.get_or_load(&1, || number.map(|number| Value::new(number, &self.alive)).ok_or(())) {
            Ok(value) => assert_eq!((value.read() != 0, self.alive.load(Relaxed)), (true, 1)),
            Err(_) => assert_eq!(number, None),
        }
    }
}

#[test]
fn of_two_loaders_one_runs_unless_it_fails() {
    fn race(race: Race, first: fn(&Loaders)) {
        with_cache(|cache, alive| {
            let loaders = Arc::new(Loaders { cache: cache.clone(), alive: alive.clone() });
            race.run(&loaders, Loaders::warm_up, first, |loaders| loaders.load(Some(2)));
            assert_eq!((alive.load(Relaxed), cache.len()), (1, 1));
        });
    }
    check(2, || race(Race::SYMMETRIC, |loaders| loaders.load(Some(1))));
    Race::check(2, |order| race(order, |loaders| loaders.load(None)));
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
    fn race<const LOADED: u8>(race: Race) {
        type Subject = Cache<Colliding, u8>;
        let fixture = Fixture::new();
        let cache = Arc::new(fixture.areas.sga.cache("").max_size(100_000).weigher(|_, _| 0).open().unwrap());
        let warm_up = |cache: &Subject| {
            cache.insert(Colliding(9), 0).unwrap();
            assert!(cache.invalidate(&Colliding(9)));
        };
        let load = |cache: &Subject| drop(cache.get_or_insert_with(&Colliding(LOADED), || 0).unwrap());
        race.run(&cache, warm_up, load, |cache| {
            cache.insert(Colliding(1), 7).unwrap();
            assert_eq!(cache.get(&Colliding(1)).as_deref(), Some(&7));
            assert!(cache.invalidate(&Colliding(1)));
        });
        let left = cache.get(&Colliding(LOADED)).as_deref().copied();
        assert!(left == Some(0) || left.is_none() && LOADED == 1);
        assert_eq!(cache.len(), usize::from(left.is_some()));
    }
    Race::check(1, race::<1>);
    Race::check(1, race::<2>);
}
