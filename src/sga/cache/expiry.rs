//! Removing the entries whose time is over, also while nobody calls the cache.
//!
//! Each shard files its timed entries by when they would end without another hit. A hit does not touch the file. So an entry
//! may still be alive when its turn comes, and is then filed again.

use std::sync::atomic::Ordering::{AcqRel, Acquire, Relaxed};

use super::raw::RawCache;
use super::removal::RemovalCause;
use super::shard::ShardWriter;
use super::times::{self, NEVER, Nanos, Times};
use crate::heap::bookkeeping;
use crate::pressure;
use crate::sga::lockfree::Link;

/// Sweeps come at multiples of this time, so that each has more to do.
const TICK: Nanos = 20_000_000;
/// The next sweep is never further off than this, since its errand outlasts a cache that is dropped.
const PAUSE_MAX: Nanos = 10_000_000_000;
/// The entries that are looked at under one hold of a lock.
const STEP: usize = 256;
/// The steps for each shard after which the background thread gives its other work a turn.
const STEPS_IN_A_ROW: usize = 16;

impl RawCache {
    /// Sees to it that a sweep comes soon after `time`. An entry that ends then has been filed just now.
    pub(super) fn sweep_after(&self, time: Nanos) {
        if time == NEVER || self.next_sweep.load(Acquire) <= time.saturating_add(TICK) {
            return;
        }
        let now = times::now();
        let due = if time <= now { now } else { time.min(now + PAUSE_MAX).next_multiple_of(TICK) };
        if self.next_sweep.fetch_min(due, AcqRel) > due {
            let cache = self.this.clone();
            pressure::schedule(times::instant(due), move || {
                // An earlier sweep may have taken this one's place.
                cache.upgrade().filter(|cache| cache.takes_turn(due)).inspect(|cache| _ = cache.expire(STEPS_IN_A_ROW));
            });
        }
    }

    /// Whoever files an entry after the sweep has passed its shard finds that no other is planned.
    fn takes_turn(&self, due: Nanos) -> bool {
        self.next_sweep.compare_exchange(due, NEVER, AcqRel, Acquire).is_ok()
    }

    /// Removes expired entries, in `steps` for each shard at most, and plans the next sweep. Returns their weight.
    pub(super) fn expire(&self, steps: usize) -> usize {
        /// A listener or a `Drop` that panics must not end the sweeps.
        struct NextSweep<'a>(&'a RawCache, Nanos);
        impl Drop for NextSweep<'_> {
            fn drop(&mut self) {
                self.0.sweep_after(if std::thread::panicking() { 0 } else { self.1 });
            }
        }
        let (now, mut next, mut freed) = (times::now(), NextSweep(self, NEVER), 0);
        for shard in 0..self.shards.len() {
            let mut first = 0;
            for _ in 0..steps {
                let step = |writer: &mut ShardWriter<'_>| (writer.expire(now), writer.first_filed());
                let ((weight, later), _) = self.write(shard, step);
                (freed, first) = (freed + weight, later);
                pressure::note_progress();
                if first > now {
                    break;
                }
            }
            next.1 = next.1.min(first);
        }
        freed
    }

    /// Removes all expired entries, if a sweep is due. Returns their weight.
    #[inline]
    pub(super) fn expire_if_due(&self) -> usize {
        match self.next_sweep.load(Relaxed) {
            due if due != NEVER && due <= times::now() + 2 * TICK => self.expire(usize::MAX),
            _ => 0,
        }
    }
}

impl ShardWriter<'_> {
    /// Files an entry by its end.
    pub(super) fn file(&mut self, link: Link, times: &Times) {
        times.filed.store(times.ends(), Relaxed);
        bookkeeping(|| self.state.timed.insert((times.filed.load(Relaxed), link)));
    }

    pub(super) fn unfile(&mut self, link: Link, times: &Times) {
        self.state.timed.remove(&(times.filed.load(Relaxed), link));
    }

    fn first_filed(&self) -> Nanos {
        self.state.timed.first().map_or(NEVER, |(time, _)| *time)
    }

    /// Looks at up to [`STEP`] entries that were to end by `now`, and returns the weight of those that did.
    pub(super) fn expire(&mut self, now: Nanos) -> usize {
        let before = self.held();
        for _ in 0..STEP {
            let Some(&(_, link)) = self.state.timed.first().filter(|(time, _)| *time <= now) else { break };
            // SAFETY: an entry is filed only while it is on a list of this shard.
            unsafe {
                match Times::of(link).filter(|times| times.ends() > now) {
                    Some(times) => {
                        self.unfile(link, times);
                        self.file(link, times);
                    }
                    None => self.remove(link, RemovalCause::Expired),
                }
            }
        }
        self.collect |= self.held() < before;
        before - self.held()
    }
}
