//! Finding an entry without a lock.

use super::raw::RawCache;
use super::times::Times;
use super::trials::Occasion;
use crate::sga::lockfree::{Glance, Link, Node, Pin, Reader, Welcome};

/// Values may grow while they are only read, so each thread has the weights checked after this many hits.
const HITS_PER_CHECK: u64 = 256;

impl RawCache {
    /// Pins the entry that `is_key` accepts, and counts a hit or a miss. `may_grow` is false if values can own no memory.
    #[inline(always)]
    pub(super) fn lookup(&self, hash: u64, is_key: impl Fn(Link) -> bool, may_grow: bool) -> Option<Pin> {
        if let Some(reader) = Reader::enrolled() {
            match self.shard(hash).index.glance(&reader, hash) {
                Glance::Candidate(pin) if is_key(pin.link()) && self.serves(&pin) => {
                    self.note_hit(&reader, hash, pin.node(), may_grow);
                    return Some(pin);
                }
                Glance::Absent => {
                    self.charges.tally.count(&reader, false);
                    return None;
                }
                _ => {}
            }
        }
        std::hint::cold_path();
        self.lookup_slowly(hash, is_key)
    }

    #[inline(always)]
    fn serves(&self, pin: &Pin) -> bool {
        // SAFETY: the node is pinned.
        pin.node().mark.is_plain_hit() || unsafe { self.welcome(pin.link()) } == Some(true)
    }

    #[inline(never)]
    fn lookup_slowly(&self, hash: u64, is_key: impl Fn(Link) -> bool) -> Option<Pin> {
        let reader = Reader::current();
        while let Some(pin) = self.shard(hash).index.find_among_several(&reader, hash, |pin| is_key(pin.link())) {
            // SAFETY: it is pinned.
            match unsafe { self.welcome(pin.link()) } {
                Some(true) => {
                    self.note_hit(&reader, hash, pin.node(), true);
                    return Some(pin);
                }
                Some(false) => break,
                None => {
                    drop(pin);
                    self.shard(hash).wait_for_writer();
                }
            }
        }
        self.charges.tally.count(&reader, false);
        None
    }

    /// Counts a hit in a pinned node's mark and times, and returns whether it may be served. `None` if it is doomed.
    ///
    /// # Safety
    /// The node must be pinned.
    #[inline(never)]
    unsafe fn welcome(&self, pinned: Link) -> Option<bool> {
        // SAFETY: the node is pinned, and a hit is counted only on one that is ready.
        unsafe {
            let is_new = !pinned.node().is_hot();
            match pinned.node().mark.hit() {
                Welcome::Counted if is_new => self.check_weights(Occasion::Hit),
                Welcome::Counted => {}
                Welcome::Early => return Some(false),
                Welcome::Doomed => return None,
            }
            Some(Times::of(pinned).is_none_or(Times::renew))
        }
    }

    #[inline(always)]
    fn note_hit(&self, reader: &Reader, hash: u64, node: &Node, may_grow: bool) {
        let charges = &*self.charges;
        charges.sampler.hit(hash, || node.weight() + charges.surcharge.each());
        if charges.tally.count(reader, true).is_multiple_of(HITS_PER_CHECK) && may_grow {
            self.check_weights_after_hits();
        }
    }

    #[cold]
    #[inline(never)]
    fn check_weights_after_hits(&self) {
        self.check_weights(Occasion::Hit);
    }

    pub(super) fn contains(&self, hash: u64, is_key: impl Fn(Link) -> bool) -> bool {
        let is_it = |pin: &Pin| pin.node().mark.is_ready() && is_key(pin.link());
        let pin = self.shard(hash).index.find(&Reader::current(), hash, is_it);
        // SAFETY: the node is pinned and ready.
        pin.is_some_and(|pin| !unsafe { Times::of(pin.link()) }.is_some_and(Times::is_over))
    }
}
