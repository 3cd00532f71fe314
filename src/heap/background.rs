//! The process's one background thread: when it starts, what wakes it, and its loop.
//!
//! It runs the idle sweep, and gives a turn to whatever the `pressure` module has to do. It starts when there is
//! first work for it, and sleeps until it is roused. Without it, the threads that free run the idle sweep.

use std::sync::atomic::Ordering::{AcqRel, Acquire, Relaxed, Release};
use std::sync::atomic::{AtomicBool, AtomicU32};
use std::time::Instant;

use super::idle::{IdleClock, WORK};
use super::thread::Event;
use super::{idle, upcalls};
use crate::budget::{self};
use crate::{os, reservoir};

/// Less dirty memory than this is not worth starting a thread for, or waking one.
const WORTH_STARTING: usize = 4 << 20;
const WORTH_WAKING: usize = 256 << 10;

static ENABLED: AtomicBool = AtomicBool::new(true);
static RUNNING: AtomicBool = AtomicBool::new(false);
/// Changes whenever the thread should look up.
static SIGNAL: AtomicU32 = AtomicU32::new(0);

pub(crate) fn set_background(enabled: bool) {
    ENABLED.store(enabled && !cfg!(granule_loom), Relaxed);
    rouse_background();
}

/// A forked child has no background thread.
pub(super) fn forget_thread() {
    RUNNING.store(false, Relaxed);
    WORK.store(false, Relaxed);
}

pub(crate) fn rouse_background() {
    SIGNAL.fetch_add(1, Release);
    if RUNNING.load(Relaxed) {
        os::rouse(&SIGNAL);
    }
}

/// Whether the thread runs, after starting it if that is allowed here.
pub(crate) fn ensure_background(may_allocate: bool) -> bool {
    if !ENABLED.load(Relaxed) || cfg!(granule_loom) {
        return false;
    }
    if (may_allocate || os::SPAWNS_WITHOUT_ALLOCATING) && !RUNNING.swap(true, AcqRel) && !os::spawn(run) {
        RUNNING.store(false, Relaxed);
    }
    RUNNING.load(Relaxed)
}

/// Called after an extent was freed, with no lock held.
#[inline]
pub(super) fn note_free() {
    if !WORK.load(Relaxed) && reservoir::dirty() >= if RUNNING.load(Relaxed) { WORTH_WAKING } else { WORTH_STARTING } {
        note_work();
    }
}

/// Called after a thread has freed more than the caches hold. What they do hold may pin many pages.
#[inline]
pub(super) fn note_many_frees() {
    if !WORK.load(Relaxed) && budget::process().total() + reservoir::dirty() >= 2 * WORTH_STARTING {
        note_work();
    }
}

/// Called when a thread takes up its bins after a sweep, so that they are swept again.
pub(crate) fn note_activity() {
    if !WORK.load(Relaxed) && RUNNING.load(Relaxed) {
        WORK.store(true, Relaxed);
        rouse_background();
    }
}

#[cold]
fn note_work() {
    if ensure_background(false) {
        WORK.store(true, Relaxed);
        rouse_background();
    } else if !cfg!(granule_loom) {
        idle::tick_if_due();
    }
}

fn run() {
    let mut clock = IdleClock::new();
    while ENABLED.load(Relaxed) {
        let seen = SIGNAL.load(Acquire);
        let next = upcalls::background_turn().into_iter().chain(clock.advance()).min();
        os::rest(&SIGNAL, seen, next.map(|next| next.saturating_duration_since(Instant::now())));
    }
    forget_thread();
}

/// Called with what the slow path of a bin came across.
#[inline]
pub(super) fn note_event(event: Event) {
    match event {
        Event::None => {}
        Event::Reopened => note_activity(),
        Event::Overflowed => note_many_frees(),
    }
}

/// Whether the thread runs.
#[inline]
pub(crate) fn has_background() -> bool {
    ENABLED.load(Relaxed) && RUNNING.load(Relaxed)
}
