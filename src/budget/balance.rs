//! Charges and credits. Each tries the cheapest of three balances that can serve it: the home
//! thread's, with no atomic operation; the account's spare, with one; the ledger, under its lock.
//! For a session that is in a lane, that lane's lease stands before the ledger.
//!
//! Soft charges use all three past a limit too. The account is then marked as overdrawn, which sends each hard request
//! to the ledger.
//!
//! A charge or a credit may race with the closing of its account, and one atomic word decides the race. The ACCOUNT
//! rules in `docs/protocols.md` state the protocol.

use super::lane::{LeaseGuard, LeaseId};
use super::ledger::Ledger;
use super::refusal::{Mode, Refusal};
use super::slot::{AccountSlot, Kind};
use super::tag::{DORMANT, SPARE, Tag};
use super::{alert, lane, leasing, ledger, leftovers};
use crate::sync::atomic::Ordering::Relaxed;
use crate::sync::per_thread;

/// A charge prepays at most this part of the room that its limits leave.
const AHEAD_PART: usize = 16;
/// The most that a thread draws ahead of its need.
pub(crate) const CREDIT_STEP: usize = 16 << 10;
/// The most credit that a thread keeps for one account.
pub(crate) const CREDIT_MAX: usize = 2 * CREDIT_STEP;

const SLACK_MIN: usize = 4 << 10;
const SLACK_MAX: usize = 256 << 10;
/// The spare that an account may keep however little it holds.
pub(crate) const SPARE_OF_ANY: usize = 2 * SLACK_MIN;

per_thread! {
    static HERE: u8 = 0;
}

/// A number that no other running thread has, and that is not 0.
#[inline]
pub(super) fn this_thread() -> usize {
    HERE.with(|here| std::ptr::from_ref(here).addr())
}

/// How much spare an account may keep: little beside what it holds, so that sums stay honest.
#[inline]
fn slack(slot: &AccountSlot) -> usize {
    (slot.held.load(Relaxed) >> slot.slack_shift.load(Relaxed)).clamp(SLACK_MIN, SLACK_MAX)
}

#[inline]
fn is_home(tag: Tag, slot: &AccountSlot) -> bool {
    slot.home.load(Relaxed) == this_thread() && tag.matches(slot.word.load(Relaxed))
}

/// Charges `need` bytes to `tag`, and up to `extra` more where there is room. Returns the sum.
///
/// The account's handle must be alive. If it is closed, only a soft charge succeeds.
#[inline]
pub(crate) fn draw(tag: Tag, need: usize, extra: usize, mode: Mode) -> Result<usize, Refusal> {
    draw_patiently(tag, need, extra, mode, |_| ())
}

/// [`draw`], which calls `wait`, outside the lock, before it lets a limit have its effect. A hard request calls it each
/// time, and any other once for each sizeable step of growth past the limit.
#[inline(always)]
pub(crate) fn draw_patiently(
    tag: Tag,
    need: usize,
    extra: usize,
    mode: Mode,
    wait: impl FnOnce(Refusal),
) -> Result<usize, Refusal> {
    let slot = tag.slot();
    match take_prepaid(slot, need, extra, |word| tag.is_solvent_in(word)) {
        Some(drawn) => Ok(drawn),
        None => draw_slowly(tag, slot, need, extra, mode, wait),
    }
}

/// Takes from the home thread's credit on that thread, and elsewhere from the spare, if the account's word is `usable`.
#[inline(always)]
fn take_prepaid(slot: &AccountSlot, need: usize, extra: usize, usable: impl Fn(u64) -> bool) -> Option<usize> {
    if slot.home.load(Relaxed) != this_thread() {
        return take_spare(slot, need, extra, usable);
    }
    let credit = slot.home_credit.load(Relaxed);
    if credit < need || !usable(slot.word.load(Relaxed)) {
        return None;
    }
    let drawn = credit.min(need + extra);
    slot.home_credit.store(credit - drawn, Relaxed);
    Some(drawn)
}

