//! The shared pool's room, which its caches compete for.
//!
//! The pool is a budget and not a piece of address space. All of its caches draw on the one size.

use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicBool, AtomicUsize};
use std::sync::{Arc, Once, OnceLock, Weak};
use std::time::Instant;

use super::charges::{CacheCharges, LIMBO_BYTES, PoolSums};
use super::member::Member;
use super::objects::Objects;
use super::roster::{Roster, Victim};
use super::stats::CacheStats;
use crate::budget::{Account, AccountSlot, Kind, NO_LIMIT, Refusal, SPARE_OF_ANY};
use crate::error::{Error, contained};
use crate::heap::{Owner, RecordLock, bookkeeping};
use crate::pressure;
use crate::pressure::{Reclaim, Worth};
use crate::sga::pool_stats::{PoolStats, exhausted};
use crate::sizing::{Bounds, RESERVE_PART, Role, Size, Sizes, Urgency};
use crate::sync::Hold;
use crate::units::KIB;

/// A request of this size may use the reserve.
const LARGE: usize = 4400;
/// A cache that gives way to another gives at least this much at once, or [`BATCH_PART`] of a small pool. Each such
/// eviction takes a fence and a look at the roster.
const BATCH: usize = 32 * KIB;
const BATCH_PART: usize = 512;
/// A large eviction is taken in pieces of this size, or in [`PIECES`] if those are larger, so that it falls on several
/// caches.
const PIECE: usize = 256 * KIB;
const PIECES: usize = 4;
/// What a cache may be charged beyond its grant without that counting against the pool's size: its prepaid balance,
/// and removed entries that wait to be dropped. Many caches together have [`SLACK_PART`] of the pool at most.
const SLACK_EACH: usize = 512 * KIB + 8 * LIMBO_BYTES;
const SLACK_PART: usize = 32;
/// No eviction brings back a cache's least balance, which is [`SPARE_OF_ANY`]. So that thousands of those leave room for
/// entries, they count for this part of the pool at most.
const BALANCES_PART: usize = 8;

/// The size that holds `bytes` beside the reserve.
fn size_for(bytes: usize) -> usize {
    Role::SharedPool.size_for(bytes)
}

/// The part of `size` that is not the reserve.
fn usable(size: usize) -> usize {
    size - size / RESERVE_PART
}

pub(crate) struct Commons {
    pub(in crate::sga) objects: Objects,
    roster: RecordLock<Roster>,
    /// The roster's length, and the sums over its caches.
    count: AtomicUsize,
    sums: Arc<PoolSums>,
    /// Set as soon as the pool can be named as its reclaimer.
    size: OnceLock<Size>,
    pub(in crate::sga) sizes: Arc<Sizes>,
    instance: &'static AccountSlot,
    overflow: Arc<Overflow>,
    watched: Once,
    /// How many requests were let in on credit, and whether an errand has yet to make room for some.
    credits: AtomicUsize,
    in_debt: AtomicBool,
    /// The parent of the caches' accounts.
    caches: Account,
    /// It holds the freeable and permanent chunks. Shared sessions are its children too.
    pub(in crate::sga) owner: Owner,
}

impl Commons {
    pub(in crate::sga) const NAME: &'static str = "shared pool";

    pub(in crate::sga) fn open(instance: &Account, sga: &Account, sizes: &Arc<Sizes>) -> Result<Arc<Self>, Error> {
        let owner = Owner::open(sga, Kind::Pool, Self::NAME, NO_LIMIT)?;
        let caches = Account::open(&owner, Kind::Caches, None, NO_LIMIT)?;
        let pool = Arc::new_cyclic(|pool| Self {
            objects: Objects::new(),
            roster: RecordLock::new(Roster::new()),
            count: AtomicUsize::new(0),
            sums: Arc::default(),
            size: OnceLock::new(),
            sizes: sizes.clone(),
            instance: instance.tag().slot(),
            overflow: Arc::new(Overflow(pool.clone())),
            watched: Once::new(),
            credits: AtomicUsize::new(0),
            in_debt: AtomicBool::new(false),
            caches,
            owner,
        });
        let reclaim = Some(Arc::downgrade(&pool) as _);
        let size = sizes.add(Self::NAME, Role::SharedPool, &pool.owner, reclaim, Bounds::ANY)?;
        pool.size.get_or_init(|| size);
        Ok(pool)
    }

    #[inline]
    pub(in crate::sga) fn size(&self) -> &Size {
        self.size.get().expect("an open pool has its size")
    }

    pub(super) fn open_charges(&self, name: &str) -> Result<Arc<CacheCharges>, Error> {
        CacheCharges::open(&self.caches, &self.sums, self.size(), name)
    }

