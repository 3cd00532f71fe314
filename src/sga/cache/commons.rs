//! The shared pool's room, and the caches that compete for it.
//!
//! The pool is a budget and not a piece of address space. Each cache has its own shards, which are
//! the subpools that spread contention, and all of them draw on the one size.

use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::{Arc, Once, OnceLock, Weak};

use super::charges::CacheCharges;
use super::member::Member;
use super::objects::Objects;
use super::stats::CacheStats;
use crate::budget::{self, Account, AccountSlot, Kind, NO_LIMIT, Refusal};
use crate::error::Error;
use crate::heap::{Owner, bookkeeping};
use crate::pressure;
use crate::pressure::Reclaim;
use crate::sga::pool_stats::{PoolStats, exhausted};
use crate::sizing::{Bounds, RESERVE_PART, Role, Size, Sizes, Urgency};
use crate::sync::Lock;
use crate::units::{KIB, MIB};

/// A request of this size may use the reserve.
const LARGE: usize = 4400;

/// The size that holds `bytes` beside a reserve of 5%.
fn size_for(bytes: usize) -> usize {
    bytes.saturating_add(bytes / (RESERVE_PART - 1))
}

/// The part of `size` that a request of `bytes` may use.
pub(super) fn usable(size: usize, bytes: usize) -> usize {
    if bytes >= LARGE { size } else { size - size / RESERVE_PART }
}

struct Seat {
    charges: Arc<CacheCharges>,
    cache: Weak<dyn Member>,
    /// Its hits at the last review, and a fading sum of them.
    hits: u64,
    heat: u64,
}

impl Seat {
    /// The greatest gives way first: the furthest above the tuner's share, or else the largest for
    /// its hits. Those count by their logarithm, so busy caches are near equals and an idle one yields.
    fn rank(&self) -> (usize, usize) {
        let above = self.charges.sampler.share().map_or(0, |share| self.charges.granted().saturating_sub(share));
        (above, self.charges.evictable() / (1 + (self.heat + 1).ilog2() as usize))
    }
}

#[derive(Default)]
struct Seats {
    list: Vec<Seat>,
    /// The bytes to evict before the next review of the heats.
    until_review: usize,
}

pub(crate) struct Commons {
    pub(in crate::sga) objects: Objects,
    seats: Lock<Seats>,
    /// Set as soon as the pool can be named as its reclaimer.
    size: OnceLock<Size>,
    pub(in crate::sga) sizes: Arc<Sizes>,
    instance: &'static AccountSlot,
    overflow: Arc<Overflow>,
    watched: Once,
    /// It holds the freeable and permanent chunks. Caches and shared sessions are its children.
    pub(in crate::sga) owner: Owner,
}

impl Commons {
    pub(in crate::sga) const NAME: &'static str = "shared pool";

    pub(in crate::sga) fn open(instance: &Account, sga: &Account, sizes: &Arc<Sizes>) -> Result<Arc<Self>, Error> {
        let owner = Owner::open(sga, Kind::Pool, Self::NAME, NO_LIMIT)?;
        let pool = Arc::new_cyclic(|pool| Self {
            objects: Objects::new(),
            seats: Lock::new(Seats::default()),
            size: OnceLock::new(),
            sizes: sizes.clone(),
            instance: instance.tag().slot(),
            overflow: Arc::new(Overflow(pool.clone())),
            watched: Once::new(),
            owner,
        });
        let size =
            sizes.add(Self::NAME, Role::SharedPool, &pool.owner, Some(Arc::downgrade(&pool) as _), Bounds::ANY)?;
        pool.size.get_or_init(|| size);
        Ok(pool)
    }

    #[inline]
    pub(in crate::sga) fn size(&self) -> &Size {
        self.size.get().expect("an open pool has its size")
    }

    pub(super) fn join(&self, charges: Arc<CacheCharges>, cache: Weak<dyn Member>) {
        let seat = Seat { charges, cache, hits: 0, heat: 0 };
        bookkeeping(|| self.seats.lock().list.push(seat));
        self.watched.call_once(|| pressure::watch(&self.owner, Arc::downgrade(&self.overflow) as _));
        self.aim();
    }

    pub(in crate::sga) fn leave(&self, charges: &Arc<CacheCharges>) {
        self.seats.lock().list.retain(|seat| !Arc::ptr_eq(&seat.charges, charges));
    }

