//! A cache without its types: shards of nodes, their weights, their loads and their eviction.
//!
//! Locks are taken in the order objects, shard, and nothing is dropped under either. Only a key's
//! `Eq` runs under them.

use std::sync::Arc;
use std::time::{Duration, Instant};

use super::CacheStats;
use super::after::After;
use super::charges::CacheCharges;
use super::commons::Commons;
use super::flags::READY;
use super::home::{EntryHome, EntryShape};
use super::shard::{CacheShard, IsKey, ShardWriter};
use crate::budget::NO_LIMIT;
use crate::error::{Error, Shortage};
use crate::heap::bookkeeping;
use crate::sga::lockfree::{FirstPanic, Link, List, Node, Pin, Pins, Reader};
use crate::sync::Lock;
use crate::sync::atomic::AtomicUsize;
use crate::sync::atomic::Ordering::{Acquire, Relaxed};
use crate::units::{Bytes, KIB};
use crate::{heap, os};

/// A cache within this part of its maximum counts as full: its shards have drawn that much ahead at most.
const NEARLY_FULL_PART: usize = 64;
/// A set of shards is kept as the bits of one word.
const SHARDS_MAX: usize = u64::BITS as usize;
/// A cache with a maximum has a shard for each of these at most.
const SHARD_BYTES: usize = 512 * KIB;
/// What the tables of an empty shard may take.
const EMPTY_SHARD: usize = 512;

/// What a cache has given back lately.
#[derive(Default)]
pub(super) struct Shed {
    pub(super) bytes: usize,
    pub(super) last: Option<Instant>,
}

pub(super) struct RawCache {
    /// A power of two of them, 64 at most.
    pub(super) shards: Box<[CacheShard]>,
    pub(super) charges: Arc<CacheCharges>,
    pub(super) pool: Arc<Commons>,
    pub(super) home: Arc<EntryHome>,
    pub(super) max_size: AtomicUsize,
    /// The weight of an entry that owns no memory.
    pub(super) bare_weight: usize,
    pub(super) shed: Lock<Shed>,
}

impl RawCache {
    pub(super) fn open(
        pool: &Arc<Commons>,
        name: &str,
        max_size: usize,
        shape: EntryShape,
    ) -> Result<Arc<Self>, Error> {
        let charges = CacheCharges::open(&pool.owner, pool.size(), name)?;
        charges.sampler.set_max(max_size);
        let (probe, bare_weight) = charges.owner.measure(|| charges.owner.allocate(shape.layout, false));
        // SAFETY: the block was just allocated with this layout.
        unsafe { heap::Owner::free(probe?, shape.layout) };
        let shards = 1 << (2 * os::cpus()).next_power_of_two().min(max_size / SHARD_BYTES).clamp(1, SHARDS_MAX).ilog2();
        let raw = bookkeeping(|| {
            Arc::new(Self {
                shards: (0..shards).map(|_| CacheShard::new()).collect(),
                home: Arc::new(EntryHome { shape, charges: charges.clone(), pool: pool.clone() }),
                pool: pool.clone(),
                charges,
                max_size: AtomicUsize::new(max_size),
                bare_weight: bare_weight.unsigned_abs(),
                shed: Lock::new(Shed::default()),
            })
        });
        pool.join(raw.charges.clone(), Arc::downgrade(&raw) as _);
        Ok(raw)
    }

    #[inline(always)]
    pub(super) fn shard_number(&self, hash: u64) -> usize {
        hash as usize & (self.shards.len() - 1)
    }

    /// Pins the entry that `is_key` accepts, and counts a hit or a miss.
    #[inline(always)]
    pub(super) fn lookup(&self, hash: u64, mut is_key: impl FnMut(Link) -> bool) -> Option<Pin> {
        let reader = Reader::current();
        let is_it = |pin: &Pin| pin.node().flags.load(Acquire) & READY != 0 && is_key(pin.link());
        let pin = self.shards[self.shard_number(hash)].index.find(&reader, hash, is_it);
        self.charges.tally.count(&reader, pin.is_some());
        pin.inspect(|pin| {
            pin.node().touch();
            self.charges.sampler.hit(hash, || pin.node().weight());
        })
    }

    /// Runs `work` on the entry of a key, if it has one. Also returns whether the cache grew.
    fn with_entry<R>(
        &self,
        hash: u64,
        is_key: IsKey<'_>,
        work: impl FnOnce(&mut ShardWriter<'_>, Link) -> R,
    ) -> (Option<R>, bool) {
        self.write(self.shard_number(hash), |writer| {
            let (link, _) = writer.find(hash, is_key).filter(|(_, node)| node.list() != List::None)?;
            Some(work(writer, link))
        })
    }

    pub(super) fn contains(&self, hash: u64, mut is_key: impl FnMut(Link) -> bool) -> bool {
        let is_it = |pin: &Pin| pin.node().flags.load(Acquire) & READY != 0 && is_key(pin.link());
        self.shards[self.shard_number(hash)].index.find(&Reader::current(), hash, is_it).is_some()
    }

    /// Removes a key's entry, or spoils its load. Returns whether there was an entry.
    pub(super) fn invalidate(&self, hash: u64, is_key: IsKey<'_>) -> bool {
        self.charges.sampler.forget(hash);
        let invalidate = |writer: &mut ShardWriter<'_>| {
            // SAFETY: it was just found in this shard.
            let removed = writer.find(hash, is_key).is_some_and(|(link, _)| unsafe { writer.invalidate(link) });
            writer.collect = removed && self.home.shape.prompt;
            removed
        };
        self.write(self.shard_number(hash), invalidate).0
    }

