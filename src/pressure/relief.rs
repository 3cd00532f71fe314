//! Who gives memory back when an account is over its target, and how much.

use std::sync::{Arc, Mutex, PoisonError, Weak};

use crate::budget::{Account, AccountSlot, Tag, process};

/// The fill line lies this part under the budget.
const MARGIN_PART: usize = 24;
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

/// Has `reclaimer` called while `account` or the process is over its target. This allocates.
pub(super) fn enrol(account: &Account, reclaimer: Weak<dyn Reclaim>) {
    let mut watchers = WATCHERS.lock().unwrap_or_else(PoisonError::into_inner);
    watchers.retain(|(_, watcher)| watcher.strong_count() != 0);
    watchers.push((account.tag(), reclaimer));
    for slot in [account, process()] {
        slot.set_alert(slot.budget());
    }
}

/// Runs the reclaimers of each account that is over its target. `settle` is called after each
/// step, to turn the freed blocks into free memory. This allocates, and runs users' `Drop`s.
pub(super) fn relieve(settle: impl Fn()) {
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

fn relieve_account(slot: &AccountSlot, reclaimers: &[&dyn Reclaim], settle: &impl Fn()) {
    let reclaimable = || reclaimers.iter().map(|reclaimer| reclaimer.reclaimable()).sum::<usize>();
    // A request that would fail even with everything gone evicts nothing.
    let wanted = slot.take_wanted();
    let hopeless = slot.total().saturating_sub(reclaimable()).saturating_add(wanted) > slot.limit();
    let wanted = if hopeless { 0 } else { wanted };
    let threshold = slot.budget();
    if wanted == 0 && slot.total() <= threshold {
        return;
    }
    // Going a little under the target spares the next charges a round each.
    let goal = fill_line(threshold).saturating_sub(wanted);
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
    slot.set_alert(if total > threshold { total + (total / 32).max(STEP / 4) } else { threshold });
}

/// The total at which relief stops, and up to which caches grow.
pub(crate) fn fill_line(budget: usize) -> usize {
    budget - budget / MARGIN_PART
}
