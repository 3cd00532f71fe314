//! Following the kernel's figure. What it has beyond the heap comes off the room that the process's accounts get.
//!
//! The kernel gives no warning when C's `malloc` or a stack grows, so the background thread has to look. It looks only
//! while something could give memory back, and the more often the nearer the process is to its target.

use std::sync::atomic::Ordering::{Relaxed, SeqCst};
use std::sync::atomic::{AtomicBool, AtomicUsize};
use std::time::{Duration, Instant};

use super::fork_lock::fork_lock;
use super::{ceiling, donors, errands, rounds};
use crate::budget::{self, alert};
use crate::units::MIB;
use crate::{config, os, reservoir};

/// The next look comes before memory that grows at this many bytes a second could pass the target by two margins.
const GROWTH_FEARED: f64 = (512 * MIB) as f64;
const PAUSE_MIN: Duration = Duration::from_millis(10);
const PAUSE_MAX: Duration = Duration::from_secs(1);
/// A fall that the kernel's figure does not show is believed over about this time.
const DOUBT: Duration = Duration::from_secs(4);
/// After a round that could free nothing more, the next one that no growth calls for comes after this many times as
/// long as the vain search took, or after [`RETRY_MAX`].
const RETRY_TIMES: u32 = 200;
const RETRY_MAX: Duration = Duration::from_secs(30);

/// Whether a look is scheduled.
static FOLLOWING: AtomicBool = AtomicBool::new(false);
/// The number of the look that was scheduled last. An earlier one does nothing.
static LOOKS: AtomicUsize = AtomicUsize::new(0);

/// The figures of one moment.
#[derive(Clone, Copy)]
struct Reading {
    at: Instant,
    /// What the kernel counts against the target.
    kernel: usize,
    /// The heap's memory that may be resident.
    heap: usize,
}

fork_lock! {
    fn last_reading() -> Option<Reading> = None;
}

/// What the rest of the container holds, as far as that counts against the target. `own` is this process's part.
///
/// A target that is lower than the container's default leaves room for the others, and that much of them is free.
fn held_by_neighbours(own: usize) -> usize {
    let Some(group) = os::held_by_group() else { return 0 };
    let left_for_them = config::container_target(group.limit).saturating_sub(budget::process().target());
    group.held.saturating_sub(own).saturating_sub(left_for_them)
}

impl Reading {
    fn take() -> Option<Self> {
        let (before, own) = (reservoir::held(), os::held_by_process()?);
        Some(Self {
            at: Instant::now(),
            kernel: own.saturating_add(held_by_neighbours(own)),
            heap: before.max(reservoir::held()),
        })
    }

    /// A lower bound on what is held outside the heap. It is too low by the heap's memory that was never written.
    fn beyond(self) -> usize {
        self.kernel.saturating_sub(self.heap)
    }

    /// The estimate of what is held outside the heap, given the last reading and the estimate of then.
    fn estimate(self, last: Self, before: usize, margin: usize) -> usize {
        if self.beyond() >= before {
            // A large block that is on its way back to the system has left the heap's figure, and not yet the
            // kernel's. So a leap counts in full only when two readings show it.
            return self.beyond().min(last.beyond().max(before.saturating_add(2 * margin)));
        }
        // A new block hides as much memory outside the heap until it is written. So the estimate falls at once only
        // by what the kernel's figure has lost beyond the heap's own losses.
        let seen = last.kernel.saturating_sub(self.kernel).saturating_sub(last.heap.saturating_sub(self.heap));
        let believed = (before - self.beyond()) as f64 * (self.at - last.at).div_duration_f64(DOUBT);
        before.saturating_sub(seen.max(believed.ceil() as usize)).max(self.beyond())
    }
}

/// Reads the kernel's figure, unless that was done a moment ago.
pub(crate) fn look() {
    if cfg!(granule_loom) || last_reading().is_some_and(|last| last.at.elapsed() < PAUSE_MIN / 2) {
        return;
    }
    ceiling::expire();
    let (reading, mut last) = (Reading::take(), last_reading());
    if let Some(reading) = reading.filter(|reading| last.is_none_or(|last| last.at < reading.at)) {
        let (before, margin) = (budget::unaccounted(), budget::process().margin());
        let last = last.replace(reading).filter(|last| reading.at - last.at < DOUBT);
        alert::set_unaccounted(last.map_or(reading.beyond(), |last| reading.estimate(last, before, margin)));
    }
}

/// Has the background thread keep looking, because the caller now has memory that it could give back.
#[inline]
pub(crate) fn follow_kernel() {
    if !FOLLOWING.load(Relaxed) && !FOLLOWING.swap(true, SeqCst) {
        schedule_look(Duration::ZERO);
    }
}

/// Replaces the look that is scheduled, in case it was lost.
pub(super) fn follow_again() {
    if LOOKS.load(Relaxed) != 0 {
        schedule_look(Duration::ZERO);
    }
}

fn schedule_look(pause: Duration) {
    let number = LOOKS.fetch_add(1, Relaxed).wrapping_add(1);
    errands::schedule(Instant::now() + pause, move || {
        if LOOKS.load(Relaxed) == number {
            poll();
        }
    });
}

/// A forked child runs this even if it uses no cache, so it waits for no lock that another thread may have left held.
fn poll() {
    look();
    let process = budget::process();
    let is_rested = |(ended, took): (Instant, Duration)| ended.elapsed() >= (took * RETRY_TIMES).min(RETRY_MAX);
    if process.total() > process.wake_line() && (process.is_alert() || rounds::last_in_vain().is_none_or(is_rested)) {
        rounds::ask();
    }
    reservoir::make_room();
    // A caller of `follow_kernel` either sees this store, or has its memory counted below.
    FOLLOWING.store(false, SeqCst);
    if donors::any_has_stock() && !FOLLOWING.swap(true, SeqCst) {
        let room = process.allowed().saturating_add(2 * process.margin()).saturating_sub(process.total());
        let pause = Duration::from_secs_f64((room as f64 / GROWTH_FEARED).min(PAUSE_MAX.as_secs_f64()));
        schedule_look(pause.max(PAUSE_MIN));
    }
}

#[cfg(all(test, not(granule_loom)))]
mod tests {
    use super::*;

    /// The estimates after each of some readings in MiB, which come 10 ms apart.
    fn estimates<const N: usize>(readings: [(usize, usize); N]) -> [usize; N] {
        let (start, mut number, mut last, mut estimate) = (Instant::now(), 0, None, 0);
        readings.map(|(kernel, heap)| {
            number += 1;
            let reading = Reading { at: start + number * PAUSE_MIN, kernel: kernel * MIB, heap: heap * MIB };
            estimate = reading.estimate(last.replace(reading).unwrap_or(reading), estimate, 4 * MIB);
            estimate.div_ceil(MIB)
        })
    }

    #[test]
    fn a_block_that_is_not_written_yet_hides_nothing() {
        assert_eq!(estimates([(200, 100), (200, 190), (290, 190)]), [100, 100, 100]);
    }

    #[test]
    fn a_fall_outside_the_heap_counts_at_once_and_a_leap_when_it_is_seen_twice() {
        assert_eq!(estimates([(200, 100), (120, 100), (220, 100), (220, 100)]), [100, 20, 28, 120]);
        assert_eq!(estimates([(500, 500), (500, 100), (100, 100)]), [0, 8, 0]);
    }
}
