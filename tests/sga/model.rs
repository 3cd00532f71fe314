//! Random calls on a cache and on a plain map. The cache may lack only what it says that it evicted.
//!
//! A second model has loaders that read the cache, and a panic in any one callback of each call.

use std::cell::Cell;
use std::collections::{HashMap, HashSet};
use std::hash::{Hash, Hasher};
use std::panic::{AssertUnwindSafe, catch_unwind, resume_unwind};
use std::sync::{Arc, Mutex};
use std::time::Duration;

use granule::{Cache, CacheEntry, Instance, KIB, Pinned};

use crate::common::Rng;
use crate::{Census, Counted, tenant};

const OBJECTS: [&str; 4] = ["a", "b", "c", "d"];

#[derive(Clone, Copy)]
struct Expected {
    value: usize,
    object: Option<usize>,
    kept: bool,
}

struct Twins {
    memory: Instance,
    cache: Cache<usize, Counted>,
    map: HashMap<usize, Expected>,
    /// The key and the value of each.
    pins: Vec<(usize, usize, Pinned<'static, Counted>)>,
    census: Census,
    evictions: u64,
}

impl Twins {
    fn step(&mut self, rng: &mut Rng, keys: usize, value: usize) {
        let Self { memory, cache, map, pins, census, .. } = self;
        let (key, object, weight) = (rng.below(keys), Some(rng.below(12)).filter(|&at| at < 4), rng.size(16, 2048));
        let entry = || {
            let entry = CacheEntry::new(census.value(value)).weight(weight);
            object.into_iter().fold(entry, |entry, at| entry.depends_on(OBJECTS[at]))
        };
        let known = map.get(&key).copied();
        let new = Expected { value, object, kept: known.is_some_and(|known| known.kept) };
        match rng.below(1000) {
            0..250 => assert_eq!(cache.get(&key).map(|found| found.0), known.map(|known| known.value)),
            250..550 => {
                let found = cache.get_or_load_entry(&key, || Ok::<_, ()>(entry())).unwrap();
                assert_eq!(found.0, map.entry(key).or_insert(new).value);
            }
            550..580 => assert_eq!(cache.get_or_load(&key, || Err(())).is_ok(), known.is_some()),
            580..730 => {
                let stored = cache.insert_entry(key, entry()).is_ok();
                assert_eq!(stored, cache.contains_key(&key));
                map.insert(key, new);
            }
            730..770 => assert_eq!(cache.invalidate(&key), map.remove(&key).is_some()),
            770..800 => assert_eq!(cache.remove(&key).map(|found| found.0), map.remove(&key).map(|known| known.value)),
            800..806 => {
                let mut listed: Vec<_> = cache.iter().map(|item| (*item.key(), item.value().0)).collect();
                let mut expected: Vec<_> = map.iter().map(|(key, known)| (*key, known.value)).collect();
                [&mut listed, &mut expected].into_iter().for_each(|list| list.sort_unstable());
                assert_eq!(listed, expected);
            }
            806..810 => {
                cache.retain(|other, found| (other + found.0) % 8 != key % 8);
                map.retain(|other, known| (other + known.value) % 8 != key % 8);
            }
            810..840 => assert_eq!(cache.set_weight(&key, weight).unwrap(), known.is_some()),
            840..900 => {
                let kept = rng.below(4) == 0;
                assert_eq!(if kept { cache.keep(&key) } else { cache.release(&key) }, known.is_some());
                map.entry(key).and_modify(|known| known.kept = kept);
            }
            900..940 => pins.extend(cache.get(&key).map(|pin| (key, pin.0, pin.into_owned()))),
            940..990 if !pins.is_empty() => drop(pins.swap_remove(rng.below(pins.len()))),
            990..994 => {
                let at = rng.below(4);
                let removed = map.extract_if(|_, known| known.object == Some(at)).count();
                assert_eq!(memory.invalidate(OBJECTS[at]), removed);
            }
            994..998 if cache.max_size().is_some() => cache.set_max_size(rng.size(16 * KIB, 2048 * KIB)),
            998 => {
                cache.flush();
                map.clear();
            }
            _ => {}
        }
        self.reconcile(value);
    }

