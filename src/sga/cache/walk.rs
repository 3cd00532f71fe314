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

pub(super) struct Walk<'a> {
    raw: &'a RawCache,
    /// Whether it spoils the loads that it meets.
    spoils: bool,
    /// The next shard to list hashes from, and the least of them.
    next: (usize, u32),
    /// Hashes that are listed and not yet visited.
    hashes: Vec<u64>,
    /// The entries that had the last hash when it was visited, and have not been given out yet.
    left: Vec<Pin>,
}

impl<'a> Walk<'a> {
    pub(super) fn new(raw: &'a RawCache, spoils: bool) -> Self {
        Self { raw, spoils, next: (0, 0), hashes: Vec::new(), left: Vec::new() }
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

    /// Has the entries with this hash come next.
    fn repeat(&mut self, hash: u64) {
        bookkeeping(|| self.hashes.push(hash));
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
            // Keys seldom share a hash. One that has waited here since an earlier call may have been removed.
            let is_listed = |_: &mut ShardWriter<'_>| pin.node().list() != List::None;
            let is_there = is_new || self.raw.write(self.raw.shard_number(pin.node().hash()), is_listed).0;
            // SAFETY: the entry is pinned and ready.
            if is_there && !unsafe { Times::of(pin.link()) }.is_some_and(Times::is_over) {
                return Some(pin);
            }
        }
    }
}

impl RawCache {
    /// Invalidates the entries that `keeps` refuses, and spoils all loads that run meanwhile.
    pub(super) fn retain(&self, mut keeps: impl FnMut(Link) -> bool) {
        let (purge, mut walk) = (self.purges.begin(), Walk::new(self, true));
        while let Some(pin) = walk.next() {
            let hash = pin.node().hash();
            // SAFETY: a node on a list is in its shard's index.
            let remove = |writer: &mut ShardWriter<'_>| unsafe {
                pin.node().list() != List::None && writer.invalidate(pin.link())
            };
            // An update may have made another value from this one meanwhile.
            if !keeps(pin.link()) && !self.write(self.shard_number(hash), remove).0 {
                walk.repeat(hash);
            }
        }
        drop(purge);
        self.collect();
    }
}
