//! What the allocator and the components call when memory runs short.

use std::sync::atomic::Ordering::{Relaxed, Release};
use std::sync::atomic::{AtomicBool, AtomicU32};
use std::sync::{Arc, Weak};
use std::time::{Duration, Instant};

use super::donors::{self, DonorQueue, Reclaim};
use super::seats::{Wish, seats};
use super::worth::Worth;
use super::{ceiling, dropping, errands, forks, kernel, patience, rounds};
use crate::budget::alert::{self, Debt};
use crate::budget::{self, Account, AccountSlot, Refusal, Tag};
use crate::error::{contained, with_reserve};
use crate::heap::{self, Upcalls, bookkeeping};
use crate::os;

use crate::sync::Hold;
use crate::units::KIB;

/// A thread may owe this much without waiting, so that an ordinary request never does.
const GRACE_MIN: usize = 128 * KIB;
/// Hundreds of threads could pass the target by a lot with that much each. So once an account is a margin over it,
/// they share this many margins of grace.
const CROWD_MARGINS: usize = 2;
/// Beyond that it may owe this part of the room up to one margin over the target. Many growing threads so run out of
/// grace before they pass that line by much.
const GRACE_PART: usize = 4;
/// A waiter pays back this part more than it has taken, so that an account which is over its target comes down.
const INTEREST_PART: usize = 4;
/// How long a thread sleeps when every seat is taken.
const SEAT_RETRY: Duration = Duration::from_millis(1);
/// Instances take memory from each other this often at most.
const COMPETE_EVERY: Duration = Duration::from_millis(10);

/// Whether [`compete`] has an errand waiting.
static COMPETING: AtomicBool = AtomicBool::new(false);

static UPCALLS: Upcalls =
    Upcalls { wait_for_target, wait_for_room, background_turn, background_stops: errands::hand_over };

/// Has `donor` give way while `account` or the process is over its target.
pub(crate) fn watch(account: &Account, donor: Weak<dyn Reclaim>) {
    // The allocator will take this lock, and its first use must be outside it.
    drop(seats());
    heap::connect(&UPCALLS);
    donors::enrol(account, donor);
    for slot in [account, budget::process()] {
        slot.set_alert(slot.wake_line());
    }
    if !os::SPAWNS_WITHOUT_ALLOCATING {
        errands::resume();
    }
}

fn background_turn() -> Option<Instant> {
    if patience::begin_turn() {
        // A `fork` may have cut an errand short before it could clear its flag or schedule the next one.
        COMPETING.store(false, Relaxed);
        kernel::follow_again();
    }
    let between = || {
        forks::let_pass();
        errands::run_one();
    };
    forks::keep_out_of(|| {
        contained(|| with_reserve(|| rounds::run(false, between)));
        errands::run_one()
    })
}

/// Whether the background thread runs, after starting it if the allocator may.
fn has_background() -> bool {
    heap::ensure_background(false)
}

/// Asks for a round, and waits until the wish is met or the round is over. False if the thread gave up.
fn wait(wish: Wish) -> bool {
    let seat = loop {
        let taken = seats().take(wish);
        match taken {
            Some(seat) => break seat,
            None if patience::may_wait_for_room() => std::thread::sleep(SEAT_RETRY),
            None => return false,
        }
    };
    rounds::ask();
    patience::wait_while(seat.bell, seat.rung, has_background)
}

/// What a thread may owe to an account without waiting, while the threads can write to `level` bytes of it.
fn grace(account: &AccountSlot, level: usize) -> usize {
    let (margin, crowd) = (account.margin(), CROWD_MARGINS * account.margin());
    match level.saturating_sub(account.allowed()) {
        0 => usize::MAX,
        excess if excess <= margin => (margin.saturating_sub(excess) / GRACE_PART).max(GRACE_MIN),
        _ => (crowd / heap::threads().max(1)).min(GRACE_MIN),
    }
}

