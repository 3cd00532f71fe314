//! Keeping few of the overflow file's pages resident.
//!
//! The pages are dropped each time that a *window* of bytes has been allocated or freed. A program also reads and writes
//! its blocks without calling the allocator, so the background thread watches the kernel's figure as well.

use std::ptr::NonNull;
use std::time::{Duration, Instant};

use super::space::{OverflowSpace, PIECE, SPACE, used};
use crate::{budget, os};

/// The window is the process's margin, within these bounds.
const WINDOW_MIN: usize = 512 << 10;
const WINDOW_MAX: usize = 4 << 20;
/// Dropping pages takes time for the whole file. So the window of a large file is this part of it.
const WINDOW_PART: usize = 512;
/// The kernel is told to write the changed pages after this many windows.
const WINDOWS_FOR_WRITE: usize = 4;
/// The background thread looks this often while the file's pages are in use, and for [`ALERT_FOR`] after that.
const ALERT_PAUSE: Duration = Duration::from_millis(1);
const ALERT_FOR: Duration = Duration::from_secs(5);
const RECHECK: Duration = Duration::from_millis(20);
/// Then it looks this often, or every [`SLOW_PAUSE`] if the whole file is within [`HARMLESS_WINDOWS`].
const CALM_PAUSE: Duration = Duration::from_millis(4);
const SLOW_PAUSE: Duration = Duration::from_millis(100);
const HARMLESS_WINDOWS: usize = 8;

fn window() -> usize {
    (used() / WINDOW_PART).max(budget::process().margin().clamp(WINDOW_MIN, WINDOW_MAX))
}

impl OverflowSpace {
    pub(super) fn note_touched(&mut self, bytes: usize) {
        self.touched = self.touched.saturating_add(bytes);
        if self.touched >= window() {
            self.drop_pages();
        }
    }

    fn drop_pages(&mut self) {
        self.touched = 0;
        let Some(file) = &self.file else { return };
        for (start, len, _) in self.open_mappings().map(|mapping| mapping.backed()) {
            // SAFETY: an open mapping is shared with this file, and the lock keeps it so.
            unsafe { file.drop_pages(start, len) };
        }
        // A page that is written out while it is still being filled has to be written again.
        self.drops = self.drops.wrapping_add(1);
        if self.drops.is_multiple_of(WINDOWS_FOR_WRITE) {
            file.start_writing();
        }
    }
}

/// Notes that `bytes` of the file's blocks were read or written.
pub(crate) fn note_touched(bytes: usize) {
    SPACE.lock().note_touched(bytes);
}

/// Copies between two blocks, one of which is in the file, and drops the pages on the way.
///
/// # Safety
/// As for [`NonNull::copy_to_nonoverlapping`].
pub(crate) unsafe fn copy(from: NonNull<u8>, to: NonNull<u8>, len: usize) {
    let step = window() / 2;
    for done in (0..len).step_by(step) {
        let part = step.min(len - done);
        // SAFETY: the caller's promise.
        unsafe { from.add(done).copy_to_nonoverlapping(to.add(done), part) };
        note_touched(2 * part);
    }
}

/// The background thread's schedule of looks.
#[derive(Default)]
pub(crate) struct WindowClock {
    /// The time of the next look, and that of the last sign of use.
    times: Option<(Instant, Instant)>,
    /// The least that the process has had of files' pages since they were last dropped here.
    least: usize,
    /// When to drop the pages once more. What was touched while they were being dropped has got into `least`.
    recheck: Option<Instant>,
    /// The size of the file at the last look.
    used: usize,
}

impl WindowClock {
    /// Looks if that is due. Returns the time of the next look, unless the file is too small to matter.
    pub(crate) fn advance(&mut self) -> Option<Instant> {
        if used() <= window().max(PIECE) {
            self.times = None;
            return None;
        }
        let now = Instant::now();
        let (due, mut active) = self.times.unwrap_or((now, now));
        if std::mem::replace(&mut self.used, used()) < used() {
            active = now;
        } else if now < due {
            return Some(due);
        }
        let resident = os::resident_in_files()?;
        self.least = self.least.min(resident);
        let has_grown = resident - self.least > window();
        if has_grown || self.recheck.take_if(|due| *due <= now).is_some() {
            SPACE.lock().drop_pages();
            self.least = os::resident_in_files()?;
        }
        // Only a drop that makes no difference shows that the figure is that of other files.
        if has_grown || self.least.abs_diff(resident) > window() {
            (self.recheck, active) = (Some(now + RECHECK), now);
        }
        let calm = if used() <= HARMLESS_WINDOWS * window() { SLOW_PAUSE } else { CALM_PAUSE };
        let due = now + if now - active < ALERT_FOR { ALERT_PAUSE } else { calm };
        self.times = Some((due, active));
        Some(due)
    }
}
