//! Waiting for the background thread, and telling whether it is stuck.
//!
//! It runs the `Drop` of a user's values, and that may need a lock which the waiting thread holds. So a waiter gives
//! up on a background thread that sleeps, or spins, and makes no progress. One that is only waiting for a core or for
//! the disk is not stuck, however long that takes.

use std::sync::atomic::Ordering::{Acquire, Relaxed};
use std::sync::atomic::{AtomicBool, AtomicU32};
use std::time::Duration;

use crate::heap::is_background;
use crate::os;
use crate::sync::Hold;

/// A waiter looks at the background thread this often. It counts its looks, and not the time, which also passes
/// while the whole process is stopped or throttled.
const LOOK_EVERY: Duration = Duration::from_millis(20);
/// The looks that may find it asleep in a value's `Drop`, which come to 100 ms.
const LOOKS_IN_A_DROP: u32 = 5;
/// The looks that may find it asleep elsewhere: in a store, or on a lock whose holder is short of CPU.
const LOOKS_ELSEWHERE: u32 = 50;
/// The CPU time that it may use without progress.
const SPIN_MAX: Duration = Duration::from_millis(500);

/// Changes whenever the background thread gets something done.
static PROGRESS: AtomicU32 = AtomicU32::new(1);
/// The value of [`PROGRESS`] at which a waiter last gave up. Nobody else waits until that has changed.
static STALLED: AtomicU32 = AtomicU32::new(0);
static IN_A_DROP: AtomicBool = AtomicBool::new(false);
/// The system's number for the background thread, or 0 until that has started.
static THREAD: AtomicU32 = AtomicU32::new(0);

/// The background thread calls this at the start of each turn. It returns whether this is that thread's first.
pub(super) fn begin_turn() -> bool {
    IN_A_DROP.store(false, Relaxed);
    note_progress();
    let thread = os::thread_id();
    THREAD.swap(thread, Relaxed) != thread
}

/// Tells the waiters that this thread is getting on, if it is the background thread.
#[inline]
pub(crate) fn note_progress() {
    if is_background() {
        PROGRESS.store(PROGRESS.load(Relaxed).wrapping_add(1), Relaxed);
    }
}

#[inline]
pub(super) fn note_dropping(dropping: bool) {
    if is_background() {
        IN_A_DROP.store(dropping, Relaxed);
    }
}

/// Whether this thread may wait for the background thread.
pub(super) fn may_wait() -> bool {
    !Hold::any() && may_wait_for_room()
}

/// The same for a thread that would be refused memory otherwise.
pub(super) fn may_wait_for_room() -> bool {
    !Hold::any_lock() && !is_background() && PROGRESS.load(Relaxed) != STALLED.load(Relaxed)
}

/// Sleeps until the background thread changes `word` from `value`. False if that thread is stuck, or gone.
pub(super) fn wait_while(word: &AtomicU32, value: u32, runs: impl Fn() -> bool) -> bool {
    let (mut progress, mut asleep, mut cpu) = (PROGRESS.load(Relaxed), 0, None);
    loop {
        os::wait_for_change(word, value, LOOK_EVERY);
        if word.load(Acquire) != value {
            return true;
        } else if !may_wait_for_room() || !runs() {
            return false;
        } else if progress != PROGRESS.load(Relaxed) {
            (progress, asleep, cpu) = (PROGRESS.load(Relaxed), 0, None);
            continue;
        }
        let activity = os::activity(THREAD.load(Relaxed));
        asleep += u32::from(activity.is_none_or(|activity| activity.sleeps));
        let spins = activity.is_some_and(|now| now.cpu.saturating_sub(*cpu.get_or_insert(now.cpu)) >= SPIN_MAX);
        if spins || asleep >= if IN_A_DROP.load(Relaxed) { LOOKS_IN_A_DROP } else { LOOKS_ELSEWHERE } {
            STALLED.store(progress, Relaxed);
            return false;
        }
    }
}
