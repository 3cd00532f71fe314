//! Finding out that a cache's values own more than was measured: they have grown since, or another thread has built them.
//!
//! Such memory shows as growth of the heap that no account explains. If that growth would take the cache past its bound, the
//! cache drops an entry in a *trial*, and sees what that frees. `surcharge` says what it makes of that.

use std::hash::{BuildHasher, RandomState};
use std::sync::atomic::Ordering::{Acquire, Relaxed, Release};
use std::time::Instant;

use super::flags::MEASURED;
use super::pages::is_evictable;
use super::raw::RawCache;
use super::removal::RemovalCause;
use super::shard::ShardWriter;
use crate::sga::lockfree::{Link, Pins};
use crate::sync::Hold;
use crate::units::MIB;
use crate::{budget, pressure};

/// Growth leads to trials when it is this part of the cache's bound, within these limits. Half as much moves a surcharge.
const STEP_PART: usize = 16;
const STEPS: [usize; 2] = [2 * MIB, 64 * MIB];
/// Growth counts as gradual up to this part of the bound at a time.
const LEAP_PART: usize = 4;
/// After a round that has found nothing, the next needs this many halves as much growth: in a cache that has a surcharge,
/// and in one whose weights have been true so far.
const PATIENCE: [usize; 2] = [3, 6];
/// A cache that has a surcharge tries up to this part of its entries in a round, since a few may hide most. Once it has seen
/// [`SAMPLES_ENOUGH`] go, it tries two.
const TRIES_PART: usize = 16;
const SAMPLES_ENOUGH: usize = 4096;
/// The most corrections that follow each other at once.
const ROUNDS_MAX: usize = 16;

/// Who looks at the weights.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Occasion {
    /// It must not wait, and so leaves a trial to the background thread.
    Hit,
    Load,
    /// The cache has to give up entries in any case.
    Eviction,
}

/// What the evidence calls for.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Remedy {
    Surcharge(usize),
    Trials,
    Audit,
}

impl RawCache {
    /// Corrects the weights if the heap has changed in a way that they may be the cause of.
    #[inline]
    pub(super) fn check_weights(&self, occasion: Occasion) {
        if self.may_hide_memory {
            let unexplained = budget::unexplained();
            if self.charges.surcharge.has_news(unexplained) || occasion == Occasion::Eviction {
                self.judge_weights(unexplained, occasion);
            }
        }
    }

    fn judge_weights(&self, unexplained: isize, occasion: Occasion) {
        if self.remedy(unexplained, self.charges.entries(), occasion).is_none() {
            return;
        }
        if occasion != Occasion::Hit && !Hold::any() {
            return self.correct_weights(occasion);
        }
        if !self.trial_is_due.swap(true, Relaxed) {
            let cache = self.this.clone();
            pressure::schedule(Instant::now(), move || {
                if let Some(cache) = cache.upgrade() {
                    cache.trial_is_due.store(false, Relaxed);
                    cache.correct_weights(Occasion::Load);
                }
            });
        }
    }

    /// Notes the unexplained bytes, and says what should be done in a cache that has so many measured `entries`.
    fn remedy(&self, unexplained: isize, entries: usize, occasion: Occasion) -> Option<Remedy> {
        let (bound, each) = (self.max_size().min(self.pool.budget()), self.charges.surcharge.each());
        let (step, evidence) =
            ((bound / STEP_PART).clamp(STEPS[0], STEPS[1]), &mut *self.charges.surcharge.evidence.lock());
        evidence.look(unexplained, bound.max(STEPS[0]) / LEAP_PART);
        let next = evidence.next_surcharge(each, entries);
        if next.abs_diff(each).saturating_mul(entries) >= step / 2 || each == 0 && next != 0 {
            return Some(Remedy::Surcharge(next));
        }
        if evidence.growth() <= -(step as isize) || each == 0 {
            evidence.lower_floor();
        }
        let patience = PATIENCE[usize::from(each == 0)];
        // Once a round takes only two entries, waiting longer would save little.
        let is_cheap = each != 0 && evidence.samples >= SAMPLES_ENOUGH;
        let wait = (0..evidence.failures.min(if is_cheap { 0 } else { 64 }))
            .fold(step, |wait, _| (wait / 2).saturating_mul(patience));
        let is_tight =
            occasion == Occasion::Eviction || self.charges.granted().saturating_add(evidence.gradual) > self.max_size();
        if is_tight && evidence.gradual >= step && evidence.since_trials() >= wait {
            return Some(Remedy::Trials);
        }
        evidence.audit_is_due(entries).then_some(Remedy::Audit)
    }

