//! How a charge notices that it has passed a target.
//!
//! The charge only takes a note. The `pressure` module acts on that note later, outside the accounts' lock.

use std::cell::Cell;
use std::sync::atomic::AtomicBool;

use super::Refusal;
use super::refusal::NO_LIMIT;
use super::slot::AccountSlot;
use crate::sync::atomic::Ordering::Relaxed;
use crate::sync::per_thread;

static STOCKED: AtomicBool = AtomicBool::new(false);

per_thread! {
    static PRESSED: Cell<bool> = Cell::new(false);
}

/// Notes a charge to something that may be able to give it back.
#[inline]
pub(super) fn note_stock() {
    if !has_stock() {
        STOCKED.store(true, Relaxed);
    }
}

/// Whether a reclaimer could have anything to give. Until then, none is worth a thread or a wait.
#[inline]
pub(crate) fn has_stock() -> bool {
    STOCKED.load(Relaxed)
}

/// Brings the alert back to the target.
pub(super) fn rearm(slot: &AccountSlot) {
    if slot.alert.load(Relaxed) != NO_LIMIT {
        slot.alert.store(slot.budget(), Relaxed);
    }
}

/// Notes a change of an account's total.
#[inline]
pub(super) fn observe(slot: &AccountSlot, total: usize, grew: bool) {
    let alert = slot.alert.load(Relaxed);
    if alert == NO_LIMIT {
        return;
    }
    if grew && total > alert {
        PRESSED.with(|pressed| pressed.set(true));
    } else if total < slot.budget() && alert > slot.budget() {
        rearm(slot);
    }
}

/// Whether one of this thread's charges has passed a target since the last call.
#[inline]
pub(crate) fn take_pressed() -> bool {
    PRESSED.with(|pressed| pressed.replace(false))
}

/// Asks the next round of relief to make room for a refused request. False if nothing could help.
pub(crate) fn want(refusal: Refusal) -> bool {
    let slot = refusal.by.slot();
    let helps = refusal.by.is_live() && slot.alert.load(Relaxed) != NO_LIMIT && refusal.requested <= refusal.limit;
    if helps {
        slot.wanted.fetch_max(refusal.requested, Relaxed);
    }
    helps
}

impl AccountSlot {
    /// The total that the account aims to stay under: its target, or its limit if that is lower.
    #[inline]
    pub(crate) fn budget(&self) -> usize {
        self.target().min(self.limit()).min(NO_LIMIT - 1)
    }

    /// Has a charge take note when it brings the total above `total`.
    pub(crate) fn set_alert(&self, total: usize) {
        self.alert.store(total, Relaxed);
    }

    /// The largest request that was [`want`]ed since the last call.
    pub(crate) fn take_wanted(&self) -> usize {
        self.wanted.swap(0, Relaxed)
    }
}