/// Called after a charge of this thread has passed an alert.
fn wait_for_target() {
    if heap::is_background() || !has_background() {
        return;
    }
    rounds::ask();
    for debt @ Debt { account, bytes, untouched } in alert::debts() {
        // The total is never under the level, and is known without a lock.
        if patience::may_wait()
            && bytes > grace(account, account.total())
            && bytes > grace(account, seats().level(account))
        {
            debt.clear();
            let owed = bytes.saturating_add(bytes / INTEREST_PART);
            wait(Wish { account, owed, untouched: Some(untouched), refused: 0 });
        }
    }
}

fn wait_for_room(refusal: Refusal) -> bool {
    let (account, requested) = (refusal.by.slot(), refusal.requested);

    if heap::is_background() || !has_background() {
        return false;
    } else if refusal.by == Tag::NONE {
        ceiling::note_refusal(requested);
    } else if !alert::want(refusal) {
        return false;
    }
    if !patience::may_wait_for_room() {
        rounds::ask();
        return false;
    }
    let (relief, refused) = (rounds::relief(), if refusal.by == Tag::NONE { 0 } else { requested });
    let owed = requested.saturating_mul(2).saturating_add(account.margin());
    wait(Wish { account, owed, untouched: None, refused }) && rounds::relief() != relief
}

/// Gets an account back under its target before it returns, as far as the donors can.
pub(crate) fn request_relief(account: &'static AccountSlot) {
    if !alert::has_stock() {
        return;
    }
    if !errands::resume() {
        relieve_here();
    } else if patience::may_wait() {
        wait(Wish {
            account,
            owed: account.total().saturating_sub(account.fill_line()).saturating_mul(2),
            untouched: None,
            refused: 0,
        });
    } else {
        rounds::ask();
    }
}

fn relieve_here() {
    if !Hold::any() {
        heap::outside(|| with_reserve(|| rounds::run(true, || ())));
    }
}

/// Called by a cache or a pool of `instance` that has grown. It keeps the background thread at its work, or does that
/// work here if there is no such thread.
#[inline]
pub(crate) fn attend(instance: &AccountSlot) {
    kernel::follow_kernel();
    if !heap::has_background() {
        attend_alone(instance);
    }
}

#[cold]
fn attend_alone(instance: &AccountSlot) {
    if !errands::resume() {
        kernel::look();
        dropping::drop_left();
        if [instance, budget::process()].iter().any(|account| account.is_alert()) {
            relieve_here();
        }
    }
}

/// Has the background thread run `work`, which may run a user's code, and waits for that if this thread may. Without
/// a background thread the work is dropped, so it must be such that someone else comes to do it.
pub(crate) fn delegate(work: impl FnOnce() + Send + 'static) {
    if !errands::resume() {
        return;
    }
    let done = bookkeeping(|| Arc::new(AtomicU32::new(0)));
    let theirs = done.clone();
    errands::schedule(Instant::now(), move || {
        contained(work);
        theirs.store(1, Release);
        os::wake(&theirs, 1);
    });
    if patience::may_wait() {
        patience::wait_while(&done, 0, has_background);
    }
}

/// Called by a donor that lacks `bytes` because the process is full. If other instances have much less use for their
/// memory, the background thread takes it from them, and then calls `granted`.
pub(crate) fn compete<T: Reclaim + 'static>(asker: &Arc<T>, bytes: usize, granted: fn(&T)) {
    if COMPETING.load(Relaxed) || COMPETING.swap(true, Relaxed) {
        return;
    }
    let asker = Arc::downgrade(asker);
    errands::schedule(Instant::now() + COMPETE_EVERY, move || {
        COMPETING.store(false, Relaxed);
        let Some(asker) = asker.upgrade() else { return };
        let (mut others, mine, mark) =
            (DonorQueue::of(Tag::PROCESS), asker.worth().min(Worth::FULL), alert::ShedMark::now());
        while let lacking @ 1.. = bytes.saturating_sub(mark.shed())
            && others.first_worth().is_some_and(|worth| worth.is_well_under(mine))
        {
            others.take_step(lacking);
            heap::flush_own();
            granted(&asker);
        }
    });
}
