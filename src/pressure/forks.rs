//! Keeps a `fork` out of the background thread's work.
//!
//! That work takes the locks of caches and of other components, and a program cannot know when it runs. A child that was
//! forked in the middle of it would find such a lock held for good. So a `fork` waits for the end of the present step,
//! unless the background thread is [stuck](super::patience).

use std::cell::Cell;
use std::sync::atomic::AtomicU32;
use std::sync::atomic::Ordering::{Acquire, Relaxed, Release};

use super::patience;
use crate::heap::is_background;
use crate::os;
use crate::os::lock::RawLock;
use crate::sync::per_thread;

/// A thread holds this while it forks, and the background thread passes through it to start work.
static GATE: RawLock<()> = RawLock::new(());
/// [`AT_WORK`] or 0. Only a holder of the gate sets it.
static STATE: AtomicU32 = AtomicU32::new(0);
const AT_WORK: u32 = 1;

per_thread! {
    /// How many of this thread's calls of [`begin`] have had no [`end`].
    static DEPTH: Cell<u32> = Cell::new(0);
}

fn start_work() {
    let _gate = GATE.lock();
    STATE.store(AT_WORK, Relaxed);
}

fn stop_work() {
    STATE.store(0, Release);
    if GATE.try_lock().is_none() {
        os::wake(&STATE, 1);
    }
}

/// Runs the background thread's `work`, which must not unwind.
pub(super) fn keep_out_of<R>(work: impl FnOnce() -> R) -> R {
    start_work();
    let result = work();
    stop_work();
    result
}

/// Runs `work` on another of the crate's threads, with no `fork` in the middle of it.
pub(super) fn exclude<R>(work: impl FnOnce() -> R) -> R {
    let _gate = GATE.lock();
    work()
}

/// Lets a waiting `fork` happen. The background thread calls this between two steps, with no lock held.
pub(super) fn let_pass() {
    stop_work();
    start_work();
}

/// Every handler above the heap calls this before it takes its own lock, since any of them may be the first to run.
#[cfg_attr(granule_loom, expect(dead_code))]
pub(super) fn begin() {
    if DEPTH.with(|depth| depth.replace(depth.get() + 1)) == 0 {
        // SAFETY: taking the lock needs no earlier call.
        unsafe { GATE.hold_for_fork(true) };
        if STATE.load(Acquire) == AT_WORK && !is_background() {
            patience::wait_while(&STATE, AT_WORK, || true);
        }
    }
}

/// # Safety
/// Each call must follow one of [`begin`] on the same thread.
#[cfg_attr(granule_loom, expect(dead_code))]
pub(super) unsafe fn end(in_child: bool) {
    if DEPTH.with(|depth| depth.replace(depth.get() - 1)) == 1 {
        if in_child {
            STATE.store(0, Relaxed);
        }
        // SAFETY: the outermost `begin` took it.
        unsafe { GATE.hold_for_fork(false) };
    }
}
