//! Random calls on a cache and on a plain map. The cache may lack only what it says that it evicted.

use std::collections::HashMap;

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
            730..810 => assert_eq!(cache.invalidate(&key), map.remove(&key).is_some()),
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
        let removed: std::collections::HashSet<_> = removed.map(|(_, value, _)| value).collect();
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
