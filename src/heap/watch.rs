//! The clock by which the background thread looks at new huge blocks, to see whether they are being filled.

use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, Instant};

use crate::reservoir;

/// The first look comes when a program could have written the few MiB that it takes. Each pause is half as long again
/// as the one before.
const FIRST_PAUSE: Duration = Duration::from_millis(2);
/// A block that fills more slowly than this loses little to its page faults.
const LAST_PAUSE: Duration = Duration::from_millis(250);

/// Whether a look will come within [`FIRST_PAUSE`], so that a new block need not rouse the thread.
pub(super) static IMMINENT: AtomicBool = AtomicBool::new(false);

pub(super) struct WatchClock {
    /// The time of the next look, and the pause before it.
    next: Option<(Instant, Duration)>,
}

impl WatchClock {
    pub(super) fn new() -> Self {
        IMMINENT.store(false, Relaxed);
        Self { next: None }
    }

    /// Looks if that is due. Returns the time of the next look, if there is to be one.
    pub(super) fn advance(&mut self) -> Option<Instant> {
        let now = Instant::now();
        if let Some((_, pause)) = self.next.filter(|&(due, _)| due <= now) {
            IMMINENT.store(false, Relaxed);
            let pause = Some(pause * 3 / 2).filter(|&pause| reservoir::look_at_huge_blocks() && pause <= LAST_PAUSE);
            self.next = pause.map(|pause| (now + pause, pause));
        }
        if reservoir::wants_look() && self.next.is_none_or(|(_, pause)| pause != FIRST_PAUSE) {
            self.next = Some((now + FIRST_PAUSE, FIRST_PAUSE));
        }
        self.next.map(|(due, _)| due)
    }
}
