//! What a cache adds to each measured weight, for memory that its values have got outside their loaders.
//!
//! The surcharge is 0 until a dropped entry has freed more than it weighed. It rises only by growth of the heap that no
//! account explains, and then follows what evicted entries free.

use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicIsize, AtomicU32, AtomicUsize};

/// About this many of a cache's entries are weighed as they go, for each time that all are replaced.
const SAMPLES: usize = 64;
/// A sample counts for this multiple of the surcharge at most. An entry may be the last to share something large.
const OUTLIER: usize = 16;

/// The figures are estimates, so threads that race may lose an update.
#[derive(Default)]
pub(super) struct Surcharge {
    each: AtomicUsize,
    /// The address of the entry that is being dropped to see what it frees, and the excess over its weight.
    trial: AtomicUsize,
    verdict: AtomicUsize,
    /// The unexplained bytes: the least so far, at the last look, and at the last trial or the least since then.
    floor: AtomicIsize,
    last: AtomicIsize,
    tried_at: AtomicIsize,
    gradual: AtomicUsize,
    /// The rounds of trials in a row that have found nothing.
    failures: AtomicU32,
}

/// How the unexplained bytes have grown.
pub(super) struct Growth {
    pub(super) bytes: usize,
    /// The same, with only a part of each leap. What comes all at once does not come with the use of the cache.
    pub(super) gradual: usize,
    pub(super) since_trial: usize,
    pub(super) failures: u32,
}

impl Surcharge {
    #[inline]
    pub(super) fn each(&self) -> usize {
        self.each.load(Relaxed)
    }

    /// Whether the unexplained bytes are still those of the last look.
    #[inline]
    pub(super) fn has_seen(&self, unexplained: isize) -> bool {
        self.last.load(Relaxed) == unexplained
    }

    /// Counts growth from this level on.
    pub(super) fn start(&self, unexplained: isize) {
        [&self.floor, &self.last, &self.tried_at].into_iter().for_each(|level| level.store(unexplained, Relaxed));
    }

    /// Notes the unexplained bytes. Of their rise since the last look, `leap` at most counts as gradual.
    pub(super) fn look(&self, unexplained: isize, leap: usize) -> Growth {
        let above = |level: isize| unexplained.saturating_sub(level).max(0) as usize;
        let [bytes, since_trial] =
            [&self.floor, &self.tried_at].map(|least| above(least.fetch_min(unexplained, Relaxed)));
        let rise = above(self.last.swap(unexplained, Relaxed)).min(leap);
        let gradual = self.gradual.load(Relaxed).saturating_add(rise).min(bytes);
        self.gradual.store(gradual, Relaxed);
        Growth { bytes, gradual, since_trial, failures: self.failures.load(Relaxed) }
    }

    /// Names the entry whose drop is to be watched.
    pub(super) fn begin_trial(&self, address: usize) {
        self.verdict.store(0, Relaxed);
        self.trial.store(address, Relaxed);
    }

    /// What that entry has freed beyond its weight. It is 0 if the entry has not been dropped yet.
    pub(super) fn end_trial(&self) -> usize {
        self.trial.store(0, Relaxed);
        self.verdict.load(Relaxed)
    }

    /// Ends a round of trials, with a new surcharge if one has found more than the present one.
    pub(super) fn conclude(&self, each: Option<usize>) {
        self.tried_at.store(self.last.load(Relaxed), Relaxed);
        self.failures.store(if each.is_some() { 0 } else { self.failures.load(Relaxed).saturating_add(1) }, Relaxed);
        each.inspect(|&each| self.each.store(each, Relaxed));
    }

    /// Whether to watch the drop of a measured entry, in a cache that has about so many.
    #[inline]
    pub(super) fn wants(&self, address: usize, hash: u64, entries: impl FnOnce() -> usize) -> bool {
        self.trial.load(Relaxed) == address
            || self.each() != 0 && ((hash >> 8) as usize).is_multiple_of((entries() / SAMPLES).max(1))
    }

    /// Notes that a watched entry has freed `excess` beyond its weight.
    pub(super) fn note(&self, address: usize, excess: usize, entries: usize) {
        if self.trial.load(Relaxed) == address {
            return self.verdict.store(excess, Relaxed);
        }
        let (each, part) = (self.each(), entries.clamp(2, SAMPLES));
        self.each.store(each - each.div_ceil(part) + excess.min(each.saturating_mul(OUTLIER)) / part, Relaxed);
    }
}
