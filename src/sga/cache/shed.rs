//! What a cache remembers while it gives memory back in many small steps.

use std::ops::Range;
use std::time::{Duration, Instant};

use crate::units::MIB;

/// Requests to give back that follow each other within this time belong to one episode.
pub(super) const PAUSE: Duration = Duration::from_millis(250);

/// A yield is poor if this much weight has freed less than [`POOR_YIELD_PART`] of it in pages.
const JUDGED_AFTER: usize = MIB;
const POOR_YIELD_PART: usize = 2;

/// An entry's place in the order of eviction, in which the greatest goes first: its weight, or 0 if that is not to
/// count, and its address in the order of the heap's growth.
pub(super) type Standing = (u32, usize);

/// An entry that is to be evicted, if it is then still where it was seen.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(super) struct Marked {
    pub(super) standing: Standing,
    pub(super) bucket: u32,
    pub(super) shard: u8,
}

/// One episode of giving back.
#[derive(Default)]
pub(super) struct Shed {
    /// The weight that has been evicted.
    pub(super) bytes: usize,
    /// The weight since the yield was last judged, and the bytes of the pages that this has freed.
    unjudged: [usize; 2],
    /// Whether the entries go by weight.
    pub(super) by_weight: bool,
    last: Option<Instant>,
    /// Whether an errand will forget the episode.
    pub(super) watched: bool,
    /// The entries to evict next, the last first.
    pub(super) plan: Vec<Marked>,
    /// The number of buckets that the index had when the plan was made.
    pub(super) buckets: usize,
    /// What the plans have covered. An entry that is still there was spared, or came later.
    pub(super) covered: Vec<Range<Standing>>,
    /// The pages with hot entries that the plans have met, and the last of them.
    pub(super) hot_pages: usize,
    pub(super) last_hot_page: usize,
}

impl Shed {
    pub(super) fn note(&mut self, freed: usize, pages: usize) {
        self.unjudged = [self.unjudged[0].saturating_add(freed), self.unjudged[1].saturating_add(pages)];
        (self.bytes, self.last) = (self.bytes.saturating_add(freed), Some(Instant::now()));
    }

    /// Has the entries go by weight from now on if the last evictions have freed few pages.
    pub(super) fn judge_yield(&mut self) {
        if let [weight @ (JUDGED_AFTER..), pages] = self.unjudged {
            (self.by_weight, self.unjudged) = (self.by_weight || pages < weight / POOR_YIELD_PART, [0; 2]);
        }
    }

    /// Takes the next `count` entries of the plan. An index that has been resized to `buckets` has moved its entries, so
    /// the plan is then given up, and its range is left to the next one.
    pub(super) fn next_step(&mut self, count: usize, buckets: usize) -> Vec<Marked> {
        if self.buckets != buckets && !self.plan.is_empty() {
            self.plan = Vec::new();
            self.covered.pop();
        }
        self.plan.split_off(self.plan.len().saturating_sub(count))
    }

    /// Forgets an episode that is over. Returns whether one is under way.
    pub(super) fn expire(&mut self) -> bool {
        if self.last.is_some_and(|last| last.elapsed() >= PAUSE) {
            *self = Self::default();
        }
        self.last.is_some()
    }
}
