//! Rounds of relief. Each brings one account down to its fill line, or as near to that as its donors can.

use std::sync::atomic::Ordering::{AcqRel, Acquire, Relaxed};
use std::sync::atomic::{AtomicBool, AtomicUsize};

use std::time::{Duration, Instant};

use super::ceiling;
use super::donors::{self, DonorQueue};
use super::fork_lock::fork_lock;
use super::patience::note_progress;
use super::seats::seats;
use crate::budget::{self, AccountSlot, NO_LIMIT, Tag, alert};
use crate::heap::{self, bookkeeping};
use crate::reservoir;
use crate::units::MIB;

/// After a round that could not reach its line, the next one comes when the total has grown by this part, or by
/// [`BACK_OFF_MIN`] if that is more.
const BACK_OFF_PART: usize = 32;
const BACK_OFF_MIN: usize = MIB;

/// Whether some account may need a round that has not begun.
static ASKED: AtomicBool = AtomicBool::new(false);

/// Changes whenever a round frees something, or ends with room for a refused request.
static RELIEF: AtomicUsize = AtomicUsize::new(0);

pub(super) fn relief() -> usize {
    RELIEF.load(Relaxed)
}

fork_lock! {
    fn in_vain() -> Option<(Instant, Duration)> = None;
}

/// If the process's last round could not reach its line: when it ended, and how long it had by then freed nothing.
pub(super) fn last_in_vain() -> Option<(Instant, Duration)> {
    *in_vain()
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
    /// The total that leaves room for a request which the system has refused.
    cap: usize,
    /// When it began, or last freed something.
    fruitful: Instant,
}

impl Round {
    fn begin(tag: Tag) -> Self {
        if tag == Tag::PROCESS {
            // Free blocks that the threads keep come before anything that is evicted.
            heap::flush();
        }
        Self {
            account: tag.slot(),
            tag,
            donors: DonorQueue::of(tag),
            fresh: true,
            wanted: 0,
            cap: NO_LIMIT,
            fruitful: Instant::now(),
        }
    }

    /// Takes one step. False if the round is over.
    fn step(&mut self) -> bool {
        let (account, newest) = (self.account, seats().newest());
        if self.tag == Tag::PROCESS
            && let Some(total) = ceiling::heed(self.donors.reclaimable())
        {
            self.cap = self.cap.min(total.saturating_sub(account.margin()));
        }
        // A request that would fail even with everything gone evicts nothing.
        let most = account.usable_limit().saturating_sub(account.total().saturating_sub(self.donors.reclaimable()));
        let unseated = Some(account.take_wanted()).filter(|&bytes| bytes <= most).unwrap_or(0);
        self.wanted = self.wanted.max(unseated).max(seats().largest_refused(account, most));
        let room = account.limit().saturating_sub(account.margin()).min(account.usable_limit());
        let room = room.saturating_sub(self.wanted).min(self.cap);
        let excess = account.total().saturating_sub(account.fill_line().min(room));
        if excess != 0 && self.tag.is_live() && self.reclaim(excess) {
            return true;
        }
        let (total, line) = (account.total(), account.wake_line());
        let backed_off = total.saturating_add((total / BACK_OFF_PART).max(BACK_OFF_MIN));
        if self.tag.is_live() {
            account.set_alert(if excess != 0 && total > line { backed_off } else { line });
        }
        if self.tag == Tag::PROCESS {
            *in_vain() = (excess != 0).then(|| (Instant::now(), self.fruitful.elapsed()));
        }
        // Another thread may take that room first, and the waiter must then try again.
        RELIEF.fetch_add(usize::from(self.wanted != 0 && excess == 0), Relaxed);
        seats().dismiss_all(account, newest);
        false
    }

    /// False if no donor has anything left.
    fn reclaim(&mut self, excess: usize) -> bool {
        let mark = alert::ShedMark::now();
        let Some(freed) = self.donors.take_step(excess) else {
            // Some may have gained entries, or lost pins, since they were asked.
            self.donors = DonorQueue::of(self.tag);
            return !std::mem::replace(&mut self.fresh, true);
        };
        if freed != 0 {
            (self.fresh, self.fruitful) = (false, Instant::now());
        }
        RELIEF.fetch_add(freed, Relaxed);
        heap::flush_own();
        reservoir::make_room();
        note_progress();
        // The process's total is in pages, so blocks that leave their page in use pay nobody.
        seats().pay(self.account, if self.tag == Tag::PROCESS { mark.shed() } else { freed });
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
