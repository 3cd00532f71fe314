//! A cache without its types: its shards, and what is done to one key or to all of them.
//!
//! The lock of the named objects is taken before a shard's. No user's code runs under either.

use std::sync::Arc;
use std::time::Duration;

use super::CacheStats;
use super::after::After;
use super::census::BandWeights;
use super::charges::CacheCharges;
use super::commons::Commons;
use super::flags::READY;
use super::home::{EntryHome, EntryShape};
use super::matching::{Comparison, IsKey, Match};
use super::purges::Purges;
use super::shard::{CacheShard, ShardWriter};
use super::shed::Shed;
use crate::budget::NO_LIMIT;
use crate::error::{Error, FirstPanic, Shortage};
use crate::heap::bookkeeping;
use crate::sga::lockfree::{Link, List, Node, Pin, Pins, Reader};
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

pub(super) struct RawCache {
    /// A power of two of them, 64 at most.
    pub(super) shards: Box<[CacheShard]>,
    pub(super) charges: Arc<CacheCharges>,
    pub(super) pool: Arc<Commons>,
    /// Its number in the pool's roster.
    pub(super) number: u64,
    pub(super) home: Arc<EntryHome>,
    pub(super) max_size: AtomicUsize,
    pub(super) purges: Purges,
    /// The weight of an entry that owns no memory.
    pub(super) bare_weight: usize,
    pub(super) shed: Arc<Lock<Shed>>,
    /// For each band of weights, how much its pages would hold. A cache has that from its first census on.
    pub(super) extents: Lock<Option<Box<BandWeights>>>,
}

