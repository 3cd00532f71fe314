//! Charges and credits. Each tries the cheapest of three balances that can serve it: the home
//! thread's, with no atomic operation; the account's spare, with one; the ledger, under its lock.
//!
//! A charge or a credit may race with the closing of its account, and one atomic word decides the race. The ACCOUNT
//! rules in `docs/protocols.md` state the protocol.

use super::refusal::{Mode, Refusal};
use super::slot::{AccountSlot, Kind};
use super::tag::{LOW, Tag};
use super::{alert, ledger};
use crate::sync::atomic::Ordering::Relaxed;
use crate::sync::per_thread;

/// An account may keep this part of what it holds as spare.
const SLACK_PART: usize = 4;
/// A charge prepays at most this part of the room that its limits leave.
const AHEAD_PART: usize = 16;
/// The most that a thread draws ahead of its need.
pub(crate) const CREDIT_STEP: usize = 16 << 10;
/// The most credit that a thread keeps for one account.
pub(crate) const CREDIT_MAX: usize = 2 * CREDIT_STEP;

const SLACK_MIN: usize = 4 << 10;
const SLACK_MAX: usize = 256 << 10;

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
    (slot.held.load(Relaxed) / SLACK_PART).clamp(SLACK_MIN, SLACK_MAX)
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
    let slot = tag.slot();
    if !is_home(tag, slot) {
        return draw_shared(tag, slot, need, extra, mode);
    }
    let mut credit = slot.home_credit.load(Relaxed);
    if credit < need {
        credit += draw_shared(tag, slot, need - credit, CREDIT_STEP, mode).map_err(|refusal| refusal.of(need))?;
    }
    let drawn = credit.min(need + extra);
    slot.home_credit.store(credit - drawn, Relaxed);
    Ok(drawn)
}

#[inline]
fn draw_shared(tag: Tag, slot: &'static AccountSlot, need: usize, extra: usize, mode: Mode) -> Result<usize, Refusal> {
    let mut drawn = 0;
    let take = |word: u64| {
        drawn = ((word & LOW) as usize).min(need.saturating_add(extra));
        (tag.matches(word) && drawn >= need).then(|| word - drawn as u64)
    };
    match slot.word.fetch_update(Relaxed, Relaxed, take) {
        Ok(_) => Ok(drawn),
        Err(_) => draw_from_ledger(tag, slot, need, extra, mode),
    }
}

#[inline(never)]
fn draw_from_ledger(
    tag: Tag,
    slot: &'static AccountSlot,
    need: usize,
    extra: usize,
    mode: Mode,
) -> Result<usize, Refusal> {
    let mut ledger = ledger::lock();
    if !tag.is_live() {
        let heir = ledger.instance_of(slot);
        return match mode {
            Mode::Soft | Mode::Quiet => {
                ledger.adjust(heir, need as isize);
                Ok(need)
            }
            _ => Err(Refusal::closed(tag)),
        };
    }
    let room = ledger.room(slot);
    if room < need {
        ledger.judge(slot, need, mode)?;
    }
    let kind = ledger.links(slot).kind;
    if matches!(kind, Kind::Pool | Kind::Cache | Kind::WorkArea) {
        alert::note_stock();
    }
    // Growing small accounts double their balance. Near a limit, all of them prepay less and less.
    let wish = match kind {
        Kind::Thread => slack(slot),
        _ => slack(slot).max(slot.held.load(Relaxed).min(extra)),
    };
    let ahead = wish.min(room.saturating_sub(need) / AHEAD_PART);
    ledger.adjust(slot, (need + ahead) as isize);
    if ahead > extra {
        slot.word.fetch_add((ahead - extra) as u64, Relaxed);
    }
    Ok(need + ahead.min(extra))
}

/// How much more `tag` can be charged within every limit below the process's.
pub(crate) fn room(tag: Tag) -> usize {
    ledger::lock().room(tag.slot())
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
    // Above its limit an account keeps no spare, which a hard charge could otherwise spend.
    let most = if slot.total() > slot.limit() { 0 } else { 2 * slack(slot) as u64 };
    let add = |word: u64| (tag.matches(word) && (word & LOW) + bytes as u64 <= most).then(|| word + bytes as u64);
    if slot.word.fetch_update(Relaxed, Relaxed, add).is_err() {
        give_to_ledger(tag, slot, bytes);
    }
}

#[inline(never)]
fn give_to_ledger(tag: Tag, slot: &'static AccountSlot, bytes: usize) {
    let mut ledger = ledger::lock();
    if tag.is_live() {
        ledger.adjust(slot, -(bytes as isize));
        ledger.collect_spare(slot, if slot.total() > slot.limit() { 0 } else { slack(slot) / 2 });
    } else {
        let heir = ledger.instance_of(slot);
        ledger.adjust(heir, -(bytes as isize));
        ledger.reap(Some(heir));
    }
}
