//! The process's one background thread: when it starts, what wakes it, and its loop.
//!
//! It runs the idle sweep, looks at new huge blocks, and gives a turn to whatever the `pressure` module has to do. It
//! starts when there is first work for it, and sleeps until it is roused. Without it, the threads that free run the idle
//! sweep.

use std::cell::Cell;
use std::sync::atomic::Ordering::{Acquire, Relaxed, SeqCst};
use std::sync::atomic::{AtomicBool, AtomicU32};
use std::time::{Duration, Instant};

use super::idle::{IdleClock, WORK};
use super::thread::Event;
use super::watch::{IMMINENT, WatchClock};
use super::{idle, registry, upcalls};
use crate::budget::{self};
use crate::reservoir::overflow::WindowClock;
use crate::sync::per_thread;
use crate::{os, reservoir};

/// Less dirty memory than this is not worth starting a thread for, or waking one.
const WORTH_STARTING: usize = 4 << 20;
const WORTH_WAKING: usize = 256 << 10;

/// How long a successor sleeps between two looks at whether the thread before it has left.
const HANDOVER_PAUSE: Duration = Duration::from_millis(1);

static ENABLED: AtomicBool = AtomicBool::new(true);
/// Whoever sets this has the role of the background thread, or starts a thread for it.
static RUNNING: AtomicBool = AtomicBool::new(false);
/// Whether the thread was ever asked for. There may then be errands, so turning it on starts it.
static NEEDED: AtomicBool = AtomicBool::new(false);
/// Whether the process lost the thread to a `fork`.
static LOST: AtomicBool = AtomicBool::new(false);
/// Whether the thread has inherited a low priority, which only a privileged thread can undo. The next thread of normal
/// priority that needs it then starts a successor.
static DEMOTED: AtomicBool = AtomicBool::new(false);
/// Whether a successor waits for the role.
static SUCCEEDED: AtomicBool = AtomicBool::new(false);
/// Changes whenever the thread should look up.
static SIGNAL: AtomicU32 = AtomicU32::new(0);

pub(crate) fn set_background(enabled: bool) {
    ENABLED.store(enabled && !cfg!(granule_loom), SeqCst);
    if NEEDED.load(SeqCst) && ensure_background(true) {
        WORK.store(true, Relaxed);
    }
    rouse_background();
}

/// A forked child has no background thread. None starts here, because most children only go on to `exec`.
pub(super) fn forget_thread() {
    LOST.fetch_or(RUNNING.swap(false, Relaxed), Relaxed);
    [&WORK, &IMMINENT, &DEMOTED, &SUCCEEDED].into_iter().for_each(|flag| flag.store(false, Relaxed));
}

pub(crate) fn rouse_background() {
    SIGNAL.fetch_add(1, SeqCst);
    if RUNNING.load(SeqCst) {
        os::rouse(&SIGNAL);
    }
}

/// Whether the thread runs, after starting it if that is allowed here.
pub(crate) fn ensure_background(may_allocate: bool) -> bool {
    if !NEEDED.load(SeqCst) {
        NEEDED.store(true, SeqCst);
    }
    if !ENABLED.load(SeqCst) || cfg!(granule_loom) {
        return false;
    }
    if !may_allocate && !os::SPAWNS_WITHOUT_ALLOCATING {
        return RUNNING.load(SeqCst);
    }
    if RUNNING.load(SeqCst) || RUNNING.swap(true, SeqCst) {
        if DEMOTED.load(Relaxed) && !os::is_demoted() && DEMOTED.swap(false, Relaxed) && !spawn(succeed) {
            DEMOTED.store(true, Relaxed);
        }
        return true;
    }
    LOST.store(false, Relaxed);
    let started = spawn(run);
    if !started {
        RUNNING.store(false, SeqCst);
    }
    started
}

fn spawn(body: fn()) -> bool {
    os::keeping_errno(|| os::spawn(body))
}

/// Called after an extent was freed, with no lock held.
#[inline]
pub(super) fn note_free() {
    let has_had_thread = || RUNNING.load(Relaxed) || (LOST.load(Relaxed) && ENABLED.load(Relaxed));
    if !WORK.load(Relaxed) && reservoir::dirty() >= if has_had_thread() { WORTH_WAKING } else { WORTH_STARTING } {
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

/// Called after a large block was made or has grown, with no lock held.
///
/// A program of one thread does not get a second for this, since some system calls work only while there is one.
#[inline]
pub(super) fn note_huge_block() {
    let may_run = || RUNNING.load(Relaxed) || registry::threads() > 1;
    if reservoir::wants_look() && !IMMINENT.load(Relaxed) && may_run() && ensure_background(false) {
        IMMINENT.store(true, Relaxed);
        rouse_background();
    }
}

/// Called when a thread takes up its bins after a sweep, so that they are swept again.
pub(crate) fn note_activity() {
    // The background thread's own errands would otherwise keep the sweep going for good.
    if !WORK.load(Relaxed) && RUNNING.load(Relaxed) && !is_background() {
        WORK.store(true, Relaxed);
        rouse_background();
    }
}

/// Called after the overflow file has grown, with no lock held.
pub(super) fn note_overflow() {
    if ensure_background(false) {
        WORK.store(true, Relaxed);
        rouse_background();
    }
}

/// Called after a block of the overflow file was freed, so that the idle sweep looks for empty pages.
#[inline]
pub(super) fn note_overflow_free() {
    if !WORK.load(Relaxed) {
        note_work();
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
    IS_BACKGROUND.with(|is| is.set(true));
    os::undo_demotion();
    DEMOTED.store(os::is_demoted(), Relaxed);
    let (mut clock, is_wanted) = (IdleClock::new(), || ENABLED.load(SeqCst) && !SUCCEEDED.load(SeqCst));
    let (mut watch, mut window) = (WatchClock::new(), WindowClock::default());
    loop {
        let seen = SIGNAL.load(Acquire);
        if is_wanted() {
            let times = [upcalls::background_turn(), clock.advance(), watch.advance(), window.advance()];
            let next = times.into_iter().flatten().min();
            os::rest(&SIGNAL, seen, next.map(|next| next.saturating_duration_since(Instant::now())));
            continue;
        }
        WORK.store(false, Relaxed);
        RUNNING.store(false, SeqCst);
        // Whoever turned the thread on again just now may have seen it still running, and so started no other.
        if !is_wanted() || RUNNING.swap(true, SeqCst) {
            return upcalls::background_stops();
        }
    }
}

/// Takes the role over from a demoted thread.
fn succeed() {
    loop {
        SUCCEEDED.store(true, SeqCst);
        rouse_background();
        if !RUNNING.swap(true, SeqCst) {
            break;
        }
        std::thread::sleep(HANDOVER_PAUSE);
    }
    SUCCEEDED.store(false, SeqCst);
    WORK.store(true, Relaxed);
    run();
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

per_thread! {
    static IS_BACKGROUND: Cell<bool> = Cell::new(false);
}

/// Whether the caller is the background thread.
#[inline]
pub(crate) fn is_background() -> bool {
    IS_BACKGROUND.with(Cell::get)
}
