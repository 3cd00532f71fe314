//! Getting back under a target: the one call upward, to whatever can give memory back.
//!
//! A charge only notes that it passed a target. The reclaimers run later, outside the allocator.

use std::cell::Cell;
use std::sync::atomic::AtomicBool;
use std::sync::{Arc, Mutex, PoisonError, Weak};

use super::slot::{NO_LIMIT, Slot, Tag};
use super::{Account, Refusal, process};
use crate::sync::atomic::Ordering::Relaxed;
use crate::sync::per_thread;

/// Reclaim goes in steps of at most this, so that its effect is seen before more is asked.
const STEP: usize = 4 << 20;

/// Something that can give memory back. It is never called from inside the allocator.
pub(crate) trait Reclaim: Send + Sync {
    /// About how many bytes it could give back now.
    fn reclaimable(&self) -> usize;

    /// Gives back about `bytes`, and returns how many it freed.
    fn reclaim(&self, bytes: usize) -> usize;
}

/// The list is only ever tried by [`relieve`], so a lock that a `fork` left held hangs nobody there.
static WATCHERS: Mutex<Vec<(Tag, Weak<dyn Reclaim>)>> = Mutex::new(Vec::new());
static STOCKED: AtomicBool = AtomicBool::new(false);

per_thread! {
    static PRESSED: Cell<bool> = Cell::new(false);
}

/// Has `reclaimer` called while `account` or the process is over its target. This allocates.
pub(crate) fn watch(account: &Account, reclaimer: Weak<dyn Reclaim>) {
    let mut watchers = WATCHERS.lock().unwrap_or_else(PoisonError::into_inner);
    watchers.retain(|(_, watcher)| watcher.strong_count() != 0);
    watchers.push((account.tag(), reclaimer));
    for slot in [account, process()] {
        slot.alert.store(threshold(slot), Relaxed);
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

fn threshold(slot: &Slot) -> usize {
    slot.target().min(slot.limit()).min(NO_LIMIT - 1)
}

/// Brings the alert back to the target.
pub(super) fn rearm(slot: &Slot) {
    if slot.alert.load(Relaxed) != NO_LIMIT {
        slot.alert.store(threshold(slot), Relaxed);
    }
}

/// Notes a change of an account's total.
#[inline]
pub(super) fn observe(slot: &Slot, total: usize, grew: bool) {
    let alert = slot.alert.load(Relaxed);
    if alert == NO_LIMIT {
        return;
    }
    if grew && total > alert {
        PRESSED.with(|pressed| pressed.set(true));
    } else if total < threshold(slot) && alert > threshold(slot) {
        rearm(slot);
    }
}

/// Whether one of this thread's charges has passed a target since the last call.
#[inline]
pub(crate) fn take_pressed() -> bool {
    PRESSED.with(|pressed| pressed.replace(false))
}

/// Asks the next [`relieve`] to make room for a refused request. False if nothing could help.
pub(crate) fn want(refusal: Refusal) -> bool {
    let slot = refusal.by.slot();
    let helps = refusal.by.is_live() && slot.alert.load(Relaxed) != NO_LIMIT && refusal.requested <= refusal.limit;
    if helps {
        slot.wanted.fetch_max(refusal.requested, Relaxed);
    }
    helps
}

/// Runs the reclaimers of each account that is over its target. `settle` is called after each
/// step, to turn the freed blocks into free memory. This allocates, and runs users' `Drop`s.
pub(crate) fn relieve(settle: impl Fn()) {
    let live = |(tag, watcher): &(Tag, Weak<dyn Reclaim>)| Some((*tag, watcher.upgrade()?));
    let Some(watchers) = (0..1000).find_map(|_| WATCHERS.try_lock().inspect_err(|_| std::thread::yield_now()).ok())
    else {
        return;
    };
    let all: Vec<(Tag, Arc<dyn Reclaim>)> = watchers.iter().filter_map(live).collect();
    drop(watchers);
    let mut accounts: Vec<Tag> = Vec::new();
    for tag in all.iter().map(|(tag, _)| *tag).filter(|tag| *tag != Tag::PROCESS && tag.is_live()) {
        if !accounts.contains(&tag) {
            accounts.push(tag);
        }
    }
    for tag in accounts.into_iter().chain([Tag::PROCESS]) {
        let own = all.iter().filter(|(watched, _)| tag == *watched || tag == Tag::PROCESS);
        relieve_account(tag.slot(), &own.map(|(_, reclaimer)| &**reclaimer).collect::<Vec<_>>(), &settle);
    }
}

fn relieve_account(slot: &Slot, reclaimers: &[&dyn Reclaim], settle: &impl Fn()) {
    let reclaimable = || reclaimers.iter().map(|reclaimer| reclaimer.reclaimable()).sum::<usize>();
    // A request that would fail even with everything gone evicts nothing.
    let wanted = slot.wanted.swap(0, Relaxed);
    let hopeless = slot.total().saturating_sub(reclaimable()).saturating_add(wanted) > slot.limit();
    let wanted = if hopeless { 0 } else { wanted };
    let threshold = threshold(slot);
    if wanted == 0 && slot.total() <= threshold {
        return;
    }
    // Going a little under the target spares the next charges a round each.
    let goal = (threshold - threshold / 24).saturating_sub(wanted);
    while slot.total() > goal {
        let (step, whole) = ((slot.total().saturating_sub(goal)).clamp(STEP / 64, STEP), reclaimable().max(1));
        let share = |reclaimer: &dyn Reclaim| (step as u128 * reclaimer.reclaimable() as u128).div_ceil(whole as u128);
        let freed: usize = reclaimers.iter().map(|reclaimer| reclaimer.reclaim(share(*reclaimer) as usize)).sum();
        settle();
        if freed == 0 {
            break;
        }
    }
    // If that was not enough, another round is of no use until the total has grown some more.
    let total = slot.total();
    slot.alert.store(if total > threshold { total + (total / 32).max(STEP / 4) } else { threshold }, Relaxed);
}
