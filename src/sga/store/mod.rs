//! A cache without its types: shards of nodes, their weights, their loads and their eviction.
//!
//! Locks are taken in the order objects, shard, and nothing is dropped under either. Only a key's
//! `Eq` runs under them.

mod books;
mod evict;
mod flight;
mod objects;
mod shard;
mod wait;

use std::alloc::Layout;
use std::sync::Arc;
use std::time::Duration;

pub(super) use books::{Books, Draft};
pub(super) use flight::{Claim, Flight, Terms};
pub(super) use objects::{Object, Objects};
use shard::{Shard, Writer};
pub(super) use wait::Wait;

use super::CacheStats;
use super::parts::{Dispose, Link, List, Node, Pin, Pins, Reader};
use super::pool::Commons;
use crate::budget::NO_LIMIT;
use crate::error::{Error, Shortage};
use crate::heap::bookkeeping;
use crate::sync::Lock;
use crate::sync::atomic::AtomicUsize;
use crate::sync::atomic::Ordering::{Acquire, Relaxed};
use crate::units::{Bytes, KIB};
use crate::{heap, os};

// A node's flags. Once it is in the index they change only under its shard's lock.
/// Readers may use the value. A node in the index without it is being loaded.
const READY: u8 = 1;
/// The value is there to be dropped.
const FILLED: u8 = 2;
/// The key was invalidated while it was being loaded.
const STALE: u8 = 4;
/// The load is no longer in the index.
const DETACHED: u8 = 8;
/// Someone may be waiting for the load.
const AWAITED: u8 = 16;
/// [`Objects`] has a record of the node.
const DEPENDS: u8 = 32;

/// A cache with a maximum has a shard for each of these at most.
const SHARD_BYTES: usize = 512 * KIB;
/// What the tables of an empty shard may take.
const EMPTY_SHARD: usize = 512;

/// The type of a store's entries.
#[derive(Clone, Copy)]
pub(super) struct Shape {
    pub(super) layout: Layout,
    /// Drops the key, and the value if there is one.
    pub(super) drop: unsafe fn(Link, filled: bool),
    /// Whether an invalidated entry is dropped before the call returns, and not with the next batch.
    pub(super) prompt: bool,
}

/// Says whether a node has the key that is wanted.
pub(super) type IsKey<'a> = &'a mut dyn FnMut(Link) -> bool;

pub(super) struct Store {
    /// A power of two of them, 64 at most.
    shards: Box<[Shard]>,
    pub(super) books: Arc<Books>,
    /// The books again, as stragglers hold them.
    home: Arc<dyn Dispose>,
    max_size: AtomicUsize,
    /// The weight of an entry that owns no memory.
    pub(super) bare_weight: usize,
    shed: Lock<evict::Shed>,
}

impl Store {
    pub(super) fn open(pool: &Arc<Commons>, name: &str, max_size: usize, shape: Shape) -> Result<Arc<Self>, Error> {
        let books = Books::open(pool, name, shape)?;
        books.sampler.set_max(max_size);
        let (probe, bare_weight) = books.owner.measure(|| books.owner.allocate(shape.layout, false));
        // SAFETY: the block was just allocated with this layout.
        unsafe { heap::Owner::free(probe?, shape.layout) };
        let shards = 1 << (2 * os::cpus()).next_power_of_two().min(max_size / SHARD_BYTES).clamp(1, 64).ilog2();
        let store = bookkeeping(|| {
            Arc::new(Self {
                shards: (0..shards).map(|_| Shard::new()).collect(),
                home: books.clone(),
                books,
                max_size: AtomicUsize::new(max_size),
                bare_weight: bare_weight.unsigned_abs(),
                shed: Lock::new(evict::Shed::default()),
            })
        });
        pool.join(&store);
        Ok(store)
    }

    #[inline(always)]
    fn shard_number(&self, hash: u64) -> usize {
        hash as usize & (self.shards.len() - 1)
    }

    /// Pins the entry that `is_key` accepts, and counts a hit or a miss.
    #[inline(always)]
    pub(super) fn lookup(&self, hash: u64, mut is_key: impl FnMut(Link) -> bool) -> Option<Pin> {
        let reader = Reader::current();
        let is_it = |pin: &Pin| pin.node().flags.load(Acquire) & READY != 0 && is_key(pin.link());
        let pin = self.shards[self.shard_number(hash)].index.find(&reader, hash, is_it);
        self.books.tally.count(&reader, pin.is_some());
        pin.inspect(|pin| {
            pin.node().touch();
            self.books.sampler.hit(hash, || pin.node().weight());
        })
    }