    /// Invalidates every key.
    pub(super) fn flush(&self) {
        let flush = |writer: &mut ShardWriter<'_>| {
            // SAFETY: this is the writer, and it only removes.
            unsafe { writer.index.links().for_each(|link| _ = writer.invalidate(link)) };
            writer.state.clock.forget();
            writer.collect = true;
        };
        let mut after = After::default();
        (0..self.shards.len()).for_each(|shard| self.locked(shard, &mut after, flush));
        self.finish(&mut after);
    }

    /// Exempts an entry from eviction, or ends that. False if the key has none.
    pub(super) fn set_kept(&self, hash: u64, is_key: IsKey<'_>, kept: bool) -> bool {
        // SAFETY: the node is on a list of this shard.
        let relist = |writer: &mut ShardWriter<'_>, link| unsafe {
            let list = writer.unlist(link);
            writer.enlist(
                link,
                if kept {
                    List::Kept
                } else if list == List::Kept {
                    List::Recurrent
                } else {
                    list
                },
            );
        };
        self.with_entry(hash, is_key, relist).0.is_some()
    }

    /// Changes an entry's weight. False if the key has none.
    pub(super) fn reweigh(&self, hash: u64, is_key: IsKey<'_>, weight: usize) -> Result<bool, Error> {
        if let Err(error) = self.check_weight(weight) {
            return if self.invalidate(hash, is_key) { Err(error) } else { Ok(false) };
        }
        // SAFETY: the node is on a list of this shard.
        let reweigh = |writer: &mut ShardWriter<'_>, link: Link| unsafe {
            let list = writer.unlist(link);
            link.node().set_weight(weight);
            writer.enlist(link, list);
        };
        let (found, grew) = self.with_entry(hash, is_key, reweigh);
        if grew {
            self.fit(self.shard_number(hash), weight);
        }
        Ok(found.is_some())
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
        self.sum(|writer| writer.state.clock.len())
    }

    /// Disposes of the entries that were waiting for a batch, and returns their weight.
    pub(super) fn collect(&self) -> usize {
        self.sum(|writer| {
            writer.collect = true;
            writer.state.limbo.weight()
        })
    }

    /// The weight of the entries, of the tables, and of removed entries that are still pinned.
    pub(super) fn used(&self) -> usize {
        self.sum(|writer| writer.held()) + self.charges.straggling()
    }

    /// The weight that pins keep from being evicted or freed. It walks every entry.
    pub(super) fn pinned(&self) -> usize {
        let pins = Pins::unfenced();
        let pinned = |node: &Node| if pins.hold(node) { node.weight() } else { 0 };
        self.sum(|writer| writer.state.clock.nodes().map(pinned).sum()) + self.charges.straggling()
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
            load_time: Duration::ZERO,
            entries: 0,
            used: self.charges.straggling(),
            kept: self.charges.kept(),
            max_size: Some(self.max_size()).filter(|&max_size| max_size != NO_LIMIT),
        };
        stats.used += self.sum(|writer| {
            let state = &writer.state;
            stats.loads += state.loads;
            stats.evictions += state.evictions;
            stats.invalidations += state.invalidations;
            stats.load_time += Duration::from_nanos(state.timer.nanos);
            stats.entries += state.clock.len();
            writer.held()
        });
        stats
    }
}

impl Drop for RawCache {
    fn drop(&mut self) {
        self.pool.leave(&self.charges);
        self.flush();
    }
}

impl RawCache {
    /// Runs `work` under a shard's lock, and adds what is left to do to `after`.
    #[inline(always)]
    pub(super) fn locked<R>(&self, shard: usize, after: &mut After, work: impl FnOnce(&mut ShardWriter<'_>) -> R) -> R {
        self.shards[shard].write(&self.charges, after, work)
    }

    /// Wakes waiters and drops values. Returns whether the cache grew, and so must be fitted.
    #[inline(always)]
    pub(super) fn finish(&self, after: &mut After) -> bool {
        if after.retired.len() != 0 || !after.woken.is_empty() || after.grew || after.shrank {
            self.finish_some(after);
        }
        after.grew
    }

    fn finish_some(&self, after: &mut After) {
        let mut outcome = FirstPanic::default();
        after.woken.drain(..).for_each(|waker| outcome.run(|| waker.wake()));
        if after.retired.len() != 0 {
            let retired = std::mem::take(&mut after.retired);
            // SAFETY: the nodes were this cache's.
            outcome.run(|| self.charges.owner.enter(|| unsafe { retired.dispose(&self.home) }));
        }
        self.charges.restate();
        outcome.finish();
    }

    /// [`RawCache::locked`], and then [`RawCache::finish`].
    #[inline]
    pub(super) fn write<R>(&self, shard: usize, work: impl FnOnce(&mut ShardWriter<'_>) -> R) -> (R, bool) {
        let mut after = After::default();
        (self.locked(shard, &mut after, work), self.finish(&mut after))
    }
}
