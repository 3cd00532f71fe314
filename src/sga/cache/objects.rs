//! Which entries depend on which named objects, across all caches of a pool.

use std::collections::{BTreeMap, BTreeSet, VecDeque};
use std::hash::{BuildHasher, RandomState};
use std::ptr::NonNull;
use std::sync::{Arc, OnceLock, Weak};

use super::after::After;
use super::member::Member;
use crate::error::FirstPanic;
use crate::heap::bookkeeping;
use crate::sga::lockfree::Link;
use crate::sync::atomic::AtomicU64;
use crate::sync::atomic::Ordering::{Acquire, Release};
use crate::sync::{Lock, LockGuard};

/// What the two records of one dependency take, with their trees' free room.
pub(super) const RECORD_BYTES: usize = 72;
/// A load that outlasts this many invalidations of any objects is taken to be spoilt by them.
const REMEMBERED: usize = 4096;

/// The keyed hash of a name. Two names that collide would only invalidate too much.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(in crate::sga) struct Object(u64);

impl Object {
    pub(in crate::sga) fn named(name: &str) -> Self {
        static KEY: OnceLock<RandomState> = OnceLock::new();
        Self(KEY.get_or_init(RandomState::new).hash_one(name))
    }
}

/// A node is recorded from when it enters its cache until just before it is freed.
#[derive(Default)]
pub(super) struct Dependencies {
    dependants: BTreeMap<(Object, Link), Weak<dyn Member>>,
    dependencies: BTreeSet<(Link, Object)>,
    /// The latest invalidations, newest first, and the count of all.
    latest: VecDeque<Object>,
    epoch: u64,
}

impl Dependencies {
    /// Whether none of `objects` has been invalidated since `epoch`.
    pub(super) fn unchanged(&self, objects: &[Object], epoch: u64) -> bool {
        let since = usize::try_from(self.epoch - epoch).ok().filter(|&since| since <= self.latest.len());
        since.is_some_and(|since| !self.latest.range(..since).any(|object| objects.contains(object)))
    }

    pub(super) fn add(&mut self, link: Link, objects: &[Object], cache: &Weak<dyn Member>) {
        bookkeeping(|| {
            for &object in objects {
                self.dependants.insert((object, link), cache.clone());
                self.dependencies.insert((link, object));
            }
        });
    }
}

pub(in crate::sga) struct Objects {
    records: Lock<Dependencies>,
    /// A copy of the records' epoch.
    epoch: AtomicU64,
}

impl Objects {
    pub(in crate::sga) fn new() -> Self {
        Self { records: Lock::new(Dependencies::default()), epoch: AtomicU64::new(0) }
    }

    /// A loader that starts after this call sees what was written before those invalidations, and none of the entries
    /// that they removed.
    #[inline]
    pub(super) fn epoch(&self) -> u64 {
        self.epoch.load(Acquire)
    }

    pub(super) fn lock(&self) -> LockGuard<'_, Dependencies> {
        self.records.lock()
    }

    /// The objects that an entry depends on.
    pub(super) fn of(&self, link: Link) -> Vec<Object> {
        let records = self.lock();
        let all = records.dependencies.range((link, Object(0))..=(link, Object(u64::MAX)));
        bookkeeping(|| all.map(|(_, object)| *object).collect())
    }

    pub(super) fn forget(&self, link: Link) {
        let Dependencies { dependants, dependencies, .. } = &mut *self.lock();
        for (_, object) in dependencies.extract_if((link, Object(0))..=(link, Object(u64::MAX)), |_| true) {
            dependants.remove(&(object, link));
        }
    }

    /// Removes every entry that depends on `object`, spoils the loads that will, and returns how
    /// many entries there were.
    pub(in crate::sga) fn invalidate(&self, object: Object) -> usize {
        let (mut caches, mut count) = (Vec::<(Arc<dyn Member>, After)>::new(), 0);
        bookkeeping(|| {
            let records = &mut *self.lock();
            records.latest.truncate(REMEMBERED - 1);
            records.latest.push_front(object);
            records.epoch += 1;
            let all = records.dependants.range((object, Link(NonNull::dangling()))..);
            for (&(_, link), cache) in all.take_while(|((of, _), _)| *of == object) {
                let known = caches.iter().position(|(known, _)| std::ptr::addr_eq(Arc::as_ptr(known), cache.as_ptr()));
                let at = known.unwrap_or(caches.len());
                if known.is_none() {
                    let Some(cache) = cache.upgrade() else { continue };
                    caches.push((cache, After::default()));
                }
                let (cache, after) = &mut caches[at];
                // SAFETY: a recorded node is allocated, and is that cache's.
                let removed = unsafe { cache.remove(link, after) };
                count += usize::from(removed);
            }
            // Until now, a loader could have built its value from one of those entries.
            self.epoch.store(records.epoch, Release);
        });
        let mut outcome = FirstPanic::default();
        for (cache, mut after) in caches {
            outcome.run(|| cache.finish(&mut after));
            outcome.run(move || _ = cache.collect());
        }
        outcome.finish();
        count
    }
}
