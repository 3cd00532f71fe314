//! Going through a cache's entries, a few at a time and with no lock held in between.
//!
//! A walk goes in the order of the hashes, so a table that grows or shrinks does not disturb it. It pins an entry only when
//! its turn has come, so it never gives out one that was removed before, and holds back no eviction.

use super::raw::RawCache;
use super::shard::ShardWriter;
use super::times::Times;
use crate::heap::bookkeeping;
use crate::sga::lockfree::{Link, List, Pin, Reader};

/// The buckets whose hashes are listed under one hold of a lock.
const STEP: usize = 16;
/// `retain` asks about this many values of one key at most, and removes a further one unasked.
const JUDGED_MAX: u64 = 8;

/// Says whether two pinned entries have equal keys.
pub(super) type SameKey = unsafe fn(Link, Link) -> bool;

pub(super) struct Walk<'a> {
    raw: &'a RawCache,
    same_key: SameKey,
    /// Whether it spoils the loads that it meets.
    spoils: bool,
    /// The next shard to list hashes from, and the least of them.
    next: (usize, u32),
    /// Hashes that are listed and not yet visited.
    hashes: Vec<u64>,
    /// The entries that had the last hash when it was visited, and have not been given out yet. Keys seldom share a hash.
    left: Vec<Pin>,
}

impl<'a> Walk<'a> {
    /// # Safety
    /// `same_key` must be for this cache's entries.
    pub(super) unsafe fn new(raw: &'a RawCache, same_key: SameKey, spoils: bool) -> Self {
        Self { raw, same_key, spoils, next: (0, 0), hashes: Vec::new(), left: Vec::new() }
    }

    /// Lists more hashes. False if there are no more.
    fn list(&mut self) -> bool {
        let ((shard, from), hashes) = (self.next, &mut self.hashes);
        if shard == self.raw.shards.len() {
            return false;
        }
        // SAFETY: this is the writer, and a node is not disposed of before the lock is released.
        let list = |writer: &mut ShardWriter<'_>| unsafe {
            bookkeeping(|| writer.index.in_range(from, STEP, |link| hashes.push(link.node().hash())))
        };
        self.next = self.raw.write(shard, list).0.map_or((shard + 1, 0), |next| (shard, next));
        self.hashes.sort_unstable();
        self.hashes.dedup();
        true
    }

    /// The entry that the key of `old` has now.
    fn successor(&self, old: &Pin) -> Option<Pin> {
        // SAFETY: both are pinned entries of this cache.
        let is_it = |pin: &Pin| pin.node().mark.is_ready() && unsafe { (self.same_key)(pin.link(), old.link()) };
        self.raw.shard(old.node().hash()).index.find(&Reader::current(), old.node().hash(), is_it)
    }

    /// Pins the entry that the key of `pin` has now, in a way that keeps it from being evicted.
    fn present(&self, mut pin: Pin) -> Option<Pin> {
        while !self.raw.write(self.raw.shard_number(pin.node().hash()), |_| pin.node().list() != List::None).0 {
            pin = self.successor(&pin)?;
        }
        Some(pin)
    }

    /// Pins the entries that have this hash.
    fn visit(&mut self, hash: u64) {
        let (reader, mut links) = (Reader::current(), Vec::<Link>::new());
        // SAFETY: this is the writer, and its lock holds the nodes (PIN-4). One that is on no list is being loaded.
        self.raw.write(self.raw.shard_number(hash), |writer| unsafe {
            bookkeeping(|| {
                writer.index.get(hash, |link| {
                    links.extend((link.node().hash() == hash).then_some(link));
                    false
                });
                links.sort_unstable();
                links.dedup();
                for link in links {
                    match link.node().list() {
                        List::None => _ = self.spoils && writer.invalidate(link),
                        _ => self.left.push(Pin::new(&reader, link)),
                    }
                }
            });
        });
    }
}

impl Iterator for Walk<'_> {
    type Item = Pin;

    fn next(&mut self) -> Option<Pin> {
        let mut is_new = false;
        loop {
            let Some(pin) = self.left.pop() else {
                match self.hashes.pop() {
                    Some(hash) => {
                        self.visit(hash);
                        is_new = true;
                    }
                    None if self.list() => {}
                    None => return None,
                }
                continue;
            };
            // SAFETY: the entry is pinned and ready.
            let is_alive = |pin: &Pin| !unsafe { Times::of(pin.link()) }.is_some_and(Times::is_over);
            // One that has waited here since an earlier call may have been removed or replaced.
            if let Some(pin) = if is_new { Some(pin) } else { self.present(pin) }.filter(is_alive) {
                return Some(pin);
            }
        }
    }
}

impl RawCache {
    /// Invalidates the entries that `keeps` refuses, and spoils all loads that run meanwhile.
    ///
    /// # Safety
    /// As for [`Walk::new`].
    pub(super) unsafe fn retain(&self, same_key: SameKey, mut keeps: impl FnMut(Link) -> bool) {
        // SAFETY: the caller's promise.
        let (purge, mut walk) = (self.purges.begin(), unsafe { Walk::new(self, same_key, true) });
        // SAFETY: a node on a list is in its shard's index.
        let remove = |pin: &Pin, writer: &mut ShardWriter<'_>| unsafe {
            pin.node().list() != List::None && writer.invalidate(pin.link())
        };
        while let Some(first) = walk.next() {
            // An update may make another value from the one that was refused. That is judged in turn, but not without end.
            let (shard, mut next) = (self.shard_number(first.node().hash()), Some(first));
            for turn in 0.. {
                let Some(pin) = next.take().filter(|pin| turn >= JUDGED_MAX || !keeps(pin.link())) else { break };
                if !self.write(shard, |writer| remove(&pin, writer)).0 {
                    next = walk.successor(&pin).and_then(|pin| walk.present(pin));
                }
            }
        }
        drop(purge);
        self.collect();
    }
}
