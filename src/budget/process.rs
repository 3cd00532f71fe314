//! The root's total: the bytes that the reservoir has handed out, under the process's limit.

use super::alert;
use super::refusal::Refusal;
use super::slot::AccountSlot;
use super::tag::Tag;
use crate::error::reserve_is_open;
use crate::sync::atomic::AtomicBool;
use crate::sync::atomic::Ordering::Relaxed;
use crate::sync::global;

/// This part of a small limit is held back, in place of [`RESERVE_MAX`].
const RESERVE_PART: usize = 32;
/// The end of the limit that is held back. Half of it is for small blocks after a refusal, so that the
/// program can handle that, and half for the crate's own records while it reclaims.
const RESERVE_MAX: usize = 512 << 10;
/// How far a panic or an error may pass the limit. Printing a backtrace reads debug information.
const OVERDRAFT: usize = 512 << 20;

/// What the bytes are for.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Need {
    SmallBlocks,
    LargeBlock,
}

global! {
    /// Whether a request was refused since the total was last well under the limit.
    static DISTRESS: AtomicBool = AtomicBool::new(false);
}

#[inline]
pub(crate) fn process() -> &'static AccountSlot {
    Tag::PROCESS.slot()
}

fn reserve(limit: usize) -> usize {
    RESERVE_MAX.min(limit / RESERVE_PART)
}

impl AccountSlot {
    /// The part of the limit that an ordinary request can have.
    pub(crate) fn usable_limit(&self) -> usize {
        self.limit() - if self.is_process() { reserve(self.limit()) } else { 0 }
    }
}

/// Charges the process, within its limit. `last` says that a refusal will reach the program.
#[inline]
pub(crate) fn admit(bytes: usize, need: Need, last: bool) -> Result<(), Refusal> {
    let root = process();
    let limit = root.limit();
    let add_under = |ceiling: usize| {
        root.total.fetch_update(Relaxed, Relaxed, |total| total.checked_add(bytes).filter(|&sum| sum <= ceiling))
    };
    let before = add_under(limit - reserve(limit)).or_else(|total| match need {
        _ if reserve_is_open() => add_under(limit.saturating_add(OVERDRAFT)),
        Need::SmallBlocks if DISTRESS.load(Relaxed) => add_under(limit - reserve(limit) / 2),
        _ => Err(total),
    });
    if before.is_err() && last {
        DISTRESS.store(true, Relaxed);
    }
    before.map(|before| alert::observe(root, before + bytes, bytes as isize)).map_err(|_| Refusal::at(root, bytes))
}

/// Notes that the reservoir now has `used` bytes in use. An admitted request can still fail, so
/// the peak follows this figure. Calls must not overlap.
#[inline]
pub(crate) fn confirm(used: usize) {
    let root = process();
    if used > root.peak() {
        root.peak.store(used, Relaxed);
    }
}

/// Undoes [`admit`].
#[inline]
pub(crate) fn discharge(bytes: usize) {
    let root = process();
    let total = root.total.fetch_sub(bytes, Relaxed) - bytes;
    alert::observe(root, total, -(bytes as isize));
    if DISTRESS.load(Relaxed) && total < root.limit() - 2 * reserve(root.limit()) {
        DISTRESS.store(false, Relaxed);
    }
}
