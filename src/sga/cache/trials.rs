//! Finding out that a cache's values own more than was measured: they have grown since, or another thread has built them.
//!
//! Such memory shows as growth of the heap that no account explains. If that growth would take the cache past its bound, the
//! cache drops an entry, and sees what that frees.

use std::sync::atomic::Ordering::{Acquire, Relaxed, Release};
use std::time::Instant;

use super::flags::MEASURED;
use super::pages::is_evictable;
use super::raw::RawCache;
use super::removal::RemovalCause;
use super::shard::ShardWriter;
use super::surcharge::Growth;
use crate::sga::lockfree::{Link, Pins};
use crate::sync::Hold;
use crate::units::MIB;
use crate::{budget, pressure};

/// Growth leads to a trial when it is this part of the cache's bound, within these limits.
const STEP_PART: usize = 16;
const STEPS: [usize; 2] = [2 * MIB, 64 * MIB];
/// Each round that finds nothing makes the next step longer by this part.
const PATIENCE_PART: usize = 4;
/// Growth counts as gradual up to this part of the bound at a time.
const LEAP_PART: usize = 4;
/// A round drops one entry more than the round before it, up to this many and to [`TRIES_PART`] of the cache.
const TRIES_MAX: usize = 16;
const TRIES_PART: usize = 32;
/// The most rounds that follow each other at once.
const ROUNDS_MAX: usize = 16;
/// An entry has owned more if it frees this part more than it counts for.
const MARGIN_PART: usize = 8;

/// Who looks at the weights.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Occasion {
    /// It must not wait, and so leaves a trial to the background thread.
    Hit,
    Load,
    /// The cache has to give up entries in any case.
    Eviction,
}

impl RawCache {
    /// Corrects the weights if the heap has grown in a way that they may be the cause of.
    #[inline]
    pub(super) fn check_weights(&self, occasion: Occasion) {
        if self.may_hide_memory {
            let unexplained = budget::unexplained();
            if occasion == Occasion::Eviction || !self.charges.surcharge.has_seen(unexplained) {
                self.judge_growth(unexplained, occasion);
            }
        }
    }

    fn bound(&self) -> usize {
        self.max_size().min(self.pool.budget())
    }

    /// The least growth that is worth a trial.
    fn least_growth(&self) -> usize {
        (self.bound() / STEP_PART).clamp(STEPS[0], STEPS[1])
    }

    fn look(&self, unexplained: isize) -> Growth {
        self.charges.surcharge.look(unexplained, (self.bound() / LEAP_PART).max(STEPS[0] / LEAP_PART))
    }

    fn judge_growth(&self, unexplained: isize, occasion: Occasion) {
        let (growth, least) = (self.look(unexplained), self.least_growth());
        let step = (0..growth.failures.min(32)).fold(least, |step, _| step.saturating_add(step / PATIENCE_PART));
        let is_tight =
            self.charges.granted().saturating_add(growth.gradual) > self.max_size() || occasion == Occasion::Eviction;
        let is_suspect = self.charges.surcharge.each() != 0 || is_tight && growth.gradual >= least;
        if growth.since_trial < step || !is_suspect {
            return;
        }
        if occasion != Occasion::Hit && !Hold::any() {
            return self.hold_trials(growth);
        }
        if !self.trial_is_due.swap(true, Relaxed) {
            let cache = self.this.clone();
            pressure::schedule(Instant::now(), move || {
                if let Some(cache) = cache.upgrade() {
                    cache.trial_is_due.store(false, Relaxed);
                    cache.check_weights(Occasion::Eviction);
                }
            });
        }
    }

    #[cold]
    fn hold_trials(&self, mut growth: Growth) {
        struct Turn<'a>(&'a RawCache);
        impl Drop for Turn<'_> {
            fn drop(&mut self) {
                self.0.is_on_trial.store(false, Release);
            }
        }
        if self.is_on_trial.swap(true, Acquire) {
            return;
        }
        let (_turn, surcharge) = (Turn(self), &self.charges.surcharge);
        for _ in 0..ROUNDS_MAX {
            let (entries, each) = (self.sum(|writer| writer.state.measured), surcharge.each());
            let tries = growth.failures as usize + if each == 0 { 1 } else { 2 };
            let turns = 0..tries.min(entries.div_ceil(TRIES_PART)).min(TRIES_MAX) as u32;
            let found = turns.filter_map(|turn| self.try_one(growth.failures.wrapping_add(turn), each)).max();
            // The other entries may hide less than this one, and cannot hide more than the heap has grown by.
            surcharge.conclude(found.map(|excess| excess.min(each + growth.bytes / entries.max(1))));
            if found.is_none() {
                return;
            }
            (0..self.shards.len()).for_each(|shard| _ = self.write(shard, |writer| writer.take_surcharge()));
            self.fit(0, 0);
            self.collect();
            // They may also hide more, and then some growth is still unexplained.
            growth = self.look(budget::unexplained_now());
            if growth.bytes < self.least_growth() {
                return;
            }
        }
    }

    /// Evicts one entry, and returns what it has freed beyond its weight if that is clearly more than `each`. It takes
    /// any entry on even turns, and a new one on odd turns, since new values may differ from the rest.
    fn try_one(&self, turn: u32, each: usize) -> Option<usize> {
        let (lot, surcharge) = ((super::times::now() as u32).wrapping_mul(0x9e37_79b9), &self.charges.surcharge);
        let take = |writer: &mut ShardWriter<'_>| {
            let link = writer.choose_for_trial(lot, turn % 2 == 1)?;
            surcharge.begin_trial(link.0.addr().get());
            writer.collect = true;
            // SAFETY: it is on a list of this shard, and is not disposed of before the lock is released.
            unsafe {
                writer.remove(link, RemovalCause::Evicted);
                Some(link.node().weight())
            }
        };
        let mut shards = (0..self.shards.len()).map(|shard| (shard + (lot >> 8) as usize) % self.shards.len());
        let weight = shards.find_map(|shard| self.write(shard, take).0)?;
        Some(surcharge.end_trial()).filter(|&excess| excess > each + (weight + each) / MARGIN_PART)
    }
}

impl ShardWriter<'_> {
    /// Withdraws a measured entry that may be evicted: the newest if `new` is set, or else one whose hash is near `lot`.
    fn choose_for_trial(&mut self, lot: u32, new: bool) -> Option<Link> {
        const BUCKETS: usize = 8;
        let (mut pins, mut chosen, newest) = (Pins::unfenced(), None, self.state.clock.newest().filter(|_| new));
        let lap = &mut self.state.clock.lap;
        let mut consider = |link: Link| {
            // SAFETY: a node of the index is not disposed of before the lock is released.
            let node = unsafe { link.node() };
            let may_go = is_evictable(node.list()) && node.flags.load(Relaxed) & MEASURED != 0;
            chosen = chosen.or_else(|| (may_go && lap.withdraw(node, &mut pins)).then_some(link));
        };
        newest.into_iter().for_each(&mut consider);
        // SAFETY: this is the writer.
        [lot, 0].into_iter().for_each(|from| _ = unsafe { self.index.in_range(from, BUCKETS, &mut consider) });
        chosen
    }
}
