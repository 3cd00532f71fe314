//! What a cache is charged, and the figures that its pool reads without taking any of its locks.

use std::sync::Arc;
use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::Relaxed;

use super::surcharge::Surcharge;
use crate::budget::{Account, Kind, Mode, NO_LIMIT};
use crate::error::Error;
use crate::heap::{Owner, bookkeeping};
use crate::sga::lockfree::Tally;
use crate::sizing::{Sampler, Size};
use crate::sync::{self, Lock};
use crate::units::KIB;

/// A shard disposes of its removed entries when they weigh this much.
pub(super) const LIMBO_BYTES: usize = 64 * KIB;

/// ```text
/// granted = the shards' allowances + straggling + reserved for running loads
/// stated  = max(0, granted - what the owner has really allocated)
/// ```
pub(in crate::sga) struct CacheCharges {
    pub(in crate::sga) tally: Tally,
    pub(in crate::sga) sampler: Sampler,
    pub(in crate::sga) name: Arc<str>,
    pub(in crate::sga) owner: Owner,
    pub(super) surcharge: Surcharge,
    sums: Sums,
    pool: Arc<PoolSums>,
}

/// The sums over all caches of a pool, so that the pool need not visit them.
#[derive(Default)]
#[repr(align(64))]
pub(super) struct PoolSums {
    granted: AtomicUsize,
    /// The kept entries, the removed ones that are still pinned, and the room for running loads.
    unevictable: AtomicUsize,
}

impl PoolSums {
    pub(super) fn granted(&self) -> usize {
        self.granted.load(Relaxed)
    }

    pub(super) fn evictable(&self) -> usize {
        self.granted().saturating_sub(self.unevictable.load(Relaxed))
    }
}

/// Kept off the lines that a hit reads.
#[repr(align(64))]
struct Sums {
    granted: sync::atomic::AtomicUsize,
    kept: AtomicUsize,

    entries: AtomicUsize,
    straggling: AtomicUsize,
    reserved: AtomicUsize,
    /// What it has evicted for its maximum since its last census.
    turnover: AtomicUsize,
    /// What the owner is charged for weights that were stated. It changes under `restating`.
    stated: AtomicUsize,
    restating: Lock<()>,
}

impl CacheCharges {
    pub(super) fn open(parent: &Account, pool: &Arc<PoolSums>, size: &Size, name: &str) -> Result<Arc<Self>, Error> {
        let owner = Owner::open(parent, Kind::Cache, name, NO_LIMIT)?;
        let [kept, entries, straggling, reserved, turnover, stated] = [0; 6].map(AtomicUsize::new);
        let sums =
            Sums { granted: 0.into(), kept, entries, straggling, reserved, turnover, stated, restating: Lock::new(()) };
        Ok(bookkeeping(|| {
            Arc::new(Self {
                tally: Tally::new(),
                sampler: size.sampler(name, &owner),
                name: name.into(),
                owner,
                surcharge: Surcharge::new(),
                pool: pool.clone(),
                sums,
            })
        }))
    }

    /// What counts against the cache's maximum.
    #[inline]
    pub(in crate::sga) fn granted(&self) -> usize {
        self.sums.granted.load(Relaxed)
    }

    pub(in crate::sga) fn kept(&self) -> usize {
        self.sums.kept.load(Relaxed)
    }

    pub(super) fn straggling(&self) -> usize {
        self.sums.straggling.load(Relaxed)
    }

    /// About what eviction could free. Pins are not known.
    pub(in crate::sga) fn evictable(&self) -> usize {
        self.granted().saturating_sub(self.kept() + self.straggling() + self.reserved())
    }

    pub(super) fn grant(&self, change: isize) {
        self.sums.granted.fetch_add(change as usize, Relaxed);
        self.pool.granted.fetch_add(change as usize, Relaxed);
    }

    /// Notes a change in the weight of the removed entries that are still pinned.
    pub(super) fn straggle(&self, change: isize) {
        self.sums.straggling.fetch_add(change as usize, Relaxed);
        self.pool.unevictable.fetch_add(change as usize, Relaxed);
        self.grant(change);
        self.restate();
    }

    pub(super) fn reserved(&self) -> usize {
        self.sums.reserved.load(Relaxed)
    }

    /// Notes a change in the room that is kept for running loads.
    pub(super) fn reserve(&self, change: isize) {
        self.sums.reserved.fetch_add(change as usize, Relaxed);
        self.pool.unevictable.fetch_add(change as usize, Relaxed);
        self.grant(change);
    }

    /// About how many entries the cache has.
    pub(super) fn entries(&self) -> usize {
        self.sums.entries.load(Relaxed)
    }

    pub(super) fn count_entries(&self, change: isize) {
        self.sums.entries.fetch_add(change as usize, Relaxed);
    }

    /// Notes that `bytes` were evicted. Returns true to one caller each time that they add up to `period`.
    pub(super) fn turn_over(&self, bytes: usize, period: usize) -> bool {
        let turnover = &self.sums.turnover;
        turnover.fetch_add(bytes, Relaxed).saturating_add(bytes) >= period && turnover.swap(0, Relaxed) >= period
    }

    pub(super) fn keep(&self, change: isize) {
        self.sums.kept.fetch_add(change as usize, Relaxed);
        self.pool.unevictable.fetch_add(change as usize, Relaxed);
    }

    /// Charges the owner for the weight that it has not allocated itself.
    pub(super) fn restate(&self) {
        if self.sums.stated.load(Relaxed) == 0 && self.owner.total() >= self.granted() {
            return;
        }
        bookkeeping(|| {
            let _restating = self.sums.restating.lock();
            let stated = self.sums.stated.load(Relaxed);
            let due = self.granted().saturating_sub(self.owner.used().saturating_sub(stated));
            if due < stated {
                self.owner.uncharge(stated - due);
            }
            if due <= stated || self.owner.charge(due - stated, Mode::Quiet).is_ok() {
                self.sums.stated.store(due, Relaxed);
            }
        });
    }
}

impl Drop for CacheCharges {
    fn drop(&mut self) {
        self.owner.uncharge(self.sums.stated.load(Relaxed));
        self.pool.granted.fetch_sub(self.granted(), Relaxed);
        self.pool.unevictable.fetch_sub(self.reserved(), Relaxed);
    }
}

impl AsRef<Account> for CacheCharges {
    fn as_ref(&self) -> &Account {
        &self.owner
    }
}
