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
/// Growth that came in fewer pieces than this did not come with the use of the cache.
const RISES_MIN: u32 = 4;
/// A round drops one entry more than the round before it, up to this many and to [`TRIES_PART`] of the cache.
const TRIES_MAX: usize = 16;
const TRIES_PART: usize = 32;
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
                self.judge_growth(&self.charges.surcharge.look(unexplained), occasion);
            }
        }
    }

    fn judge_growth(&self, growth: &Growth, occasion: Occasion) {
        let step = (self.max_size().min(self.pool.budget()) / STEP_PART).clamp(STEPS[0], STEPS[1]);
        let step = (0..growth.failures.min(32)).fold(step, |step, _| step.saturating_add(step / PATIENCE_PART));
        let is_proven = self.charges.surcharge.each() != 0;
        let is_tight = self.charges.granted().saturating_add(growth.bytes) > self.max_size()
            || occasion == Occasion::Eviction
            || is_proven;
        if growth.since_trial < step || !is_tight || growth.rises < RISES_MIN && !is_proven {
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
                    cache.judge_growth(&cache.charges.surcharge.look(budget::unexplained()), Occasion::Eviction);
                }
            });
        }
    }

    #[cold]
    fn hold_trials(&self, growth: &Growth) {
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
        let (entries, each, failures) = (self.sum(|writer| writer.state.measured), surcharge.each(), growth.failures);
        let tries = (failures as usize + 1).min(entries.div_ceil(TRIES_PART)).min(TRIES_MAX);
        let found = (0..tries as u32).find_map(|turn| self.try_one(failures.wrapping_add(turn), each));
        // The other entries may hide less than this one, and cannot hide more than the heap has grown by.
        surcharge.conclude(found.map(|excess| excess.min(each + growth.bytes / entries.max(1))));
        if found.is_some() {
            (0..self.shards.len()).for_each(|shard| _ = self.write(shard, |writer| writer.take_surcharge()));
            self.fit(0, 0);
            self.collect();
            surcharge.restart(budget::unexplained_now());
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
