//! The background thread. It returns idle memory, and runs the reclaimers for threads that are
//! inside the allocator and so cannot.
//!
//! It starts when there is first work for it, ticks while memory is being freed, and then sleeps
//! until it is roused. Without it, threads that free do the ticking.

use std::sync::atomic::Ordering::{AcqRel, Acquire, Relaxed, Release};
use std::sync::atomic::{AtomicBool, AtomicU32, AtomicU64};
use std::sync::{Arc, OnceLock, Weak};
use std::time::{Duration, Instant};

use super::local::{Local, local};
use super::registry::{self, Sweep};
use super::supply;
use crate::budget::pressure::{self, Reclaim};
use crate::budget::sizes::Sizes;
use crate::budget::{self, Account, Refusal};
use crate::error::with_reserve;
use crate::{os, reservoir};

/// Dirty memory goes back after one to two ticks, and an idle thread's cache after two to three.
const TICK: Duration = Duration::from_millis(500);
const TICKS_AFTER_WORK: u32 = 4;
/// Less dirty memory than this is not worth starting a thread for, or waking one.
const WORTH_STARTING: usize = 4 << 20;
const WORTH_WAKING: usize = 256 << 10;
/// A thread waits this long for reclaim that makes no progress: it may hold a lock that a `Drop` needs.
const PATIENCE: Duration = Duration::from_millis(100);

static ENABLED: AtomicBool = AtomicBool::new(true);
static RUNNING: AtomicBool = AtomicBool::new(false);
/// Whether there was work since the last tick.
static WORK: AtomicBool = AtomicBool::new(false);
/// Changes whenever the thread should look up.
static SIGNAL: AtomicU32 = AtomicU32::new(0);
/// The rounds of reclaim that were asked for and finished, and a count of their steps.
static ASKED: AtomicU32 = AtomicU32::new(0);
static SERVED: AtomicU32 = AtomicU32::new(0);
static PROGRESS: AtomicU32 = AtomicU32::new(1);
/// The value of `PROGRESS` at which a waiter last gave up. Nobody else waits on that step.
static STALLED: AtomicU32 = AtomicU32::new(0);

/// Does some work, and says when to come back, if ever.
type Chore = fn() -> Option<Duration>;

static CHORE: OnceLock<Chore> = OnceLock::new();
static CHORE_ASKED: AtomicBool = AtomicBool::new(false);

pub(crate) fn set_background(enabled: bool) {
    ENABLED.store(enabled && !cfg!(granule_loom), Relaxed);
    signal();
}

/// A forked child has no background thread.
pub(super) fn forget_thread() {
    RUNNING.store(false, Relaxed);
    WORK.store(false, Relaxed);
}

fn signal() {
    SIGNAL.fetch_add(1, Release);
    if RUNNING.load(Relaxed) {
        os::rouse(&SIGNAL);
    }
}