#[inline(always)]
fn take_spare(slot: &AccountSlot, need: usize, extra: usize, usable: impl Fn(u64) -> bool) -> Option<usize> {
    let mut drawn = 0;
    let take = |word: u64| {
        drawn = ((word & SPARE) as usize).min(need.saturating_add(extra));
        (usable(word) && drawn >= need).then(|| word - drawn as u64)
    };
    slot.word.fetch_update(Relaxed, Relaxed, take).ok().map(|_| drawn)
}

/// Serves a charge to an account that is overdrawn, or whose nearest balance is too small.
#[inline(never)]
fn draw_slowly(
    tag: Tag,
    slot: &'static AccountSlot,
    need: usize,
    extra: usize,
    mode: Mode,
    wait: impl FnOnce(Refusal),
) -> Result<usize, Refusal> {
    let usable = |word| if mode.passes_limits() { tag.matches(word) } else { tag.is_solvent_in(word) };
    let draw_shared = |need, extra| match take_spare(slot, need, extra, usable) {
        Some(drawn) => Ok(drawn),
        None => draw_from_ledger(tag, slot, need, extra, mode, wait),
    };
    if slot.home.load(Relaxed) != this_thread() || !usable(slot.word.load(Relaxed)) {
        return draw_shared(need, extra);
    }
    let mut credit = slot.home_credit.load(Relaxed);
    if credit < need {
        credit += draw_shared(need - credit, CREDIT_STEP).map_err(|refusal| refusal.of(need))?;
    }
    let drawn = credit.min(need + extra);
    slot.home_credit.store(credit - drawn, Relaxed);
    Ok(drawn)
}

#[inline(never)]
fn draw_from_ledger(
    tag: Tag,
    slot: &'static AccountSlot,
    need: usize,
    extra: usize,
    mode: Mode,
    wait: impl FnOnce(Refusal),
) -> Result<usize, Refusal> {
    if let Some(drawn) = draw_from_lane(tag, slot, need, extra) {
        return Ok(drawn);
    }
    let mut ledger = ledger::lock();
    let (mut room, mut lease) = ledger.prepare_charge(tag, need);
    if room.is_some_and(|room| room < need)
        && let Some(refusal) = ledger.worth_waiting(slot, need, mode)
    {
        drop(ledger);
        wait(refusal);
        ledger = ledger::lock();
        (room, lease) = ledger.prepare_charge(tag, need);
    }
    let Some(room) = room else {
        if !mode.passes_limits() {
            return Err(Refusal::closed(tag));
        }
        ledger.recall_for(slot.instance(), need);
        ledger.adjust(slot.instance(), need as isize);
        leftovers::note(tag, need as isize);
        return Ok(need);
    };
    let (left, overdrawn) = match room.checked_sub(need) {
        Some(left) => (left, false),
        None => ledger.judge(slot, need, mode)?,
    };
    // A charge of nothing fits however far past a limit the account is.
    if need != 0 {
        slot.set_overdrawn(overdrawn);
    }
    let kind = ledger.links(slot).kind;
    if matches!(kind, Kind::Pool | Kind::Cache | Kind::WorkArea) {
        alert::note_stock();
    }
    let ahead = ahead(slot, kind, extra, left);
    ledger.recall_for(slot, need + ahead);
    ledger.wake(slot);
    ledger.adjust(slot, (need + ahead) as isize);
    let drawn = need + split_ahead(slot, ahead, extra);
    ledger.offer_to_lane(slot, lease);
    Ok(drawn)
}

/// Serves a charge from the lease that has the session, if that and the session's own limit have room for it.
fn draw_from_lane(tag: Tag, slot: &AccountSlot, need: usize, extra: usize) -> Option<usize> {
    let mut lease = lane::holding(slot).filter(|_| tag.is_live())?;
    let left = slot.limit().checked_sub(slot.total())?.checked_sub(need)?;
    let ahead = ahead(slot, Kind::Session, extra, left);
    lease.charge(slot, need + ahead)?;
    Some(need + split_ahead(slot, ahead, extra))
}