    #[cold]
    fn correct_weights(&self, occasion: Occasion) {
        struct Turn<'a>(&'a RawCache);
        impl Drop for Turn<'_> {
            fn drop(&mut self) {
                self.0.is_on_trial.store(false, Release);
            }
        }
        if self.is_on_trial.swap(true, Acquire) {
            return;
        }
        let (_turn, surcharge, mut unexplained) = (Turn(self), &self.charges.surcharge, budget::unexplained());
        for _ in 0..ROUNDS_MAX {
            let entries = self.sum(|writer| writer.state.measured);
            match self.remedy(unexplained, entries, occasion) {
                None => return,
                Some(Remedy::Trials) => self.hold_trials(entries),
                Some(Remedy::Audit) => {
                    let hidden = self.try_one(false);
                    surcharge.evidence.lock().end_audit(hidden, surcharge.each());
                }
                Some(Remedy::Surcharge(each)) => {
                    surcharge.set_each(each);
                    (0..self.shards.len()).for_each(|shard| _ = self.write(shard, |writer| writer.take_surcharge()));
                    self.fit(0, 0);
                    self.collect();
                    unexplained = budget::unexplained_now();
                }
            }
        }
    }

    /// Drops entries until one has hidden clearly more than any before it, which lets the surcharge rise.
    fn hold_trials(&self, entries: usize) {
        let evidence = &self.charges.surcharge.evidence;
        let (peak, failures, samples) = {
            let evidence = evidence.lock();
            (evidence.peak as usize, evidence.failures as usize, evidence.samples)
        };
        let tries = match self.charges.surcharge.each() {
            0 => (failures + 1).min(2),
            _ => (entries / TRIES_PART).min(SAMPLES_ENOUGH.saturating_sub(samples)).max(2),
        };
        // The newest entry has the second turn, since new values may differ from the rest.
        let found = (0..tries).any(|turn| self.try_one(turn == 1).is_some_and(|hidden| hidden > peak + peak / 2));
        evidence.lock().end_trials(found);
    }

    /// Evicts the newest entry or any, and returns what it has hidden if that could be seen.
    fn try_one(&self, newest: bool) -> Option<usize> {
        let lot = RandomState::new().hash_one(0);
        self.charges.surcharge.try_out(|name| {
            let take = |writer: &mut ShardWriter<'_>| {
                let link = writer.choose_for_trial(lot as u32, newest)?;
                name(link.0.addr().get());
                writer.collect = true;
                // SAFETY: it is on a list of this shard.
                unsafe { writer.remove(link, RemovalCause::Evicted) };
                Some(())
            };
            (0..self.shards.len()).find_map(|turn| self.write(self.shard_number((lot >> 32) + turn as u64), take).0);
        })
    }
}

impl ShardWriter<'_> {
    /// Withdraws a measured entry that may be evicted: the newest if `new` is set, or else one whose hash is near `lot`.
    fn choose_for_trial(&mut self, lot: u32, new: bool) -> Option<Link> {
        const BUCKETS: usize = 8;
        let (mut pins, mut chosen, newest) = (Pins::unfenced(), None, self.state.clock.newest().filter(|_| new));
        let lap = &mut self.state.clock.lap;
        // Only a value that has been used can have grown, so the first sign of hidden memory is sought among those.
        for must_be_hot in [self.state.surcharge == 0 && !new, false] {
            let mut consider = |link: Link| {
                // SAFETY: a node of the index is not disposed of before the lock is released.
                let node = unsafe { link.node() };
                let may_go = is_evictable(node.list()) && node.flags.load(Relaxed) & MEASURED != 0;
                let suits = may_go && (node.is_hot() || !must_be_hot);
                chosen = chosen.or_else(|| (suits && lap.withdraw(node, &mut pins)).then_some(link));
            };
            newest.into_iter().for_each(&mut consider);
            // SAFETY: this is the writer.
            [lot, 0].into_iter().for_each(|from| _ = unsafe { self.index.in_range(from, BUCKETS, &mut consider) });
        }
        chosen
    }
}