    /// Runs `work` on the entry of a key, if it has one. Also returns whether the store grew.
    fn with_entry<R>(
        &self,
        hash: u64,
        is_key: IsKey<'_>,
        work: impl FnOnce(&mut Writer<'_>, Link) -> R,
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
        self.books.sampler.forget(hash);
        let invalidate = |writer: &mut Writer<'_>| {
            // SAFETY: it was just found in this shard.
            let removed = writer.find(hash, is_key).is_some_and(|(link, _)| unsafe { writer.invalidate(link) });
            writer.collect = removed && self.books.shape.prompt;
            removed
        };
        self.write(self.shard_number(hash), invalidate).0
    }

    /// Invalidates every key.
    pub(super) fn flush(&self) {
        let flush = |writer: &mut Writer<'_>| {
            // SAFETY: this is the writer, and it only removes.
            unsafe { writer.index.links().for_each(|link| _ = writer.invalidate(link)) };
            writer.state.clock.forget();
            writer.collect = true;
        };
        let mut after = shard::After::default();
        (0..self.shards.len()).for_each(|shard| self.locked(shard, &mut after, flush));
        self.finish(&mut after);
    }

    /// Exempts an entry from eviction, or ends that. False if the key has none.
    pub(super) fn set_kept(&self, hash: u64, is_key: IsKey<'_>, kept: bool) -> bool {
        // SAFETY: the node is on a list of this shard.
        let relist = |writer: &mut Writer<'_>, link| unsafe {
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
        let reweigh = |writer: &mut Writer<'_>, link: Link| unsafe {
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
    fn check_weight(&self, weight: usize) -> Result<(), Error> {
        let own = self.max_size().saturating_sub(self.shards.len() * EMPTY_SHARD).min(Node::WEIGHT_MAX);
        if weight > own {
            return Err(self.too_large(weight, self.max_size().min(Node::WEIGHT_MAX), "raise the cache's max_size"));
        }
        match self.books.pool.ceiling_under(weight) {
            Some(most) => Err(self.too_large(weight, most, "raise the instance's target or the shared pool's size")),
            None => Ok(()),
        }
    }

    #[cold]
    fn too_large(&self, requested: usize, limit: usize, cure: &str) -> Error {
        bookkeeping(|| self.refusal(requested, limit, &format!("the entry is too large to be cached; {cure}")))
    }

    fn refusal(&self, requested: usize, limit: usize, advice: &str) -> Error {
        let account = format!("cache {:?}", self.books.name);
        Error::short(Shortage { requested, limit, account, holders: Vec::new() }, advice)
    }

    /// Why an entry found no room although it is not too large.
    #[cold]
    fn exhausted(&self, requested: usize) -> Error {
        let (used, max_size) = (self.used(), self.max_size());
        if used.saturating_add(requested) <= max_size - max_size / 64 {
            return self.books.pool.exhausted(requested);
        }
        let [pinned, kept, free] = [self.pinned(), self.books.kept(), max_size.saturating_sub(used)].map(Bytes);
        let figures = format_args!("nothing can be evicted: {pinned} pinned, {kept} kept, {free} free");
        bookkeeping(|| self.refusal(requested, max_size, &format!("{figures}; release entries or raise its max_size")))
    }

    #[inline]
    pub(super) fn max_size(&self) -> usize {
        self.max_size.load(Relaxed)
    }

    /// Sums a figure over the shards.
    fn sum(&self, mut figure: impl FnMut(&mut Writer<'_>) -> usize) -> usize {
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
        self.sum(|writer| writer.held()) + self.books.straggling()
    }

    /// The weight that pins keep from being evicted or freed. It walks every entry.
    pub(super) fn pinned(&self) -> usize {
        let pins = Pins::unfenced();
        let pinned = |node: &Node| if pins.hold(node) { node.weight() } else { 0 };
        self.sum(|writer| writer.state.clock.nodes().map(pinned).sum()) + self.books.straggling()
    }

    pub(super) fn stats(&self) -> CacheStats {
        let [hits, misses] = self.books.tally.sums();
        let mut stats = CacheStats {
            name: self.books.name.to_string(),
            hits,
            misses,
            loads: 0,
            evictions: 0,
            invalidations: 0,
            load_time: Duration::ZERO,
            entries: 0,
            used: self.books.straggling(),
            kept: self.books.kept(),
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

impl Drop for Store {
    fn drop(&mut self) {
        self.books.pool.leave(&self.books);
        self.flush();
    }
}