    pub(super) fn next_number(&self) -> u64 {
        self.roster.with(Roster::next_number)
    }

    pub(super) fn join(&self, number: u64, charges: Arc<CacheCharges>, cache: Weak<dyn Member>) {
        self.roster.with(|roster| roster.join(number, charges, cache));
        self.count.fetch_add(1, Relaxed);
        self.watched.call_once(|| pressure::watch(&self.owner, Arc::downgrade(&self.overflow) as _));
        self.aim();
    }

    pub(super) fn leave(&self, number: u64) {
        self.roster.with(|roster| roster.leave(number));
        self.count.fetch_sub(1, Relaxed);
    }

    /// The counters of each open cache, oldest first.
    pub(in crate::sga) fn cache_stats(&self) -> Vec<CacheStats> {
        self.roster.with(|roster| roster.caches()).iter().map(|cache| cache.stats()).collect()
    }

    /// Sums what `work` gives for each cache. This thread may come to drop a cache's last handle.
    fn each_cache(&self, work: impl Fn(&dyn Member) -> usize) -> usize {
        self.roster.with(|roster| roster.caches()).into_iter().map(|cache| on_foreign(cache, &work)).sum()
    }

    /// What the caches are charged beyond their grants, with what their running loaders have allocated.
    fn ungranted(&self) -> usize {
        self.caches.total().saturating_sub(self.sums.granted())
    }

    /// What counts against the size. Unlike the account's total, it falls with each eviction.
    fn occupied(&self) -> usize {
        let (count, size) = (self.count.load(Relaxed), self.size().get());
        let balances = count.saturating_mul(SPARE_OF_ANY).saturating_sub(size / BALANCES_PART);
        let together = SLACK_EACH.max(size / SLACK_PART).max(balances);
        let most = count.saturating_mul(SLACK_EACH).min(together);
        self.owner.total().saturating_sub(self.ungranted().min(most))
    }

    /// The bytes in use, without the balances that the caches have drawn ahead.
    pub(in crate::sga) fn used(&self) -> usize {
        let ahead = |charges: &CacheCharges| charges.owner.total().saturating_sub(charges.owner.used());
        let ahead = self.roster.with(|roster| roster.sum(ahead));
        self.owner.used().saturating_sub(ahead)
    }

    /// The most that the pool could ever hold, if that is less than `bytes`.
    #[inline]
    pub(in crate::sga) fn ceiling_under(&self, bytes: usize) -> Option<usize> {
        (bytes > self.size().get()).then(|| self.size().most()).filter(|&most| most < bytes)
    }

    /// The instance's target, or its limit if that is lower.
    pub(super) fn budget(&self) -> usize {
        self.instance.budget()
    }

    /// The size that the pool could have without taking from anything else.
    pub(super) fn reach(&self) -> usize {
        let free = self.budget().saturating_sub(self.instance.total());
        self.size().get().max(self.owner.total().saturating_add(free)).min(self.size().most())
    }

    /// Makes room for `more` bytes: out of free room, then by evicting, then from other components. `request` is the
    /// size that decides on the reserve, and `asker` the number of the cache that has grown, if one has.
    #[inline]
    pub(in crate::sga) fn fit(&self, more: usize, request: usize, asker: Option<u64>) -> bool {
        pressure::attend(self.instance);
        size_for(self.owner.total().saturating_add(more)) <= self.size().get() || self.make_room(more, request, asker)
    }

