//! The idle sweep, which returns what nobody has used for a while, and the clock by which it runs.

use std::sync::OnceLock;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicBool, AtomicU64};
use std::time::{Duration, Instant};

use super::registry::Sweep;
use super::{overflow_pages, registry};
use crate::reservoir;

/// Dirty memory goes back after one to two ticks, and an idle thread's cache after two to three.
pub(super) const TICK: Duration = Duration::from_millis(500);

/// The sweep goes on for this many ticks after the last free, which is enough to return everything.
const TICKS_AFTER_WORK: u32 = 4;

/// Whether memory was freed, or a bin reopened, since the last tick.
pub(super) static WORK: AtomicBool = AtomicBool::new(false);

fn tick() {
    registry::sweep(Sweep::Idle);
    overflow_pages::release_empty();
    reservoir::tick();
}

/// Ticks on the calling thread if a tick is due. It is for a process that has no background thread.
pub(super) fn tick_if_due() {
    static EPOCH: OnceLock<Instant> = OnceLock::new();
    static LAST_TICK: AtomicU64 = AtomicU64::new(0);
    let now = (EPOCH.get_or_init(Instant::now).elapsed().as_millis() / TICK.as_millis()) as u64;
    if LAST_TICK.load(Relaxed) < now && LAST_TICK.fetch_max(now, Relaxed) < now {
        tick();
    }
}

/// The background thread's schedule of ticks.
pub(super) struct IdleClock {
    ticks_left: u32,
    next_tick: Instant,
}

impl IdleClock {
    pub(super) fn new() -> Self {
        Self { ticks_left: 0, next_tick: Instant::now() }
    }

    /// Ticks if that is due. Returns the time of the next tick, unless there is nothing left to return.
    pub(super) fn advance(&mut self) -> Option<Instant> {
        let now = Instant::now();
        let due = now >= self.next_tick;
        if self.ticks_left != 0 && due {
            tick();
            self.ticks_left -= 1;
        }
        if (self.ticks_left == 0 || due) && WORK.swap(false, Relaxed) {
            self.ticks_left = TICKS_AFTER_WORK;
        }
        if due {
            self.next_tick = now + TICK;
        }
        (self.ticks_left != 0).then_some(self.next_tick)
    }
}