    /// The counters of each open cache, oldest first.
    pub(in crate::sga) fn cache_stats(&self) -> Vec<CacheStats> {
        self.caches().iter().map(|cache| cache.stats()).collect()
    }

    fn caches(&self) -> Vec<Arc<dyn Member>> {
        bookkeeping(|| self.seats.lock().list.iter().filter_map(|seat| seat.cache.upgrade()).collect())
    }

    /// Sums what `work` gives for each cache. This thread may come to drop a cache's last handle.
    fn each_cache(&self, work: impl Fn(&(dyn Member + 'static)) -> usize) -> usize {
        let work = &work;
        self.caches().into_iter().map(|cache| contained(move || work(&*cache))).sum()
    }

    fn sum(&self, figure: impl Fn(&CacheCharges) -> usize) -> usize {
        self.seats.lock().list.iter().map(|seat| figure(&seat.charges)).sum()
    }

    /// What counts against the size. Unlike the account's total, it falls with each eviction.
    fn occupied(&self) -> usize {
        self.owner.total().saturating_sub(self.sum(CacheCharges::slack))
    }

    /// The bytes in use, without the balances that the caches have drawn ahead.
    pub(in crate::sga) fn used(&self) -> usize {
        self.owner.used().saturating_sub(self.sum(|charges| charges.owner.total().saturating_sub(charges.owner.used())))
    }

    /// The most that the pool could ever hold, if that is less than `bytes`.
    #[inline]
    pub(in crate::sga) fn ceiling_under(&self, bytes: usize) -> Option<usize> {
        (bytes > self.size().get()).then(|| self.size().most()).filter(|&most| most < bytes)
    }

    /// Makes room for `more` bytes: out of free room, then by evicting, then from other components.
    /// `request` is the size that decides on the reserve. No lock may be held.
    #[inline]
    pub(in crate::sga) fn fit(&self, more: usize, request: usize) -> bool {
        let process = budget::process();
        let pressed = self.instance.total() > self.instance.target() || process.total() > process.target();
        if pressed {
            self.give_way();
        }
        size_for(self.owner.total().saturating_add(more)) <= self.size().get() || self.make_room(more, request)
    }

    /// Does the background thread's work where that is off, or is behind.
    #[cold]
    fn give_way(&self) {
        let target = self.instance.target().min(budget::process().target());
        let worth = |bytes: usize| bytes > (target / 16).max(4 * MIB);
        if worth(self.reclaimable()) && worth(self.sizes.reclaimable()) {
            pressure::request_relief();
        }
    }

    fn make_room(&self, more: usize, request: usize) -> bool {
        let size = self.size();
        let insist = |need: usize| {
            size.grow(size_for(need), Urgency::Must) || request >= LARGE && size.grow(need, Urgency::Must)
        };
        if self.ceiling_under(more).is_some() {
            return false;
        }
        loop {
            let need = self.occupied().saturating_add(more);
            if size.grow(size_for(need), Urgency::Wish) {
                return true;
            }
            let excess = need.saturating_sub(usable(size.get(), 0)).max(1);
            // A request that would fail even with everything gone evicts nothing.
            let evictable = if more == 0 { NO_LIMIT } else { self.reclaimable() };
            if excess > evictable && !insist(need.saturating_sub(evictable)) {
                return false;
            }
            let excess = need.saturating_sub(usable(size.get(), 0)).max(1);
            if self.evict(excess.min((excess / 4).max(256 * KIB)), Member::evict) == 0 {
                self.each_cache(Member::collect);
                return insist(self.used().saturating_add(more));
            }
        }
    }

    /// Has one cache after another give way, until one does. Returns what it freed.
    fn evict(&self, bytes: usize, how: fn(&(dyn Member + 'static), usize) -> usize) -> usize {
        let mut spent = Vec::new();
        while let Some((cache, charges)) = self.choose(bytes, &spent) {
            match contained(move || how(&*cache, bytes)) {
                0 => bookkeeping(|| spent.push(charges)),
                freed => return freed,
            }
        }
        0
    }

    fn choose(&self, bytes: usize, spent: &[Arc<CacheCharges>]) -> Option<(Arc<dyn Member>, Arc<CacheCharges>)> {
        let Seats { list, until_review } = &mut *self.seats.lock();
        *until_review = until_review.checked_sub(bytes).unwrap_or_else(|| {
            for seat in &mut *list {
                let [hits, _] = seat.charges.tally.sums();
                seat.heat = seat.heat / 4 + hits.saturating_sub(std::mem::replace(&mut seat.hits, hits));
            }
            self.size().get() / 8
        });
        let fresh = |seat: &&Seat| {
            seat.cache.strong_count() != 0 && !spent.iter().any(|charges| Arc::ptr_eq(charges, &seat.charges))
        };
        loop {
            // It may have been dropped since it was counted.
            let seat = list.iter().filter(fresh).max_by_key(|seat| seat.rank())?;
            if let Some(cache) = seat.cache.upgrade() {
                return Some((cache, seat.charges.clone()));
            }
        }
    }

    /// Frees `bytes`, and then whatever is above `size`.
    fn shrink(&self, bytes: usize, size: usize) -> usize {
        let mut freed = self.each_cache(Member::collect);
        // Threads that go on loading must not keep this one here for good.
        let goal = bytes.max(freed + self.occupied().saturating_sub(size));
        while freed < goal {
            // Each cache gives a part at a time, so that a large cut falls on all of them.
            let caches = self.seats.lock().list.len();
            let part = if caches > 1 { goal.div_ceil(2 * caches).max(256 * KIB) } else { goal };
            match self.evict(part.min(goal - freed), Member::give_back) {
                0 => break,
                more => freed += more,
            }
        }
        freed
    }

    /// Evicts all that is neither pinned nor kept.
    pub(in crate::sga) fn flush(&self) {
        self.each_cache(|cache| cache.give_back(NO_LIMIT));
    }

    /// Sets the account's target, past which [`Overflow`] is called, and returns it.
    fn aim(&self) -> usize {
        let most = self.size().most();
        self.owner.set_target(most);
        most
    }

    /// The bytes that are pinned and that are kept.
    pub(super) fn unevictable(&self) -> [usize; 2] {
        [self.each_cache(Member::pinned), self.sum(CacheCharges::kept)]
    }
}

/// Evicts from a cache that may not be the caller's. The hook has reported a `Drop` that panicked,
/// and the other entries of its batch are gone.
fn contained(evict: impl FnOnce() -> usize) -> usize {
    catch_unwind(AssertUnwindSafe(evict)).unwrap_or(1)
}

impl Reclaim for Commons {
    fn reclaimable(&self) -> usize {
        self.sum(CacheCharges::evictable)
    }

    fn reclaim(&self, bytes: usize) -> usize {
        let Some(size) = self.size.get() else { return 0 };
        self.aim();
        self.shrink(bytes, usable(size.get(), 0))
    }
}

/// Shared sessions and entered pools take room without asking. When that overfills a pool that cannot
/// grow, this pushes cache entries out, though nobody calls the caches.
struct Overflow(Weak<Commons>);

impl Reclaim for Overflow {
    fn reclaimable(&self) -> usize {
        let excess = |pool: Arc<Commons>| {
            // What a loader has made may yet prove too large, and must evict nothing before that is known.
            let settled = pool.owner.total().saturating_sub(pool.sum(CacheCharges::ungranted));
            settled.saturating_sub(usable(pool.aim(), 0)).min(pool.reclaimable())
        };
        self.0.upgrade().map_or(0, excess)
    }

    fn reclaim(&self, bytes: usize) -> usize {
        self.0.upgrade().map_or(0, |pool| pool.shrink(bytes.min(self.reclaimable()), NO_LIMIT))
    }
}

impl Commons {
    pub(in crate::sga) fn stats(&self) -> PoolStats {
        let ([pinned, kept], size, used) = (self.unevictable(), self.size().get(), self.used());
        let reserve = size - usable(size, 0);
        PoolStats { size, used, free: size.saturating_sub(used), pinned, kept, reserve }
    }

    /// Why the shared pool had no room for a request.
    #[cold]
    pub(in crate::sga) fn exhausted(&self, requested: usize) -> Error {
        let stats = self.stats();
        let limit = self.ceiling_under(requested).unwrap_or(stats.size).min(NO_LIMIT - 1);
        let cure = "drop pins, release kept entries, or raise shared_pool_size or the target";
        exhausted(Refusal { requested, limit, by: self.owner.tag() }, &stats, cure)
    }
}