    fn make_room(&self, more: usize, request: usize, asker: Option<u64>) -> bool {
        let (size, mut spent, mut recalled) = (self.size(), Vec::new(), false);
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
            let excess = || need.saturating_sub(usable(size.get())).max(1);
            // A request that would fail even with everything gone evicts nothing.
            let evictable = if more == 0 && !Hold::any() { NO_LIMIT } else { self.reclaimable() };
            if excess() > evictable && !std::mem::replace(&mut recalled, true) {
                crate::budget::recall_leases(&self.owner);
                continue;
            } else if excess() > evictable && !insist(need.saturating_sub(evictable)) {
                return false;
            } else if Hold::any() {
                self.make_room_later();
                return true;
            }
            if !self.replace(excess().min((excess() / PIECES).max(PIECE)), asker, &mut spent) {
                self.each_cache(|cache| cache.collect());
                return insist(self.used().saturating_add(more));
            }
        }
    }

    /// For a thread that has a hold, and so may evict from no other cache.
    #[cold]
    fn make_room_later(&self) {
        self.credits.fetch_add(1, Relaxed);
        if !self.in_debt.swap(true, Relaxed) {
            let pool = self.overflow.0.clone();
            pressure::schedule(Instant::now(), move || {
                if let Some(pool) = pool.upgrade() {
                    pool.in_debt.store(false, Relaxed);
                    pool.make_room(0, 0, None);
                }
            });
        }
    }

    /// Has the next cache evict `bytes` for new entries. False if none is left. A cache that makes no room joins `spent`.
    fn replace(&self, bytes: usize, asker: Option<u64>, spent: &mut Vec<u64>) -> bool {
        let size = self.size().get();
        let batch = bytes.max(BATCH.min(size / BATCH_PART));
        let choose = |roster: &mut Roster| {
            let victim = roster.choose(batch, spent)?;
            roster.note_turnover(if Some(victim.number) == asker { bytes } else { batch }, size);
            Some(victim)
        };
        let Some(Victim { number, cache }) = self.roster.with(choose) else { return false };
        let (before, credits) = (self.occupied(), self.credits.load(Relaxed));
        // A cache that nobody calls would keep its removed entries for good.
        let freed = match Some(number) == asker {
            true => on_foreign(cache, |cache| cache.evict(bytes)),
            false => on_foreign(cache, |cache| (cache.evict(batch), cache.collect()).0),
        };
        // Values whose `Drop` fills another cache make no room, and evicting more of them would only empty their own.
        if freed == 0 || self.credits.load(Relaxed) != credits && self.occupied() + freed / 2 > before {
            exclude(spent, number);
        }
        true
    }

    /// Frees `bytes`, and then whatever is above `size`.
    fn shrink(&self, bytes: usize, size: usize) -> usize {
        let (mut freed, mut spent) = (0, Vec::new());
        // Threads that go on loading must not keep this one here for good.
        let goal = bytes.max(self.occupied().saturating_sub(size));
        while freed < goal {
            // Each cache gives a part at a time, so that a large cut falls on all of them.
            let part = match self.count.load(Relaxed) {
                0 | 1 => goal,
                caches => goal.div_ceil(2 * caches).max(PIECE),
            };
            let part = part.min(goal - freed);
            let Some(Victim { number, cache }) = self.roster.with(|roster| roster.choose(part, &spent)) else {
                return freed + self.each_cache(|cache| cache.collect());
            };
            match on_foreign(cache, |cache| cache.give_back(part)) {
                0 => exclude(&mut spent, number),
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
        // Setting a target also undoes the back-off after a round that could free nothing.
        if most != self.owner.target() {
            self.owner.set_target(most);
        }
        most
    }

    pub(in crate::sga) fn stats(&self) -> PoolStats {
        let ([pinned, kept], size, used) = (
            [self.each_cache(|cache| cache.pinned()), self.roster.with(|roster| roster.sum(CacheCharges::kept))],
            self.size().get(),
            self.used(),
        );
        let reserve = size - usable(size);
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

/// Works on a cache that may not be the caller's, so a panic in a value's `Drop` stops here. The other entries of that
/// batch are gone then, which counts as a byte freed.
fn on_foreign(cache: Arc<dyn Member>, work: impl FnOnce(&dyn Member) -> usize) -> usize {
    let freed = contained(|| work(&*cache)).unwrap_or(1);
    contained(|| drop(cache));
    freed
}

/// Adds to a sorted list of caches' numbers.
fn exclude(spent: &mut Vec<u64>, number: u64) {
    bookkeeping(|| spent.insert(spent.partition_point(|other| *other < number), number));
}

impl Reclaim for Commons {
    fn reclaimable(&self) -> usize {
        self.sums.evictable()
    }

    fn worth(&self) -> Worth {
        self.roster.with(Roster::first_worth).unwrap_or(Worth::LAST_RESORT)
    }

    fn reclaim(&self, bytes: usize) -> usize {
        let Some(size) = self.size.get() else { return 0 };
        self.aim();
        self.shrink(bytes, usable(size.get()))
    }
}

/// Shared sessions and entered pools take room without asking. When that overfills a pool that cannot
/// grow, this pushes cache entries out, though nobody calls the caches.
struct Overflow(Weak<Commons>);

impl Reclaim for Overflow {
    fn reclaimable(&self) -> usize {
        let excess = |pool: Arc<Commons>| {
            // What a loader has made may yet prove too large, and must evict nothing before that is known.
            let settled = pool.owner.total().saturating_sub(pool.ungranted());
            settled.saturating_sub(usable(pool.aim())).min(pool.reclaimable())
        };
        self.0.upgrade().map_or(0, excess)
    }

    /// The instance answers for the pool's entries.
    fn has_stock(&self) -> bool {
        false
    }

    fn reclaim(&self, bytes: usize) -> usize {
        self.0.upgrade().map_or(0, |pool| pool.shrink(bytes.min(self.reclaimable()), NO_LIMIT))
    }
}
