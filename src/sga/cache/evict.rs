//! Making room: by the clock for a little, and by address for a lot.
//!
//! All owners share pages, and a page goes back to the system only when it is empty. The clock's
//! victims lie anywhere, so their blocks are good for new entries but free few pages. Entries that lie
//! together were mostly loaded together, and so were the blocks that they own.

use std::time::{Duration, Instant};

use super::after::After;
use super::member::Member;
use super::raw::{RawCache, Shed};
use super::shard::ShardWriter;
use super::stats::CacheStats;
use crate::heap::{self, bookkeeping};
use crate::sga::lockfree::{Link, List, Node, Pins, Verdict};
use crate::sync::atomic::Ordering::Relaxed;
use crate::units::{KIB, MIB};

/// The most entries that are evicted under one hold of a lock.
const ROUND: usize = 512;
/// A cache that has to give back this much, and a 16th of itself, does so by address.
const A_LOT: usize = 8 * MIB;
/// Requests to give back that follow each other within this time count as one.
const PAUSE: Duration = Duration::from_millis(250);
/// What one surviving entry keeps resident: a page for itself and one for its value.
const PAGES: usize = 64 * KIB;
const SAMPLE: usize = 4096;

impl RawCache {
    /// Gets within the cache's maximum and the pool's size, after `shard` has grown for an entry of
    /// `weight`. False if too much is pinned or kept.
    pub(super) fn fit(&self, shard: usize, weight: usize) -> bool {
        let excess = || self.charges.granted().saturating_sub(self.max_size());
        self.evict_while(shard, |_| excess());
        excess() == 0 && self.pool.fit(0, weight)
    }

    /// Evicts by the clock. Returns the weight, which may be more than `bytes`.
    pub(in crate::sga) fn evict(&self, bytes: usize) -> usize {
        self.evict_while(0, |freed| bytes.saturating_sub(freed))
    }

    /// Evicts for as long as `lacking`, which is told what has been freed, is not 0.
    fn evict_while(&self, near: usize, lacking: impl Fn(usize) -> usize) -> usize {
        let (mut freed, mut spent) = (0, 0u64);
        while let bytes @ 1.. = lacking(freed) {
            // Hashes spread evenly, so the shards stay level in entries, whatever those weigh.
            let len = |shard: usize| self.shards[shard].index.len();
            let rank = |&shard: &usize| len(shard) + if shard == near { len(shard) / 32 + 1 } else { 0 };
            let Some(shard) = (0..self.shards.len()).filter(|shard| spent >> shard & 1 == 0).max_by_key(rank) else {
                break;
            };
            let (evicted, _) = self.write(shard, |writer| writer.evict(bytes));
            spent |= u64::from(evicted == 0) << shard;
            freed += evicted;
        }
        freed
    }

    /// Evicts so that the memory can leave the pool, and returns how much.
    pub(in crate::sga) fn give_back(&self, bytes: usize) -> usize {
        let (held, entries) =
            (self.charges.evictable(), self.shards.iter().map(|shard| shard.index.len()).sum::<usize>());
        let lately = {
            let shed = self.shed.lock();
            if shed.last.is_some_and(|last| last.elapsed() < PAUSE) { shed.bytes } else { 0 }
        };
        let a_lot = lately.saturating_add(bytes) >= A_LOT.max((held + lately) / 16);
        let by_address = a_lot && bytes < held && held / entries.max(1) < PAGES / 2;
        let mut freed = if by_address { self.evict_above(self.boundary(bytes as f64 / held as f64), bytes) } else { 0 };
        freed += self.evict(bytes.saturating_sub(freed));
        self.collect();
        *self.shed.lock() = Shed { bytes: lately + freed, last: Some(Instant::now()) };
        freed
    }

    /// The address above which about this share of the evictable weight lies.
    fn boundary(&self, share: f64) -> Option<Link> {
        let mut sample = Vec::new();
        self.sum(|writer| {
            let some = writer.evictable(None).take(SAMPLE / self.shards.len());
            bookkeeping(|| sample.extend(some.map(|(link, node)| (link, node.weight()))));
            0
        });
        sample.sort_unstable();
        let mut left = sample.iter().map(|(_, weight)| *weight as f64).sum::<f64>() * share;
        let above = sample.iter().rev().take_while(|(_, weight)| {
            left -= *weight as f64;
            left >= 0.0
        });
        above.last().or(sample.last()).map(|(link, _)| *link)
    }

