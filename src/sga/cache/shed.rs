//! What a cache remembers while it gives memory back in many small steps.

use std::ops::RangeInclusive;
use std::time::{Duration, Instant};

/// Requests to give back that follow each other within this time belong to one episode.
pub(super) const PAUSE: Duration = Duration::from_millis(250);

/// An entry that is to be evicted, if it is then still where it was seen.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(super) struct Marked {
    /// Its address, in the order of the heap's growth.
    pub(super) order: usize,
    pub(super) bucket: u32,
    pub(super) shard: u8,
}

/// One episode of giving back.
#[derive(Default)]
pub(super) struct Shed {
    pub(super) bytes: usize,
    last: Option<Instant>,
    /// The entries to evict next, the last first.
    pub(super) plan: Vec<Marked>,
    /// The addresses that plans have covered. What is still there was spared, or came later.
    pub(super) covered: Vec<RangeInclusive<usize>>,
    /// The pages with hot entries that the plans have met, and the last of them.
    pub(super) hot_pages: usize,
    pub(super) last_hot_page: usize,
}

impl Shed {
    pub(super) fn note(&mut self, freed: usize) {
        (self.bytes, self.last) = (self.bytes.saturating_add(freed), Some(Instant::now()));
    }

    /// Forgets an episode that is over. Returns whether one is under way.
    pub(super) fn expire(&mut self) -> bool {
        if self.last.is_some_and(|last| last.elapsed() >= PAUSE) {
            *self = Self::default();
        }
        self.last.is_some()
    }
}