/// What a charge prepays, if its limits have `left` bytes of room after it.
fn ahead(slot: &AccountSlot, kind: Kind, extra: usize, left: usize) -> usize {
    // Growing small accounts double their balance. Near a limit, all of them prepay less and less.
    let wish = match kind {
        Kind::Thread | Kind::Cache => slack(slot),
        _ => slack(slot).max(slot.held.load(Relaxed).min(extra)),
    };
    wish.min(left / AHEAD_PART)
}

/// Returns up to `extra` of the prepaid bytes for the caller, and adds the rest to the spare.
fn split_ahead(slot: &AccountSlot, ahead: usize, extra: usize) -> usize {
    if ahead > extra {
        slot.word.fetch_add((ahead - extra) as u64, Relaxed);
    }
    ahead.min(extra)
}

impl Ledger {
    /// Clears the lanes out of the way of a charge. Returns the account's room unless it is closed, and the lease that
    /// had it.
    fn prepare_charge(&mut self, tag: Tag, need: usize) -> (Option<usize>, Option<LeaseId>) {
        let lease = self.take_from_lane(tag);
        let room = tag.is_live().then(|| {
            self.recall_for(tag.slot(), need);
            self.room(tag.slot())
        });
        (room, lease)
    }
}

/// How much more `tag`, or its heir, can be charged within every limit below the process's.
pub(crate) fn room(tag: Tag) -> usize {
    let mut ledger = ledger::lock();
    ledger.take_from_lane(tag);
    ledger.room(tag.heir().slot())
}

/// Credits bytes that were drawn under `tag`. Any thread may, at any time.
#[inline]
pub(crate) fn give(tag: Tag, mut bytes: usize) {
    let slot = tag.slot();
    if is_home(tag, slot) {
        let credit = slot.home_credit.load(Relaxed) + bytes;
        let kept = if credit > CREDIT_MAX { CREDIT_STEP } else { credit };
        slot.home_credit.store(kept, Relaxed);
        bytes = credit - kept;
    }
    if bytes != 0 {
        give_shared(tag, slot, bytes);
    }
}

#[inline]
pub(super) fn give_shared(tag: Tag, slot: &'static AccountSlot, bytes: usize) {
    let most = 2 * slack(slot) as u64;
    // The flag of a dormant account counts as more spare than any account may keep.
    let fits = |word: u64| (word & (DORMANT | SPARE)) + bytes as u64 <= most;
    let add = |word: u64| (tag.matches(word) && fits(word)).then(|| word + bytes as u64);
    if slot.word.fetch_update(Relaxed, Relaxed, add).is_err() {
        give_to_ledger(tag, slot, bytes);
    }
}

#[inline(never)]
fn give_to_ledger(tag: Tag, slot: &'static AccountSlot, bytes: usize) {
    if let Some(lease) = give_to_lane(tag, slot, bytes) {
        return leasing::unlock_and_trim(lease);
    }
    let mut ledger = ledger::lock();
    let lease = ledger.take_from_lane(tag);
    if tag.is_live() {
        ledger.adjust(slot, -(bytes as isize));
        ledger.collect_spare(slot, slack(slot) / 2);
        ledger.wake(slot);
        ledger.offer_to_lane(slot, lease);
    } else {
        let heir = slot.instance();
        leftovers::note(tag, -(bytes as isize));
        ledger.adjust(heir, -(bytes as isize));
        ledger.expect_stale_frees(heir);
        ledger.reap(Some(heir));
    }
}

/// Credits the lease that has the session. Under a stale tag, any lease of the instance in this thread's lane will do.
#[inline]
fn give_to_lane(tag: Tag, slot: &AccountSlot, bytes: usize) -> Option<LeaseGuard> {
    if tag.matches(slot.word.load(Relaxed))
        && let Some(mut lease) = lane::holding(slot).filter(|_| tag.is_live())
    {
        lease.uncharge(slot, bytes);
        lease.uncharge(slot, slot.trim_spare(slack(slot) / 2));
        return Some(lease);
    }
    let mut lease =
        (!tag.matches(slot.word.load(Relaxed))).then(|| lane::find(|parent| parent.shares_instance(slot)))??;
    lease.note_survivors(0, bytes);
    leftovers::note(tag, -(bytes as isize));
    Some(lease)
}
