//! How a charge notices that it has passed an account's wake line, and what its thread then owes.
//!
//! The charge only takes a note. The `pressure` module acts on that note later, outside the accounts' lock.

use std::cell::Cell;
use std::sync::atomic::AtomicBool;

use super::lines::{SYSTEM_CEILING, UNACCOUNTED};
use super::refusal::{NO_LIMIT, Refusal};
use super::slot::AccountSlot;
use super::tag::Tag;
use crate::sync::atomic::Ordering::Relaxed;
use crate::sync::per_thread;

static STOCKED: AtomicBool = AtomicBool::new(false);

/// What a thread has added to one account, net of its frees, while that was above its alert.
#[derive(Clone, Copy)]
pub(crate) struct Debt {
    pub(crate) account: &'static AccountSlot,
    pub(crate) bytes: usize,
    /// The size of the last charge. The thread has not written to that memory yet.
    pub(crate) untouched: usize,
}

struct Notes {
    pressed: Cell<bool>,
    /// The debt to the process, and that to the last other account that was above its alert.
    debts: [Cell<Option<Debt>>; 2],
    /// All that the thread has taken off the process's total, less what it has added. It wraps.
    shed: Cell<isize>,
}

per_thread! {
    static NOTES: Notes = Notes { pressed: Cell::new(false), debts: [Cell::new(None), Cell::new(None)], shed: Cell::new(0) };
}

impl Notes {
    #[inline]
    fn debt(&self, account: &AccountSlot) -> &Cell<Option<Debt>> {
        &self.debts[usize::from(!account.is_process())]
    }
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

/// Brings the alert of an account that has one back to its wake line.
pub(super) fn rearm(slot: &AccountSlot) {
    if slot.alert.load(Relaxed) != NO_LIMIT {
        slot.set_alert(slot.wake_line());
    }
}

/// Sets what the process holds outside its accounts.
pub(crate) fn set_unaccounted(bytes: usize) {
    let process = Tag::PROCESS.slot();
    let before = process.wake_line();
    UNACCOUNTED.store(bytes, Relaxed);
    // An alert that was moved up, because nothing could be reclaimed, stays where it is.
    if process.alert.load(Relaxed) <= before.max(process.wake_line()) {
        rearm(process);
    }
}

/// Sets the total past which the system is taken to refuse memory.
pub(crate) fn set_system_ceiling(total: usize) {
    SYSTEM_CEILING.store(total, Relaxed);
    rearm(Tag::PROCESS.slot());
}

/// Notes that this thread has changed an account's total by `change`.
#[inline]
pub(super) fn observe(slot: &'static AccountSlot, total: usize, change: isize) {
    let alert = slot.alert.load(Relaxed);
    if alert != NO_LIMIT {
        note(slot, total, alert, change);
    }
}

fn note(account: &'static AccountSlot, total: usize, alert: usize, change: isize) {
    NOTES.with(|notes| {
        let debt = notes.debt(account).get().filter(|debt| debt.account.is(account));
        if total > alert {
            let bytes = debt.map_or(0, |debt| debt.bytes).saturating_add_signed(change);
            notes.debt(account).set(Some(Debt { account, bytes, untouched: change.max(0) as usize }));
            notes.pressed.set(notes.pressed.get() || change > 0);
        } else if debt.is_some() {
            notes.debt(account).set(None);
        }
        if account.is_process() {
            notes.shed.set(notes.shed.get().wrapping_sub(change));
        }
    });
    if change < 0 && total <= alert && (total..alert).contains(&account.wake_line()) {
        rearm(account);
    }
}

/// Whether one of this thread's charges has passed an alert since the last call.
#[inline]
pub(crate) fn take_pressed() -> bool {
    NOTES.with(|notes| notes.pressed.replace(false))
}

/// What this thread owes.
pub(crate) fn debts() -> impl Iterator<Item = Debt> {
    NOTES.with(|notes| notes.debts.each_ref().map(Cell::get)).into_iter().flatten()
}

impl Debt {
    /// Has this thread start again from nothing.
    pub(crate) fn clear(self) {
        NOTES.with(|notes| notes.debt(self.account).set(None));
    }
}

/// A moment from which to measure what this thread takes off the process's total.
#[derive(Clone, Copy)]
pub(crate) struct ShedMark(isize);

impl ShedMark {
    pub(crate) fn now() -> Self {
        Self(NOTES.with(|notes| notes.shed.get()))
    }

    /// The bytes since then. A page that the thread has taken and freed again meanwhile counts for nothing.
    pub(crate) fn shed(self) -> usize {
        Self::now().0.wrapping_sub(self.0).max(0) as usize
    }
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
    /// Has a charge take note when it brings the total above `total`.
    pub(crate) fn set_alert(&self, total: usize) {
        self.alert.store(total, Relaxed);
    }

    /// Whether the total is above the alert, so that a round of relief may be of use.
    pub(crate) fn is_alert(&self) -> bool {
        self.total() > self.alert.load(Relaxed)
    }

    /// Whether the last round of relief ended above the wake line, because nothing more would give way.
    pub(crate) fn is_backed_off(&self) -> bool {
        let alert = self.alert.load(Relaxed);
        alert != NO_LIMIT && alert.min(self.total()) > self.wake_line()
    }

    /// The largest request that was [`want`]ed since the last call.
    pub(crate) fn take_wanted(&self) -> usize {
        self.wanted.swap(0, Relaxed)
    }
}