/// Whether the thread runs, after starting it if that is allowed here.
fn ensure_running(may_allocate: bool) -> bool {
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
pub(super) fn note_activity() {
    if !WORK.load(Relaxed) && RUNNING.load(Relaxed) {
        WORK.store(true, Relaxed);
        signal();
    }
}

#[cold]
fn note_work() {
    static EPOCH: OnceLock<Instant> = OnceLock::new();
    static LAST_TICK: AtomicU64 = AtomicU64::new(0);
    if ensure_running(false) {
        WORK.store(true, Relaxed);
        signal();
    } else if !cfg!(granule_loom) {
        let now = (EPOCH.get_or_init(Instant::now).elapsed().as_millis() / TICK.as_millis()) as u64;
        if LAST_TICK.load(Relaxed) < now && LAST_TICK.fetch_max(now, Relaxed) < now {
            tick();
        }
    }
}

fn tick() {
    registry::sweep(Sweep::Idle);
    reservoir::tick();
}

fn run() {
    local().waits.set(false);
    let (mut ticks_left, mut next_tick, mut next_chore) = (0, Instant::now(), None);
    while ENABLED.load(Relaxed) {
        let seen = SIGNAL.load(Acquire);
        let asked = ASKED.load(Acquire);
        if asked != SERVED.load(Relaxed) {
            relieve();
            SERVED.store(asked, Release);
            os::wake(&SERVED, i32::MAX);
        }
        if (CHORE_ASKED.swap(false, Acquire) || next_chore.is_some_and(|due| due <= Instant::now()))
            && let Some(&chore) = CHORE.get()
        {
            next_chore = shielded(chore).flatten().map(|pause| Instant::now() + pause);
            reservoir::make_room();
        }
        let now = Instant::now();
        if ticks_left != 0 && now >= next_tick {
            tick();
            ticks_left -= 1;
        }
        if (ticks_left == 0 || now >= next_tick) && WORK.swap(false, Relaxed) {
            ticks_left = TICKS_AFTER_WORK;
        }
        if now >= next_tick {
            next_tick = now + TICK;
        }
        let next = next_chore.into_iter().chain((ticks_left != 0).then_some(next_tick)).min();
        os::rest(&SIGNAL, seen, next.map(|next| next.saturating_duration_since(now)));
    }
    forget_thread();
}

fn relieve() {
    let settle = || {
        supply::flush();
        reservoir::make_room();
        PROGRESS.fetch_add(1, Relaxed);
    };
    shielded(|| pressure::relieve(settle));
}

/// Runs work that evicts. A value whose `Drop` panics must not end the thread; the hook reports it.
fn shielded<R>(work: impl FnOnce() -> R) -> Option<R> {
    let outcome = std::panic::catch_unwind(std::panic::AssertUnwindSafe(|| with_reserve(work)));
    PROGRESS.fetch_add(1, Relaxed);
    WORK.store(true, Relaxed);
    pressure::take_pressed();
    outcome.map_err(std::mem::forget).ok()
}

/// Has the background thread call `chore` soon. There is one chore: every call must name the same.
/// It never waits. False if there is no such thread.
pub(crate) fn request_chore(chore: Chore) -> bool {
    CHORE.get_or_init(|| chore);
    CHORE_ASKED.store(true, Release);
    super::outside(|| ensure_running(true)).then(signal).is_some()
}

/// Has `reclaimer` called while `account` or the process is over its target.
pub(crate) fn watch(account: &Account, reclaimer: Weak<dyn Reclaim>) {
    super::outside(|| {
        pressure::watch(account, reclaimer);
        if !os::SPAWNS_WITHOUT_ALLOCATING {
            ensure_running(true);
        }
    });
}

/// Makes the sizes of an instance's components, which give way when it passes its target.
pub(crate) fn watch_sizes(instance: &Account) -> Arc<Sizes> {
    let sizes = Arc::new(Sizes::new(instance, |work| bookkeeping(work)));
    watch(instance, Arc::downgrade(&sizes) as _);
    sizes
}

/// Gets every account back under its target, as far as the reclaimers can. Not for use inside the
/// allocator, or under a lock: without the background thread, it runs them here.
pub(crate) fn request_relief() {
    if pressure::has_stock() && !wait_for_round(local()) {
        super::outside(|| without_waiting(relieve));
    }
}

/// Runs `work` without ever waiting for the reclaimers, for code that holds a lock which they need.
#[inline]
pub(crate) fn without_waiting<R>(work: impl FnOnce() -> R) -> R {
    struct Restore(bool);
    impl Drop for Restore {
        #[inline]
        fn drop(&mut self) {
            local().waits.set(self.0);
        }
    }
    let _restore = Restore(local().waits.replace(false));
    work()
}

/// Runs code that keeps the crate's own records. They are no owner's, they may pass the limit since
/// they are part of the way back under it, and their locks are ones that a reclaimer may need.
pub(crate) fn bookkeeping<R>(work: impl FnOnce() -> R) -> R {
    super::outside(|| without_waiting(|| with_reserve(work)))
}

/// Holds back a thread whose charge has passed a target, until the caches have given way.
#[inline]
pub(super) fn wait_if_pressed(local: &Local) {
    if pressure::take_pressed() && pressure::has_stock() {
        wait_for_round(local);
    }
}

/// Has the reclaimers make room for a refused request, if they can.
#[cold]
pub(super) fn wait_for_room(local: &Local, refusal: Refusal) {
    if pressure::has_stock() && pressure::want(refusal) {
        wait_for_round(local);
    }
}

/// Asks for a round of reclaim and waits for it. False if there is no thread to run it.
#[cold]
fn wait_for_round(local: &Local) -> bool {
    if !ensure_running(false) {
        return false;
    }
    let ticket = ASKED.fetch_add(1, AcqRel).wrapping_add(1);
    signal();
    let (mut progress, mut since) = (PROGRESS.load(Relaxed), Instant::now());
    while local.waits.get() && progress != STALLED.load(Relaxed) {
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