    /// `newest` may have found no room, even in the place of a kept entry.
    fn reconcile(&mut self, newest: usize) {
        let Self { cache, map, pins, .. } = self;
        let stats = cache.stats();
        let evicted = stats.evictions - std::mem::replace(&mut self.evictions, stats.evictions);
        if evicted != 0 {
            let gone: Vec<_> = map.extract_if(|key, _| !cache.contains_key(key)).map(|(_, known)| known).collect();
            let held = |known: &Expected| known.kept || pins.iter().any(|(_, value, _)| *value == known.value);
            assert!(gone.len() as u64 == evicted && !gone.iter().any(|known| held(known) && known.value != newest));
        }
        let removed = pins.iter().filter(|(key, value, _)| map.get(key).is_none_or(|known| known.value != *value));
        let removed: HashSet<_> = removed.map(|(_, value, _)| value).collect();
        assert_eq!((stats.entries, self.census.alive()), (map.len(), map.len() + removed.len()));
        assert!(pins.iter().all(|(_, value, pin)| pin.0 == *value));
    }
}

#[test]
fn a_cache_is_a_map_that_may_evict() {
    for seed in 0..24 {
        let (mut rng, memory, census) = (Rng::new(seed), tenant(), Census::default());
        let builder = memory.cache("twin");
        let cache = if seed % 3 == 0 { builder } else { builder.max_size(rng.size(16 * KIB, 2048 * KIB)) };
        let (cache, keys) = (cache.open().unwrap(), rng.size(8, 1024));
        let mut twins = Twins { memory, cache, map: HashMap::new(), pins: Vec::new(), census, evictions: 0 };
        (0..5000).for_each(|value| twins.step(&mut rng, keys, value));
        assert!(seed % 3 != 0 || twins.evictions == 0);
        drop((twins.cache, twins.pins));
        assert_eq!((twins.census.alive(), twins.memory.used()), (0, 0), "seed {seed}");
    }
}

/// The places where a cache runs its user's code.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
enum Callback {
    Hash,
    Eq,
    Clone,
    DropKey,
    DropValue,
    Loader,
    Weigher,
    Listener,
    Retain,
    Update,
}

thread_local! {
    /// How many callbacks are to return before one panics.
    static FUSE: Cell<Option<usize>> = const { Cell::new(None) };
}

fn called(callback: Callback) {
    let left = FUSE.get();
    FUSE.set(left.and_then(|left| left.checked_sub(1)));
    if left == Some(0) {
        resume_unwind(Box::new(callback));
    }
}

struct Touchy(usize);

impl Hash for Touchy {
    /// Pairs of keys collide.
    fn hash<H: Hasher>(&self, hasher: &mut H) {
        called(Callback::Hash);
        hasher.write_usize(self.0 / 2);
    }
}

impl PartialEq for Touchy {
    fn eq(&self, other: &Self) -> bool {
        called(Callback::Eq);
        self.0 == other.0
    }
}

impl Eq for Touchy {}

impl Clone for Touchy {
    fn clone(&self) -> Self {
        called(Callback::Clone);
        Self(self.0)
    }
}

impl Drop for Touchy {
    fn drop(&mut self) {
        called(Callback::DropKey);
    }
}

/// The version of a source that a value was built from, and the value's own number.
struct Derived(usize, Counted);

impl Drop for Derived {
    fn drop(&mut self) {
        called(Callback::DropValue);
    }
}

const SOURCES: usize = 8;

/// A cache in which the value of each key from [`SOURCES`] on is built from that of a smaller key of the same source.
struct Chains {
    cache: Cache<Touchy, Derived>,
    versions: [usize; SOURCES],
    census: Census,
    made: Cell<usize>,
}

impl Chains {
    fn value(&self, version: usize) -> Derived {
        self.made.set(self.made.get() + 1);
        Derived(version, self.census.value(self.made.get()))
    }

    fn build(&self, key: usize) -> Derived {
        self.value(if key < SOURCES {
            self.versions[key]
        } else {
            self.read(key / SOURCES / 2 * SOURCES + key % SOURCES)
        })
    }

