//! The caches of a pool, in the order in which they give way.
//!
//! Ranking all of them takes time in proportion to their number. So that is done only after a proportional amount has
//! been evicted, and in between only the cache at the front is ranked again.

use std::cmp::Reverse;
use std::collections::{BTreeMap, BinaryHeap};
use std::sync::{Arc, Weak};
use std::time::{Duration, Instant};

use super::charges::CacheCharges;
use super::member::Member;
use crate::budget::effort::note_visits;
use crate::pressure::{Heat, Worth};
use crate::units::KIB;

/// All are ranked again when this much has been evicted for each of them.
const REVIEW_BYTES_EACH: usize = 32 * KIB;
/// They are also ranked again after this time for each of them, since requests change their worth.
const REVIEW_TIME_EACH: Duration = Duration::from_micros(50);
/// They are cooled, and ranked again, each time that this part of the pool has been replaced.
const TURNOVER_PART: usize = 8;

/// The greatest gives way first: the furthest above the tuner's share, or else the one with the least use for its
/// entries, and of equals the largest.
type Rank = (usize, Reverse<Worth>, usize);

struct Enrolled {
    charges: Arc<CacheCharges>,
    cache: Weak<dyn Member>,
    heat: Heat,
}

impl Enrolled {
    /// `None` if it has nothing to give.
    fn rank(&mut self, now: Instant) -> Option<Rank> {
        note_visits(1);
        let charges = &self.charges;
        let worth = self.heat.worth(charges.tally.sums(), charges.entries(), now);
        let above = charges.sampler.share().map_or(0, |share| charges.granted().saturating_sub(share));
        Some((above, Reverse(worth), charges.evictable())).filter(|(.., bytes)| *bytes != 0)
    }
}

/// The cache that is to give way next.
pub(super) struct Victim {
    pub(super) number: u64,
    pub(super) cache: Arc<dyn Member>,
}

pub(super) struct Roster {
    /// By their numbers, which rise.
    caches: BTreeMap<u64, Enrolled>,
    opened: u64,
    order: BinaryHeap<(Rank, u64)>,
    /// What has been evicted since they were ranked, and when that was.
    evicted: usize,
    reviewed: Instant,
    /// What has been replaced since they were cooled.
    replaced: usize,
}

impl Roster {
    pub(super) fn new() -> Self {
        Self {
            caches: BTreeMap::new(),
            opened: 0,
            order: BinaryHeap::new(),
            evicted: 0,
            reviewed: Instant::now(),
            replaced: 0,
        }
    }

    /// Adds a cache under a number from [`Roster::next_number`].
    pub(super) fn join(&mut self, number: u64, charges: Arc<CacheCharges>, cache: Weak<dyn Member>) {
        self.caches.insert(number, Enrolled { charges, cache, heat: Heat::new() });
    }

    pub(super) fn next_number(&mut self) -> u64 {
        self.opened += 1;
        self.opened
    }

    pub(super) fn leave(&mut self, number: u64) {
        self.caches.remove(&number);
    }

    pub(super) fn len(&self) -> usize {
        self.caches.len()
    }

    /// The open caches, oldest first.
    pub(super) fn caches(&self) -> Vec<Arc<dyn Member>> {
        note_visits(self.len());
        self.caches.values().filter_map(|one| one.cache.upgrade()).collect()
    }

    pub(super) fn sum(&self, figure: impl Fn(&CacheCharges) -> usize) -> usize {
        note_visits(self.len());
        self.caches.values().map(|one| figure(&one.charges)).sum()
    }

    /// Notes that `bytes` are about to be replaced in a pool of `size`.
    pub(super) fn note_turnover(&mut self, bytes: usize, size: usize) {
        self.replaced = self.replaced.saturating_add(bytes);
        if self.replaced >= size / TURNOVER_PART {
            self.caches.values_mut().for_each(|one| one.heat.cool());
            (self.replaced, self.evicted) = (0, usize::MAX);
        }
    }

    fn review(&mut self, now: Instant, spent: &[u64]) {
        self.order.clear();
        let fresh = self.caches.iter_mut().filter(|(number, _)| spent.binary_search(number).is_err());
        self.order.extend(fresh.filter_map(|(number, one)| Some((one.rank(now)?, *number))));
        (self.evicted, self.reviewed) = (0, now);
    }

    /// The first cache that is not among the sorted numbers of `spent`, with its rank as it is now.
    fn first(&mut self, spent: &[u64]) -> Option<(Rank, u64)> {
        let (now, count) = (Instant::now(), self.len());
        // A model must take the same path each time.
        let stale = cfg!(granule_loom) || now - self.reviewed >= REVIEW_TIME_EACH * count as u32;
        let mut reviewed = stale || self.evicted >= count.saturating_mul(REVIEW_BYTES_EACH);
        if reviewed {
            self.review(now, spent);
        }
        loop {
            let Some((rank, number)) = self.order.pop() else {
                if std::mem::replace(&mut reviewed, true) {
                    return None;
                }
                self.review(now, spent);
                continue;
            };
            let one = self.caches.get_mut(&number).filter(|one| one.cache.strong_count() != 0);
            if let Some(present) = one.filter(|_| spent.binary_search(&number).is_err()).and_then(|one| one.rank(now)) {
                self.order.push((present, number));
                // Threads that go on loading must not keep this one here for good.
                if present >= rank || self.order.peek().is_some_and(|(_, first)| *first == number) {
                    return Some((present, number));
                }
            }
        }
    }

    /// How much use the first cache has for its entries.
    pub(super) fn first_worth(&mut self) -> Option<Worth> {
        self.first(&[]).map(|((_, Reverse(worth), _), _)| worth)
    }

    /// The cache to evict `bytes` from. It is not among the sorted numbers of `spent`.
    pub(super) fn choose(&mut self, bytes: usize, spent: &[u64]) -> Option<Victim> {
        loop {
            let (_, number) = self.first(spent)?;
            self.evicted = self.evicted.saturating_add(bytes);
            // It may have been dropped since it was ranked.
            if let Some(cache) = self.caches[&number].cache.upgrade() {
                return Some(Victim { number, cache });
            }
        }
    }
}
