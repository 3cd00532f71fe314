//! Rounds of relief. Each brings one account down to its fill line, or as near to that as its donors can.

use std::sync::atomic::Ordering::{AcqRel, Acquire, Relaxed};
use std::sync::atomic::{AtomicBool, AtomicUsize};

use super::donors::{self, DonorQueue};
use super::patience::note_progress;
use super::seats::seats;
use crate::budget::{self, AccountSlot, Tag, alert};
use crate::heap::{self, bookkeeping};
use crate::reservoir;
use crate::units::MIB;

/// After a round that could not reach its line, the next one comes when the total has grown by this part, or by
/// [`BACK_OFF_MIN`] if that is more.
const BACK_OFF_PART: usize = 32;
const BACK_OFF_MIN: usize = MIB;

/// Whether some account may need a round that has not begun.
static ASKED: AtomicBool = AtomicBool::new(false);

/// Changes whenever a round frees something.
static FREED: AtomicUsize = AtomicUsize::new(0);

pub(super) fn freed() -> usize {
    FREED.load(Relaxed)
}

/// Has the background thread look for accounts that need a round.
pub(super) fn ask() {
    if !ASKED.swap(true, AcqRel) {
        heap::rouse_background();
    }
}

/// Whether the process is short of memory, so that only whole free pages are of use.
pub(crate) fn needs_pages() -> bool {
    budget::process().total() > budget::process().fill_line()
}

struct Round {
    account: &'static AccountSlot,
    tag: Tag,
    donors: DonorQueue,
    /// Whether the donors were listed after the last bytes were freed.
    fresh: bool,
    /// The room that a refused request needs under the fill line.
    wanted: usize,
}

impl Round {
    fn begin(tag: Tag) -> Self {
        if tag == Tag::PROCESS {
            // Free blocks that the threads keep come before anything that is evicted.
            heap::flush();
        }
        Self { account: tag.slot(), tag, donors: DonorQueue::of(tag), fresh: true, wanted: 0 }
    }

    /// Takes one step. False if the round is over.
    fn step(&mut self) -> bool {
        let (account, newest) = (self.account, seats().newest());
        // A request that would fail even with everything gone evicts nothing.
        let wanted = account.take_wanted();
        if wanted > self.wanted
            && account.total().saturating_sub(self.donors.reclaimable()).saturating_add(wanted) <= account.limit()
        {
            self.wanted = wanted;
        }
        let room = account.limit().saturating_sub(account.margin()).saturating_sub(self.wanted);
        let excess = account.total().saturating_sub(account.fill_line().min(room));
        if excess != 0 && self.tag.is_live() && self.reclaim(excess) {
            return true;
        }
        let (total, line) = (account.total(), account.wake_line());
        let backed_off = total.saturating_add((total / BACK_OFF_PART).max(BACK_OFF_MIN));
        if self.tag.is_live() {
            account.set_alert(if excess != 0 && total > line { backed_off } else { line });
        }
        seats().dismiss_all(account, newest);
        false
    }

    /// False if no donor has anything left.
    fn reclaim(&mut self, excess: usize) -> bool {
        let shed = alert::shed();
        let Some(freed) = self.donors.take_step(excess) else {
            // Some may have gained entries, or lost pins, since they were asked.
            self.donors = DonorQueue::of(self.tag);
            return !std::mem::replace(&mut self.fresh, true);
        };
        self.fresh &= freed == 0;
        FREED.fetch_add(freed, Relaxed);
        heap::flush_own();
        reservoir::make_room();
        note_progress();
        // The process's total is in pages, so blocks that leave their page in use pay nobody.
        seats().pay(self.account, if self.tag == Tag::PROCESS { alert::shed().wrapping_sub(shed) } else { freed });
        true
    }
}

/// Runs rounds until no account needs one. They take their steps in turn, and `between` is called after each turn.
/// Unless this is `asked`, it does so only if [`ask`] was called. This runs users' code.
pub(super) fn run(mut asked: bool, mut between: impl FnMut()) {
    let mut rounds = Vec::<Round>::new();
    loop {
        if std::mem::take(&mut asked) || ASKED.load(Acquire) && ASKED.swap(false, AcqRel) {
            for tag in due() {
                if rounds.iter().all(|round| round.tag != tag) {
                    let round = Round::begin(tag);
                    bookkeeping(|| rounds.push(round));
                }
            }
        }
        if rounds.is_empty() {
            return;
        }
        rounds.retain_mut(Round::step);
        between();
    }
}

/// The accounts that are over their wake lines, or that a thread waits for. The process comes last, since what the
/// others give back counts for it too.
fn due() -> Vec<Tag> {
    let is_over = |tag: Tag| tag.slot().total() > tag.slot().wake_line();
    let mut tags = donors::accounts(|tag| tag != Tag::PROCESS && is_over(tag));
    let waited_for = seats().accounts();
    bookkeeping(|| tags.extend(waited_for.into_iter().flatten().chain(is_over(Tag::PROCESS).then_some(Tag::PROCESS))));
    tags
}
