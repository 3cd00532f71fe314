//! Rounds of relief on the background thread, and the threads that wait for them.

use std::sync::Weak;
use std::sync::atomic::AtomicU32;
use std::sync::atomic::Ordering::{AcqRel, Acquire, Relaxed, Release};
use std::time::{Duration, Instant};

use super::relief::Reclaim;
use super::{errands, relief};
use crate::budget::{Account, Refusal, alert};
use crate::error::with_reserve;
use crate::heap::Upcalls;
use crate::sync::Hold;
use crate::{heap, os, reservoir};

/// A thread waits this long for reclaim that makes no progress: it may hold a lock that a `Drop` needs.
const PATIENCE: Duration = Duration::from_millis(100);

/// The rounds of reclaim that were asked for and finished, and a count of their steps.
static ASKED: AtomicU32 = AtomicU32::new(0);

static SERVED: AtomicU32 = AtomicU32::new(0);

static PROGRESS: AtomicU32 = AtomicU32::new(1);

/// The value of `PROGRESS` at which a waiter last gave up. Nobody else waits on that step.
static STALLED: AtomicU32 = AtomicU32::new(0);

fn relieve() {
    let settle = || {
        heap::flush();
        reservoir::make_room();
        PROGRESS.fetch_add(1, Relaxed);
    };
    shielded(|| relief::relieve(settle));
}

/// Runs work that evicts. A value whose `Drop` panics must not end the thread; the hook reports it.
fn shielded<R>(work: impl FnOnce() -> R) -> Option<R> {
    let outcome = std::panic::catch_unwind(std::panic::AssertUnwindSafe(|| with_reserve(work)));
    PROGRESS.fetch_add(1, Relaxed);
    heap::note_activity();
    alert::take_pressed();
    outcome.map_err(std::mem::forget).ok()
}

/// Has `reclaimer` called while `account` or the process is over its target.
pub(crate) fn watch(account: &Account, reclaimer: Weak<dyn Reclaim>) {
    heap::outside(|| {
        heap::connect(&UPCALLS);
        relief::enrol(account, reclaimer);
        if !os::SPAWNS_WITHOUT_ALLOCATING {
            heap::ensure_background(true);
        }
    });
}

/// Gets every account back under its target, as far as the reclaimers can. Not for use inside the
/// allocator, or under a lock: without the background thread, it runs them here.
pub(crate) fn request_relief() {
    if alert::has_stock() && !wait_for_round() {
        heap::bookkeeping(relieve);
    }
}

/// Has the reclaimers make room for a refused request, if they can.
#[cold]
fn wait_for_room(refusal: Refusal) {
    if alert::has_stock() && alert::want(refusal) {
        wait_for_round();
    }
}

/// Asks for a round of reclaim and waits for it. False if there is no thread to run it.
#[cold]
fn wait_for_round() -> bool {
    if !heap::ensure_background(false) {
        return false;
    }
    let ticket = ASKED.fetch_add(1, AcqRel).wrapping_add(1);
    heap::rouse_background();
    let (mut progress, mut since) = (PROGRESS.load(Relaxed), Instant::now());
    while !Hold::any() && progress != STALLED.load(Relaxed) {
        let served = SERVED.load(Acquire);
        if served.wrapping_sub(ticket) as i32 >= 0 {
            break;
        }
        os::wait(&SERVED, served, Some(PATIENCE / 4));
        if PROGRESS.load(Relaxed) != progress {
            (progress, since) = (PROGRESS.load(Relaxed), Instant::now());
        } else if since.elapsed() >= PATIENCE {
            STALLED.store(progress, Relaxed);
        }
    }
    true
}

static UPCALLS: Upcalls = Upcalls { wait_for_target: || _ = wait_for_round(), wait_for_room, background_turn };

/// Runs a round if one was asked for, and an errand if it is due.
fn background_turn() -> Option<Instant> {
    let _never_waits = Hold::new();
    let asked = ASKED.load(Acquire);
    if asked != SERVED.load(Relaxed) {
        relieve();
        SERVED.store(asked, Release);
        os::wake(&SERVED, i32::MAX);
    }
    let next = errands::run_one();
    reservoir::make_room();
    next
}