impl RawCache {
    pub(super) fn open(
        pool: &Arc<Commons>,
        name: &str,
        max_size: usize,
        shape: EntryShape,
    ) -> Result<Arc<Self>, Error> {
        let charges = pool.open_charges(name)?;
        charges.sampler.set_max(max_size);
        let (probe, bare_weight) = charges.owner.measure(|| charges.owner.allocate(shape.layout, false));
        // SAFETY: the block was just allocated with this layout.
        unsafe { heap::Owner::free(probe?, shape.layout) };
        let shards = 1 << (2 * os::cpus()).next_power_of_two().min(max_size / SHARD_BYTES).clamp(1, SHARDS_MAX).ilog2();
        let number = pool.next_number();
        let raw = bookkeeping(|| {
            Arc::new(Self {
                shards: (0..shards).map(CacheShard::new).collect(),
                home: Arc::new(EntryHome { shape, charges: charges.clone(), pool: pool.clone() }),
                pool: pool.clone(),
                number,
                charges,
                max_size: AtomicUsize::new(max_size),
                purges: Purges::new(),
                bare_weight: bare_weight.unsigned_abs(),
                shed: Arc::new(Lock::new(Shed::default())),
                extents: Lock::new(None),
            })
        });
        pool.join(number, raw.charges.clone(), Arc::downgrade(&raw) as _);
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

    /// Runs `work` under the lock with what a key has, and then [finishes](RawCache::finish).
    #[inline]
    fn with_key<R>(
        &self,
        hash: u64,
        is_key: IsKey<'_>,
        mut work: impl FnMut(&mut ShardWriter<'_>, Match<'_>) -> R,
    ) -> (R, bool) {
        let (shard, mut key, mut after) = (self.shard_number(hash), Comparison::new(hash, is_key), After::default());
        key.learn(&self.shards[shard].index);
        let result = self.until_compared(shard, &mut key, &mut after, |key, after| {
            self.locked(shard, after, |writer| key.decide(writer).map(|found| work(writer, found)))
        });
        (result, self.finish_key(key, &mut after))
    }

    /// Repeats `attempt`, which gives `None` if it could not [decide](Comparison::decide) on the key.
    #[inline]
    pub(super) fn until_compared<R>(
        &self,
        shard: usize,
        key: &mut Comparison<'_>,
        after: &mut After,
        mut attempt: impl FnMut(&Comparison<'_>, &mut After) -> Option<R>,
    ) -> R {
        loop {
            if let Some(result) = attempt(key, after) {
                return result;
            }
            self.finish(after);
            key.learn(&self.shards[shard].index);
        }
    }

    /// [`RawCache::finish`], after dropping the pins of `key`, which would hold back an entry that was just removed.
    #[inline]
    pub(super) fn finish_key(&self, key: Comparison<'_>, after: &mut After) -> bool {
        if key.is_empty() {
            return self.finish(after);
        }
        let mut panic = FirstPanic::default();
        panic.run(|| drop(key));
        panic.run(|| _ = self.finish(after));
        panic.finish();
        after.grew
    }

    /// Runs `work` on the entry of a key, if it has one. Also returns whether the cache grew.
    fn with_entry<R>(
        &self,
        hash: u64,
        is_key: IsKey<'_>,
        mut work: impl FnMut(&mut ShardWriter<'_>, Link) -> R,
    ) -> (Option<R>, bool) {
        self.with_key(hash, is_key, |writer, found| {
            found.filter(|(_, node)| node.list() != List::None).map(|(link, _)| work(writer, link))
        })
    }

    pub(super) fn contains(&self, hash: u64, mut is_key: impl FnMut(Link) -> bool) -> bool {
        let is_it = |pin: &Pin| pin.node().flags.load(Acquire) & READY != 0 && is_key(pin.link());
        self.shards[self.shard_number(hash)].index.find(&Reader::current(), hash, is_it).is_some()
    }

    /// Removes a key's entry, or spoils its load. Returns whether there was an entry.
    pub(super) fn invalidate(&self, hash: u64, is_key: IsKey<'_>) -> bool {
        self.charges.sampler.forget(hash);
        let invalidate = |writer: &mut ShardWriter<'_>, found: Match<'_>| {
            // SAFETY: it was just found in this shard.
            let removed = found.is_some_and(|(link, _)| unsafe { writer.invalidate(link) });
            writer.collect = removed && self.home.shape.prompt;
            removed
        };
        self.with_key(hash, is_key, invalidate).0
    }

    /// Invalidates every key.
    pub(super) fn flush(&self) {
        let flush = |writer: &mut ShardWriter<'_>| {
            // SAFETY: this is the writer, and it only removes.
            unsafe { writer.index.links().for_each(|link| _ = writer.invalidate(link)) };
            writer.state.clock.forget();
            writer.collect = true;
        };
        let (purge, mut after) = (self.purges.begin(), After::default());
        (0..self.shards.len()).for_each(|shard| self.locked(shard, &mut after, flush));
        drop(purge);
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
        self.pool.leave(self.number);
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
        if after.retired.len() != 0 || !after.due.is_empty() || !after.woken.is_empty() || after.grew || after.shrank {
            self.finish_some(after);
        }
        after.grew
    }

    fn finish_some(&self, after: &mut After) {
        let mut panic = FirstPanic::default();
        after.woken.drain(..).for_each(|waker| panic.run(|| waker.wake()));
        while after.retired.len() != 0 {
            // SAFETY: the nodes were this cache's.
            let free = unsafe { std::mem::take(&mut after.retired).sift(&self.home, &mut panic) };
            // An entry that owns no memory is one block, and has no others to stay near.
            match after.keeper.take().filter(|_| self.home.shape.prompt) {
                Some(shard) => self.locked(shard, after, |writer| writer.park(free)),
                None => after.due.append(free),
            }
        }
        if !after.due.is_empty() {
            let due = std::mem::take(&mut after.due);
            // SAFETY: as above.
            panic.run(|| self.charges.owner.enter(|| unsafe { due.dispose(&self.home) }));
        }
        self.charges.restate();
        panic.finish();
    }

    /// [`RawCache::locked`], and then [`RawCache::finish`].
    #[inline]
    pub(super) fn write<R>(&self, shard: usize, work: impl FnOnce(&mut ShardWriter<'_>) -> R) -> (R, bool) {
        let mut after = After::default();
        (self.locked(shard, &mut after, work), self.finish(&mut after))
    }
}
