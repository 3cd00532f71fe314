//! What a cache adds to each measured weight, for memory that its values have got outside their loaders.
//!
//! That memory is *hidden*: the heap shows it only as bytes that no account explains. The surcharge is such that it explains
//! their growth. But the rest of the program grows too, so it stays within what dropped entries have really freed: no less
//! than their mean, and no more than the most that one has freed lately. It is 0 until one has freed more than it weighed.

use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::Relaxed;

use crate::sync::Lock;

/// The mean is over about this part of the cache's entries, and over at least [`MEAN_OF`] of them.
const MEAN_PART: usize = 4;
const MEAN_OF: usize = 8;
/// The greatest sample fades over as many as the cache has entries, and over at least this many.
const PEAK_OF: usize = 256;
/// A cache without a surcharge watches one in this many of the entries that it drops anyway.
const SPOT_CHECK: u64 = 8;
/// A cache gets a surcharge only if an entry frees this part more than it weighs.
const MARGIN_PART: usize = 8;
/// While the surcharge exceeds the mean by [`DOUBT_PART`], or audits have lowered it by that much, one eviction in this many, or in [`AUDIT_PART`] of a small
/// cache's entries, is an *audit*: it takes any entry, since those that stay may hide more than those that go.
const AUDIT_EVERY: usize = 32;
const AUDIT_PART: usize = 8;
const DOUBT_PART: usize = 4;
/// An audit has this part of its full effect, since one entry says little.
const DAMPING: isize = 4;

pub(super) struct Surcharge {
    each: AtomicUsize,
    /// The address of the entry that is being dropped to see what it frees.
    trial: AtomicUsize,
    /// The unexplained bytes at the last look, or [`DUE`] if an audit is.
    seen: AtomicUsize,
    pub(super) evidence: Lock<Evidence>,
}

const DUE: usize = usize::MAX / 2;

#[derive(Default)]
pub(super) struct Evidence {
    /// The unexplained bytes that are not taken to be the cache's, those at the last look, and those at the last round of
    /// trials or the least since then.
    floor: isize,
    last: isize,
    tried_at: isize,
    /// The growth above the floor, with only a part of each leap. What comes all at once does not come with the cache's use.
    pub(super) gradual: usize,
    /// The rounds of trials in a row that have found nothing new.
    pub(super) failures: u32,
    /// What the dropped entries have hidden, and how many there were in all and since the last audit.
    mean: f64,
    pub(super) peak: f64,
    pub(super) samples: usize,
    unaudited: usize,
    /// By how much audits have raised the floor.
    written_off: usize,
    /// What the entry of the last trial has hidden, once it is dropped.
    verdict: Option<usize>,
}

impl Surcharge {
    pub(super) fn new() -> Self {
        let (each, trial, seen) = Default::default();
        Self { each, trial, seen, evidence: Lock::new(Evidence::default()) }
    }

    #[inline]
    pub(super) fn each(&self) -> usize {
        self.each.load(Relaxed)
    }

    pub(super) fn set_each(&self, each: usize) {
        self.each.store(each, Relaxed);
    }

    /// Whether a look at the evidence may lead to something. It says so once for each change.
    #[inline]
    pub(super) fn has_news(&self, unexplained: isize) -> bool {
        self.seen.load(Relaxed) != unexplained as usize
            && self.seen.swap(unexplained as usize, Relaxed) != unexplained as usize
    }

    /// Runs `drop`, which should drop the entry that it names, and returns what that has hidden.
    pub(super) fn try_out(&self, drop: impl FnOnce(&dyn Fn(usize))) -> Option<usize> {
        self.evidence.lock().verdict = None;
        drop(&|address| self.trial.store(address, Relaxed));
        self.trial.store(0, Relaxed);
        self.evidence.lock().verdict.take()
    }

    /// Whether to watch the drop of a measured entry.
    #[inline]
    pub(super) fn wants(&self, address: usize, hash: u64) -> bool {
        self.each() != 0 || (hash >> u8::BITS).is_multiple_of(SPOT_CHECK) || self.trial.load(Relaxed) == address
    }

