//! What is done to one key of a cache, or to all, under the locks of its shards.

use super::after::After;
use super::matching::{Comparison, IsKey, Match};
use super::raw::RawCache;
use super::shard::ShardWriter;
use super::times::Times;
use crate::error::{Error, FirstPanic};
use crate::sga::lockfree::{Link, List, Pin, Reader};

impl RawCache {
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
    #[inline(always)]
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
    #[inline(always)]
    pub(super) fn finish_key(&self, key: Comparison<'_>, after: &mut After) -> bool {
        if key.is_empty() {
            std::mem::forget(key);
            return self.finish(after);
        }
        self.drop_and_finish(key, after)
    }

    fn drop_and_finish(&self, key: Comparison<'_>, after: &mut After) -> bool {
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
            let (link, _) = found.filter(|(_, node)| node.list() != List::None)?;
            // SAFETY: a node on a list is ready.
            (!unsafe { Times::of(link) }.is_some_and(Times::is_over)).then(|| work(writer, link))
        })
    }

    /// Removes a key's entry, or spoils its load. Returns whether there was an entry.
    pub(super) fn invalidate(&self, hash: u64, is_key: IsKey<'_>) -> bool {
        self.remove(hash, is_key, |_| ()).is_some()
    }

    /// [`RawCache::invalidate`], which returns the entry.
    pub(super) fn take(&self, hash: u64, is_key: IsKey<'_>) -> Option<Pin> {
        let reader = Reader::current();
        // SAFETY: the lock is held, so the node is not disposed of yet (PIN-4).
        self.remove(hash, is_key, |link| unsafe { Pin::new(&reader, link) })
    }

    /// `last_look` is shown a removed entry under the lock.
    fn remove<R>(&self, hash: u64, is_key: IsKey<'_>, last_look: impl Fn(Link) -> R) -> Option<R> {
        self.charges.sampler.forget(hash);
        let invalidate = |writer: &mut ShardWriter<'_>, found: Match<'_>| {
            let (link, node) = found?;
            writer.collect = node.list() != List::None && self.home.shape.prompt;
            // SAFETY: it was just found in this shard.
            unsafe { writer.invalidate(link) }.then(|| last_look(link))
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
            link.node().set_weight(weight + if link.node().mark.is_timed() { self.timing_weight() } else { 0 });
            writer.unmeasure(link.node());
            writer.enlist(link, list);
        };
        let (mut panic, mut found, mut grew) = (FirstPanic::default(), None, true);
        panic.run(|| (found, grew) = self.with_entry(hash, is_key, reweigh));
        if grew {
            panic.run(|| _ = self.fit(self.shard_number(hash), weight));
        }
        panic.finish();
        Ok(found.is_some())
    }
}
