//! Hits against eviction, removal and replacement, in a cache whose keys and values loom sees.

use std::sync::Arc;

use super::{Fixture, Race, Watched, check};
use crate::sga::{Cache, CacheEntry, Pinned};

pub(super) struct Subject {
    pub(super) cache: Cache<Watched, Watched>,
    pub(super) fixture: Fixture,
}

impl Subject {
    /// A cache in which each of `keys` has the value 7 and has had `hits`.
    pub(super) fn new(keys: &[usize], hits: usize) -> Arc<Self> {
        Self::with_size(100_000, keys, hits)
    }

    fn with_size(max_size: usize, keys: &[usize], hits: usize) -> Arc<Self> {
        let fixture = Fixture::new();
        let cache = fixture.areas.sga.cache("").max_size(max_size).weigher(|_, _| 1000).open().unwrap();
        let this = Self { cache, fixture };
        for &key in keys {
            this.insert(key, 7);
            (0..hits).for_each(|_| assert_eq!(this.read(key), Some(7)));
        }
        Arc::new(this)
    }

    /// Gives this thread a listed record, so that its next lookups run only light fences.
    pub(super) fn enrol(&self) {
        assert_eq!(self.read(99), None);
    }

    /// Also gives this thread a heap with a block for an entry, so that a race does not explore the allocator.
    fn warm_up(&self) {
        self.insert(99, 0);
        assert!(self.cache.invalidate(&Watched::new(99)));
    }

    pub(super) fn insert(&self, key: usize, value: usize) {
        self.cache.insert(Watched::new(key), Watched::new(value)).unwrap();
    }

    pub(super) fn get(&self, key: usize) -> Option<Pinned<'_, Watched>> {
        self.cache.get(&Watched::new(key))
    }

    pub(super) fn read(&self, key: usize) -> Option<usize> {
        self.get(key).map(|value| value.read())
    }

    pub(super) fn load(&self, key: usize, make: impl FnOnce() -> usize) -> usize {
        self.cache.get_or_insert_with(&Watched::new(key), || Watched::new(make())).unwrap().read()
    }

    fn evict_all(&self) {
        self.cache.set_max_size(600);
    }

    /// Pins the entry of key 1 if it is still there, and then it must stay.
    fn pin_and_look_again(&self) {
        if let Some(pinned) = self.get(1) {
            assert!(self.cache.contains_key(&Watched::new(1)), "a pinned entry was evicted");
            assert_eq!(pinned.read(), 7);
        }
    }
}

fn a_pinned_entry_stays(keys: &'static [usize], hits: usize) {
    Race::check(1, move |race| {
        race.run(&Subject::new(keys, hits), Subject::warm_up, Subject::pin_and_look_again, Subject::evict_all);
    });
}

#[test]
fn the_clock_leaves_a_pinned_entry_that_had_no_hits() {
    a_pinned_entry_stays(&[1], 0);
}

#[test]
fn the_clock_leaves_a_pinned_entry_that_had_three_hits() {
    a_pinned_entry_stays(&[1], 3);
}

/// The hand takes the hits off both entries, and the fence that it runs for the first must do for the second.
#[test]
fn the_clock_leaves_a_pinned_entry_whose_hits_it_took_off_a_lap_ago() {
    a_pinned_entry_stays(&[0, 1], 3);
}

#[test]
fn a_hit_sees_the_value_of_a_load_whatever_has_changed_the_mark_since() {
    Race::check(1, |race| {
        let load_and_evict = |subject: &Subject| {
            subject.load(1, || 7);
            (0..3).for_each(|_| drop(subject.get(1)));
            subject.evict_all();
        };
        let read = |subject: &Subject| assert!(subject.read(1).is_none_or(|value| value == 7));
        race.run(&Subject::new(&[], 0), Subject::enrol, read, load_and_evict);
    });
}

#[test]
fn a_removal_races_with_a_hit() {
    Race::check(2, |race| {
        let subject = Subject::new(&[1], 3);
        let read = |subject: &Subject| assert!(subject.read(1).is_none_or(|value| value == 7));
        let remove = |subject: &Subject| assert_eq!(subject.cache.remove(&Watched::new(1)).unwrap().read(), 7);
        race.run(&subject, Subject::enrol, read, remove);
        assert!(subject.cache.is_empty());
    });
}

#[test]
fn a_retain_races_with_a_hit() {
    Race::check(2, |race| {
        let subject = Subject::new(&[1], 3);
        let read = |subject: &Subject| assert!(subject.read(1).is_none_or(|value| value == 7));
        race.run(&subject, Subject::enrol, read, |subject| subject.cache.retain(|_, value| value.read() != 7));
        assert!(subject.cache.is_empty());
    });
}

#[test]
fn no_update_is_lost() {
    fn add_one(subject: &Subject) {
        subject.cache.update(&Watched::new(1), |old| Some(Watched::new(old.map_or(7, Watched::read) + 1))).unwrap();
    }
    for keys in [&[][..], &[1]] {
        check(1, move || {
            let subject = Subject::new(keys, 3);
            Race::SYMMETRIC.run(&subject, Subject::warm_up, add_one, add_one);
            assert_eq!(subject.read(1), Some(9));
        });
    }
}

/// The size of a cache that has several shards.
const SHARDED: usize = 1 << 30;

/// The lock of the loader's shard must not order it after the removal, so its key must be in an earlier shard than the
/// entry's. The two keys are in different shards, so that holds one way round.
#[test]
fn a_value_that_is_built_from_a_flushed_entry_is_not_cached() {
    fn race<const SOURCE: usize, const DERIVED: usize>(race: Race) {
        let subject = Subject::with_size(SHARDED, &[SOURCE], 3);
        let derive = |subject: &Subject| _ = subject.load(DERIVED, || subject.read(SOURCE).unwrap_or(0));
        race.run(&subject, Subject::warm_up, derive, |subject| subject.cache.flush());
        assert_ne!(subject.read(DERIVED), Some(7));
    }
    Race::check(1, race::<1, 2>);
    Race::check(1, race::<2, 1>);
}

#[test]
fn a_value_that_is_built_from_an_entry_of_an_invalidated_object_is_not_cached() {
    fn entry(value: usize) -> CacheEntry<Watched> {
        CacheEntry::new(Watched::new(value)).depends_on("object")
    }
    fn derive(subject: &Subject) {
        let load = || Ok::<_, ()>(entry(subject.read(1).unwrap_or(0)));
        subject.cache.get_or_load_entry(&Watched::new(2), load).unwrap();
    }
    Race::check(1, |race| {
        let subject = Subject::with_size(SHARDED, &[], 0);
        subject.cache.insert_entry(Watched::new(1), entry(7)).unwrap();
        (0..3).for_each(|_| drop(subject.get(1)));
        race.run(&subject, Subject::warm_up, derive, |subject| _ = subject.fixture.areas.sga.invalidate("object"));
        assert_ne!(subject.read(2), Some(7));
    });
}