    /// Evicts the entries from `boundary` upward. Hot ones stay if the pages that they would keep are
    /// few beside `bytes`.
    fn evict_above(&self, boundary: Option<Link>, bytes: usize) -> usize {
        let few = bytes / 12 / PAGES;
        let hot = self.sum(|writer| writer.evictable(boundary).filter(|(_, node)| node.is_hot()).take(few + 1).count());
        self.sum(|writer| {
            let (before, pins) = (writer.held(), Pins::unfenced());
            for (link, node) in writer.evictable(boundary) {
                if !(pins.hold(node) || hot <= few && node.is_hot()) {
                    // SAFETY: it is on a list of this shard, and so in the index.
                    unsafe {
                        writer.unlist(link);
                        writer.retire(link);
                    }
                    writer.state.evictions += 1;
                }
            }
            writer.state.clock.forget();
            writer.give_up(before)
        })
    }

    pub(in crate::sga) fn set_max_size(&self, max_size: usize) {
        self.max_size.store(max_size, Relaxed);
        self.charges.sampler.set_max(max_size);
        let excess = || self.charges.granted().saturating_sub(self.max_size());
        if excess() != 0 {
            let freed = self.give_back(excess());
            self.evict_while(0, |_| excess());
            if freed >= A_LOT {
                heap::trim();
            }
        }
    }
}

impl<'a> ShardWriter<'a> {
    /// The entries from `boundary` upward that are not kept, in the order of their hashes. The caller
    /// may retire them meanwhile.
    fn evictable(&self, boundary: Option<Link>) -> impl Iterator<Item = (Link, &'a Node)> + use<'a> {
        // SAFETY: this is the writer. The callers are done with the result before they trim or unlock.
        let links = unsafe { self.index.links() }.filter(move |&link| Some(link) >= boundary);
        // SAFETY: a node is not disposed of before the lock is released.
        let nodes = links.map(|link| (link, unsafe { link.node() }));
        nodes.filter(|(_, node)| !matches!(node.list(), List::Kept | List::None))
    }

    /// Evicts `bytes`, or what one round may. Returns 0 only if nothing can be evicted.
    fn evict(&mut self, bytes: usize) -> usize {
        let (before, pins, owner) = (self.held(), Pins::unfenced(), &self.charges.owner);
        let mut freed = 0;
        for _ in 0..(self.index.len() / 16).clamp(1, ROUND) {
            let judge = |_, node: &Node| if pins.hold(node) { Verdict::Skip } else { Verdict::Take };
            let Some(link) = self.state.clock.evict(owner, judge) else { break };
            // SAFETY: it was on a list of this shard, and so is in the index.
            unsafe {
                freed += link.node().weight();
                self.retire(link);
            }
            self.state.evictions += 1;
            if freed >= bytes {
                break;
            }
        }
        if freed == 0 {
            // The room that was drawn ahead is all that is left to give.
            let ahead = self.state.allowance.saturating_sub(before);
            self.allow(before);
            return ahead;
        }
        self.give_up(before).max(freed)
    }

    /// Lowers the allowance by what is no longer held, and returns that.
    fn give_up(&mut self, held_before: usize) -> usize {
        self.trim();
        let held = self.held();
        self.allow((self.state.allowance + held).saturating_sub(held_before));
        held_before.saturating_sub(held)
    }
}

impl Member for RawCache {
    fn evict(&self, bytes: usize) -> usize {
        RawCache::evict(self, bytes)
    }

    fn give_back(&self, bytes: usize) -> usize {
        RawCache::give_back(self, bytes)
    }

    fn collect(&self) -> usize {
        RawCache::collect(self)
    }

    fn pinned(&self) -> usize {
        RawCache::pinned(self)
    }

    fn stats(&self) -> CacheStats {
        RawCache::stats(self)
    }

    unsafe fn remove(&self, link: Link, after: &mut After) -> bool {
        // SAFETY: the caller's promise, and a node is in its shard's index while it is on a list.
        unsafe {
            let shard = self.shard_number(link.node().hash());
            self.locked(shard, after, |writer| link.node().list() != List::None && writer.invalidate(link))
        }
    }

    fn finish(&self, after: &mut After) {
        RawCache::finish(self, after);
    }
}
