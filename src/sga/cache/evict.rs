//! Evicting from one cache: by the clock to make room for new entries, and by pages where memory is to leave the pool.

use super::after::After;
use super::flags::MEASURED;
use super::member::Member;
use super::pages::A_LOT;
use super::raw::RawCache;
use super::removal::RemovalCause;
use super::shard::ShardWriter;
use super::stats::CacheStats;
use super::trials::Occasion;
use crate::budget::alert;
use crate::error::FirstPanic;
use crate::heap;
use crate::sga::lockfree::{Lap, Link, List, Node, Pins, Verdict};
use crate::sync::atomic::Ordering::Relaxed;

/// The most entries that are evicted under one hold of a lock.
const ROUND: usize = 512;
/// The most victims whose memory is fetched before a round, so that the waits for it overlap.
const LOOK_AHEAD: usize = 64;

impl RawCache {
    /// Gets within the cache's maximum and the pool's size, after `shard` has grown for an entry of
    /// `weight`. False if too much is pinned or kept.
    pub(super) fn fit(&self, shard: usize, weight: usize) -> bool {
        let excess = || self.charges.granted().saturating_sub(self.max_size());
        if excess() != 0 {
            self.expire_if_due();
        }
        let evicted = self.evict_while(shard, |_| excess());
        // The room for running loads must not keep out an entry that is there.
        let fits = excess() <= self.charges.reserved();
        self.note_turnover(evicted);
        fits && self.pool.fit(0, weight, Some(self.number))
    }

    /// Evicts by the clock. Returns the weight, which may be more than `bytes`.
    pub(in crate::sga) fn evict(&self, bytes: usize) -> usize {
        let bytes_left = bytes.saturating_sub(self.before_eviction());
        bytes - bytes_left + self.evict_while(0, |freed| bytes_left.saturating_sub(freed))
    }

    /// Removes what has expired, and sees that the weights are right. Returns the weight that has gone.
    fn before_eviction(&self) -> usize {
        self.check_weights(Occasion::Eviction);
        self.expire_if_due()
    }

    /// Evicts for as long as `lacking`, which is told what has been freed, is not 0.
    fn evict_while(&self, near: usize, lacking: impl Fn(usize) -> usize) -> usize {
        let (mut freed, mut spent, mut panic) = (0, 0u64, FirstPanic::default());
        while let bytes @ 1.. = lacking(freed) {
            // Hashes spread evenly, so the shards stay level in entries, whatever those weigh.
            let len = |shard: usize| self.shards[shard].index.len();
            let rank = |&shard: &usize| len(shard) + if shard == near { len(shard) / 32 + 1 } else { 0 };
            let Some(shard) = (0..self.shards.len()).filter(|shard| spent >> shard & 1 == 0).max_by_key(rank) else {
                break;
            };
            let mut after = After::default();
            let evicted = self.locked(shard, &mut after, |writer| writer.evict(bytes));
            panic.run(|| _ = self.finish(&mut after));
            spent |= u64::from(evicted == 0) << shard;
            freed += evicted;
        }
        panic.finish();
        freed
    }

    /// Evicts so that the memory can leave the pool, and returns how much.
    pub(super) fn give_back(&self, bytes: usize) -> usize {
        let mark = alert::ShedMark::now();
        let mut freed = self.before_eviction();
        freed += self.evict_by_pages(bytes.saturating_sub(freed));
        freed += self.evict(bytes.saturating_sub(freed));
        self.collect();
        // What has gone leaves no holes that a later census should count.
        self.forget_extents();
        self.shed.lock().note(freed, mark.shed());
        freed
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
    /// Evicts `bytes`, or what one round may. Returns 0 only if nothing can be evicted.
    fn evict(&mut self, bytes: usize) -> usize {
        let (before, mut pins, owner) = (self.held(), Pins::unfenced(), &self.charges.owner);
        let (mut freed, most) = (0, (self.index.len() / 16).clamp(1, ROUND));
        // SAFETY: this is the writer.
        self.state.clock.look_ahead(bytes, most.min(LOOK_AHEAD), |hash| unsafe { self.index.prefetch(hash) });
        for _ in 0..most {
            let judge = |_, node: &Node, lap: &mut Lap| match lap.withdraw(node, &mut pins) {
                true => Verdict::Take,
                false => Verdict::Pinned,
            };
            let Some(link) = self.state.clock.evict(owner, judge) else { break };
            // SAFETY: it was on a list of this shard, and so is in the index.
            unsafe {
                let node = link.node();
                freed +=
                    node.weight() + if node.flags.load(Relaxed) & MEASURED != 0 { self.state.surcharge } else { 0 };
                self.state.census.count(node.weight(), -1);
                self.index.remove(link);
                self.retire(link, RemovalCause::Evicted);
            }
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