    /// Notes what a watched entry of `weight` has freed, in a cache that has about so many `entries`.
    pub(super) fn note(&self, address: usize, (weight, freed): (usize, usize), entries: usize) {
        let margin = if self.each() == 0 { weight / MARGIN_PART } else { 0 };
        let hidden = Some(freed.saturating_sub(weight)).filter(|&hidden| hidden > margin).unwrap_or(0);
        let evidence = &mut *self.evidence.lock();
        evidence.peak = (evidence.peak * (1.0 - 1.0 / entries.max(PEAK_OF) as f64)).max(hidden as f64);
        evidence.samples = evidence.samples.saturating_add(1);
        if self.trial.load(Relaxed) == address {
            evidence.verdict = Some(hidden);
            return;
        }
        evidence.mean += (hidden as f64 - evidence.mean) / (entries / MEAN_PART).max(MEAN_OF) as f64;
        let (each, mean) = (self.each(), evidence.mean as usize);
        if each > mean + mean / DOUBT_PART || evidence.written_off / entries.max(1) > each / DOUBT_PART {
            evidence.unaudited += 1;
            if evidence.audit_is_due(entries) {
                self.seen.store(DUE, Relaxed);
            }
        }
    }
}

impl Evidence {
    /// Counts growth from this level on.
    pub(super) fn start(&mut self, unexplained: isize) {
        (self.floor, self.last, self.tried_at) = (unexplained, unexplained, unexplained);
    }

    /// Notes the unexplained bytes. Of their rise since the last look, `leap` at most counts as gradual.
    pub(super) fn look(&mut self, unexplained: isize, leap: usize) {
        let change = unexplained.saturating_sub(std::mem::replace(&mut self.last, unexplained));
        let gradual = self.gradual.saturating_add_signed(change.min(leap.min(isize::MAX as usize) as isize));
        (self.gradual, self.tried_at) = (gradual.min(self.growth().max(0) as usize), self.tried_at.min(unexplained));
    }

    /// By how much the surcharge is too low, if the rest of the program has not changed.
    pub(super) fn growth(&self) -> isize {
        self.last.saturating_sub(self.floor)
    }

    pub(super) fn since_trials(&self) -> usize {
        self.last.abs_diff(self.tried_at)
    }

    /// The surcharge that should follow `each`, for so many entries.
    pub(super) fn next_surcharge(&self, each: usize, entries: usize) -> usize {
        let change = self.growth().min(self.gradual as isize) / entries.max(1) as isize;
        each.saturating_add_signed(change).max(self.mean as usize).min(self.peak as usize)
    }

    /// Takes it that the rest of the program has shrunk, if the surcharge cannot fall any further.
    pub(super) fn lower_floor(&mut self) {
        self.floor = self.floor.min(self.last);
    }

    pub(super) fn end_trials(&mut self, found: bool) {
        (self.tried_at, self.failures) = (self.last, if found { 0 } else { self.failures.saturating_add(1) });
    }

    pub(super) fn audit_is_due(&self, entries: usize) -> bool {
        self.unaudited >= (entries / AUDIT_PART).clamp(1, AUDIT_EVERY)
    }

    /// Lets an audited entry stand for the evictions since the last audit. What they have hidden less than `each` was the
    /// rest of the program's.
    pub(super) fn end_audit(&mut self, hidden: Option<usize>, each: usize) {
        let count = std::mem::take(&mut self.unaudited).min(AUDIT_EVERY) as isize;
        let excess = hidden.map_or(0, |hidden| (each as isize - hidden as isize).saturating_mul(count) / DAMPING);
        // An entry that hides much makes up for the audits that have missed such ones, and for no more.
        let given = excess.max(-(self.written_off as isize));
        self.written_off = self.written_off.saturating_add_signed(given);
        self.floor = self.floor.saturating_add(given);
        self.gradual = self.gradual.saturating_add(given.min(0).unsigned_abs());
    }
}
