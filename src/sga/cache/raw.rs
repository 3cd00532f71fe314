//! A cache without its types: its shards, its bounds and its figures.
//!
//! The lock of the named objects is taken before a shard's. No user's code runs under either.

use std::sync::atomic::{AtomicBool, AtomicU64};
use std::sync::{Arc, Weak};
use std::time::Duration;

use super::CacheStats;
use super::after::After;
use super::bookings::Throttle;
use super::census::BandWeights;
use super::charges::CacheCharges;
use super::commons::Commons;
use super::home::{EntryHome, EntryShape, Listener};
use super::purges::Purges;
use super::removal::RemovalCause;
use super::shard::{CacheShard, ShardWriter};
use super::shed::Shed;
use super::times::{FILED_BYTES, Lifetime, NEVER};
use crate::budget::{self, NO_LIMIT};
use crate::error::{Error, Shortage};
use crate::heap::bookkeeping;
use crate::sga::lockfree::{Node, Pins};
use crate::sync::Lock;
use crate::sync::atomic::AtomicUsize;
use crate::sync::atomic::Ordering::Relaxed;
use crate::units::{Bytes, KIB};
use crate::{heap, os};

/// A cache within this part of its maximum counts as full: its shards have drawn that much ahead at most.
const NEARLY_FULL_PART: usize = 32;
/// A set of shards is kept as the bits of one word.
const SHARDS_MAX: usize = u64::BITS as usize;
/// A cache with a maximum has a shard for each of these at most. If all of its entries weigh the same, it has one for each
/// [`SHARD_ENTRIES`].
const SHARD_BYTES: usize = 512 * KIB;
const SHARD_ENTRIES: usize = 1024;
/// What the tables of an empty shard may take.
const EMPTY_SHARD: usize = 512;

/// What a cache is opened with.
pub(super) struct CachePlan<'a> {
    pub(super) name: &'a str,
    pub(super) max_size: usize,
    pub(super) shape: EntryShape,
    pub(super) lifetime: Lifetime,
    pub(super) listener: Option<Listener>,
    pub(super) weighing: Weighing,
}

/// What is known of the weights of a cache's entries, unless those state their own.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Weighing {
    /// The entries own no memory.
    Bare,
    Exact,
    /// They are measured, and the values may own more than that.
    Measured,
}

pub(super) struct RawCache {
    /// A power of two of them, 64 at most.
    pub(super) shards: Box<[CacheShard]>,
    /// One less than their number.
    shard_mask: usize,
    pub(super) charges: Arc<CacheCharges>,
    pub(super) pool: Arc<Commons>,
    /// For errands, which must not keep the cache open.
    pub(super) this: Weak<Self>,
    /// Its number in the pool's roster.
    pub(super) number: u64,
    pub(super) home: Arc<EntryHome>,
    pub(super) max_size: AtomicUsize,
    /// The weight of an entry that owns no memory.
    pub(super) bare_weight: usize,
    /// That of the entries that do not state their own.
    pub(super) lifetime: Lifetime,
    /// When the background thread will look for expired entries.
    pub(super) next_sweep: AtomicU64,
    pub(super) may_hide_memory: bool,
    /// Whether an errand is to check the weights, and whether a thread is dropping entries for that.
    pub(super) trial_is_due: AtomicBool,
    pub(super) is_on_trial: AtomicBool,
    pub(super) purges: Purges,
    pub(super) shed: Arc<Lock<Shed>>,
    /// For each band of weights, how much its pages would hold. A cache has that from its first census on.
    pub(super) extents: Lock<Option<Box<BandWeights>>>,
    pub(super) throttle: Throttle,
}

impl RawCache {
    pub(super) fn open(pool: &Arc<Commons>, plan: CachePlan<'_>) -> Result<Arc<Self>, Error> {
        let CachePlan { name, max_size, shape, lifetime, listener, weighing } = plan;
        let (charges, (layout, _)) = (pool.open_charges(name)?, shape.block(false));
        charges.sampler.set_max(max_size);
        let (probe, bare_weight) = charges.owner.measure(|| charges.owner.allocate(layout, false));
        // SAFETY: the block was just allocated with this layout.
        unsafe { heap::Owner::free(probe?, layout) };
        let (bare_weight, may_hide_memory) =
            (bare_weight.unsigned_abs(), weighing == Weighing::Measured && !cfg!(granule_loom));
        if may_hide_memory {
            let unexplained = budget::unexplained();
            charges.surcharge.evidence.lock().start(unexplained);
        }
        let each = if weighing == Weighing::Bare { bare_weight.saturating_mul(SHARD_ENTRIES) } else { SHARD_BYTES };
        let shards = 1 << (4 * os::cpus()).next_power_of_two().min(max_size / each).clamp(1, SHARDS_MAX).ilog2();
        let number = pool.next_number();
        let raw = bookkeeping(|| {
            Arc::new_cyclic(|this| Self {
                shards: (0..shards).map(|number| CacheShard::new(number, listener.is_some(), shape.is_bare)).collect(),
                home: Arc::new(EntryHome { shape, charges: charges.clone(), pool: pool.clone(), listener }),
                shard_mask: shards - 1,
                pool: pool.clone(),
                this: this.clone(),
                number,
                charges,
                max_size: AtomicUsize::new(max_size),
                bare_weight,
                lifetime,
                next_sweep: AtomicU64::new(NEVER),
                may_hide_memory,
                trial_is_due: AtomicBool::new(false),
                is_on_trial: AtomicBool::new(false),
                purges: Purges::new(),
                shed: Arc::new(Lock::new(Shed::default())),
                extents: Lock::new(None),
                throttle: Throttle::new(),
            })
        });
        pool.join(number, raw.charges.clone(), Arc::downgrade(&raw) as _);
        Ok(raw)
    }