    fn read(&self, key: usize) -> usize {
        let load = || {
            let entry = CacheEntry::new(self.build(key));
            called(Callback::Loader);
            Ok::<_, ()>(if key.is_multiple_of(3) { entry.time_to_live(Duration::from_secs(3600)) } else { entry })
        };
        self.cache.get_or_load_entry(&Touchy(key), load).unwrap().0
    }

    fn call(&self, which: usize, key: usize) {
        let (cache, version) = (&self.cache, self.versions[key % SOURCES]);
        match which {
            0..8 => assert_eq!(self.read(key), version),
            8 => assert!(cache.get(&Touchy(key)).is_none_or(|found| found.0 == version)),
            9 => cache.insert(Touchy(key), self.value(version)).unwrap(),
            10 => cache.insert_with(&Touchy(key), || self.build(key)).unwrap(),
            11 => assert!(cache.remove(&Touchy(key)).is_none_or(|found| found.0 == version)),
            12 => _ = cache.invalidate(&Touchy(key)),
            _ => {
                let change = |old: Option<&Derived>| {
                    called(Callback::Update);
                    Some(old.map_or_else(|| self.build(key), |old| self.value(old.0)))
                };
                assert_eq!(cache.update(&Touchy(key), change).unwrap().unwrap().0, version);
            }
        }
    }

    /// Removes all that was built from a source.
    fn purge(&self, source: usize, all: bool) {
        let keeps = |key: &Touchy, _: &Derived| {
            called(Callback::Retain);
            key.0 % SOURCES != source
        };
        if all { self.cache.flush() } else { self.cache.retain(keeps) }
    }
}

#[test]
fn a_panic_in_any_callback_blocks_no_key_and_leaves_nothing_stale() {
    let mut panicked = HashSet::new();
    for seed in 0..8 {
        let (mut rng, memory, heard) = (Rng::new(seed), tenant(), Arc::new(Mutex::new(HashSet::new())));
        let ear = heard.clone();
        let listener = move |_: &Touchy, value: &Derived, _| {
            assert!(ear.lock().unwrap().insert(value.1.0), "a removal was told twice");
            called(Callback::Listener);
        };
        let weigher = |_: &Touchy, _: &Derived| (called(Callback::Weigher), KIB).1;
        let cache = memory.cache("chains").max_size(48 * KIB).weigher(weigher).on_removal(listener).open().unwrap();
        let mut chains = Chains { cache, versions: [0; SOURCES], census: Census::default(), made: Cell::new(0) };
        let mut present = HashSet::new();
        for _ in 0..2500 {
            let (which, key, all) = (rng.below(15), rng.below(12 * SOURCES), rng.below(8) == 0);
            chains.versions[key % SOURCES] += usize::from(which == 14);
            let call = || if which == 14 { chains.purge(key % SOURCES, all) } else { chains.call(which, key) };
            FUSE.set(Some(rng.size(1, 64) - 1));
            let outcome = catch_unwind(AssertUnwindSafe(call));
            FUSE.set(None);
            if let Err(panic) = outcome {
                panicked.insert(*panic.downcast::<Callback>().unwrap_or_else(|other| resume_unwind(other)));
                assert!(chains.cache.used() <= 48 * KIB);
                call();
            }
            let (stats, heard) = (chains.cache.stats(), heard.lock().unwrap());
            let listed =
                chains.cache.iter().inspect(|item| assert_eq!(item.value().0, chains.versions[item.key().0 % SOURCES]));
            let before = std::mem::replace(&mut present, listed.map(|item| item.value().1.0).collect());
            assert!(present.is_disjoint(&heard) && before.difference(&present).all(|gone| heard.contains(gone)));
            assert_eq!([stats.entries, chains.census.alive()], [present.len(); 2], "seed {seed}");
            assert!(stats.used <= 48 * KIB, "{stats:?}");
        }
        drop(chains.cache);
        assert_eq!((chains.census.alive(), memory.used()), (0, 0), "seed {seed}");
    }
    assert_eq!(panicked.len(), 10, "{panicked:?}");
}