    #[inline(always)]
    pub(super) fn shard_number(&self, hash: u64) -> usize {
        hash as usize & self.shard_mask
    }

    #[inline(always)]
    pub(super) fn shard(&self, hash: u64) -> &CacheShard {
        // SAFETY: the mask is less than the number of shards.
        unsafe { self.shards.get_unchecked(self.shard_number(hash)) }
    }

    /// What an entry's times add to its weight.
    pub(super) fn timing_weight(&self) -> usize {
        self.home.shape.timed_offset + FILED_BYTES
    }

    /// Refuses an entry that could not be held even alone.
    #[inline]
    pub(super) fn check_weight(&self, weight: usize) -> Result<(), Error> {
        let own = self.max_size().saturating_sub(self.shards.len() * EMPTY_SHARD).min(Node::WEIGHT_MAX);
        if weight > own {
            return Err(self.too_large(weight, self.max_size().min(Node::WEIGHT_MAX), "raise the cache's max_size"));
        }
        match self.pool.ceiling_under(weight) {
            Some(most) => Err(self.too_large(weight, most, "raise the instance's target or the shared pool's size")),
            None => Ok(()),
        }
    }

    #[cold]
    fn too_large(&self, requested: usize, limit: usize, cure: &str) -> Error {
        bookkeeping(|| self.refusal(requested, limit, &format!("the entry is too large to be cached; {cure}")))
    }

    fn refusal(&self, requested: usize, limit: usize, advice: &str) -> Error {
        let account = format!("cache {:?}", self.charges.name);
        Error::short(Shortage { requested, limit, account, holders: Vec::new() }, advice)
    }

    /// Why an entry found no room although it is not too large.
    #[cold]
    pub(super) fn exhausted(&self, requested: usize) -> Error {
        let (used, max_size) = (self.used(), self.max_size());
        if used.saturating_add(requested) <= max_size - max_size / NEARLY_FULL_PART {
            return self.pool.exhausted(requested);
        }
        let [pinned, kept, free] = [self.pinned(), self.charges.kept(), max_size.saturating_sub(used)].map(Bytes);
        let figures = format_args!("nothing can be evicted: {pinned} pinned, {kept} kept, {free} free");
        bookkeeping(|| self.refusal(requested, max_size, &format!("{figures}; release entries or raise its max_size")))
    }

    #[inline]
    pub(super) fn max_size(&self) -> usize {
        self.max_size.load(Relaxed)
    }

    /// Sums a figure over the shards.
    pub(super) fn sum(&self, mut figure: impl FnMut(&mut ShardWriter<'_>) -> usize) -> usize {
        (0..self.shards.len()).map(|shard| self.write(shard, &mut figure).0).sum()
    }

    pub(super) fn len(&self) -> usize {
        self.expire_if_due();
        self.sum(|writer| writer.state.clock.len())
    }

    /// Disposes of the removed entries that were waiting, and returns their weight.
    pub(super) fn collect(&self) -> usize {
        let collect = |writer: &mut ShardWriter<'_>| {
            writer.collect = true;
            writer.state.limbo.weight() + writer.state.parked.weight()
        };
        let mut after = After::default();
        let weight = (0..self.shards.len()).map(|shard| self.locked(shard, &mut after, collect)).sum();
        self.finish(&mut after);
        weight
    }

    /// The number of entries and running loads. It takes no lock.
    pub(super) fn nodes(&self) -> usize {
        self.shards.iter().map(|shard| shard.index.len()).sum()
    }

    /// The weight of the entries, of the tables, and of removed entries that are still pinned.
    pub(super) fn used(&self) -> usize {
        self.sum(|writer| writer.held()) + self.charges.straggling()
    }

    /// The weight that pins keep from being evicted or freed. It walks every entry that is not set aside.
    pub(super) fn pinned(&self) -> usize {
        let pins = Pins::unfenced();
        self.sum(|writer| writer.state.clock.pinned(&pins)) + self.charges.straggling()
    }

    pub(super) fn stats(&self) -> CacheStats {
        let [hits, misses] = self.charges.tally.sums();
        let mut stats = CacheStats {
            name: self.charges.name.to_string(),
            hits,
            misses,
            loads: 0,
            evictions: 0,
            invalidations: 0,
            expirations: 0,
            load_time: Duration::ZERO,
            entries: 0,
            used: self.charges.straggling(),
            kept: self.charges.kept(),
            max_size: Some(self.max_size()).filter(|&max_size| max_size != NO_LIMIT),
        };
        stats.used += self.sum(|writer| {
            let state = &writer.state;
            stats.loads += state.loads;
            stats.evictions += state.removals[RemovalCause::Evicted as usize];
            stats.invalidations += state.removals[RemovalCause::Invalidated as usize];
            stats.expirations += state.removals[RemovalCause::Expired as usize];
            stats.load_time += Duration::from_nanos(state.timer.nanos);
            stats.entries += state.clock.len();
            writer.held()
        });
        stats
    }
}

impl Drop for RawCache {
    fn drop(&mut self) {
        self.pool.leave(self.number);
        self.flush();
    }
}
