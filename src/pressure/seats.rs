//! The threads that wait for memory, and what each of them still has to see freed.
//!
//! What a round frees is shared equally among the waiters of its account. So a thread that owes little never waits
//! behind one that owes a lot. Waiters are inside the allocator, so nothing here allocates.

use std::sync::atomic::AtomicU32;
use std::sync::atomic::Ordering::{Relaxed, Release};

use super::fork_lock::fork_lock;
use crate::budget::{AccountSlot, Tag};
use crate::os;

/// More waiters than this take turns at the seats.
const SEATS: usize = if cfg!(granule_loom) { 1 } else { 256 };

/// What one thread waits for.
#[derive(Clone, Copy)]
pub(super) struct Wish {
    pub(super) account: &'static AccountSlot,
    /// It goes on once this much has been freed for it.
    pub(super) owed: usize,
    /// The part of the account's total that it will not write to while it waits. With that, it also goes on once
    /// there is room for these bytes beside all that the other threads can write to.
    pub(super) untouched: Option<usize>,
    /// The size of its request that the account's limit has refused, or 0.
    pub(super) refused: usize,
}

#[derive(Clone, Copy)]
struct Waiter {
    wish: Wish,
    ticket: u64,
}

pub(super) struct Seats {
    waiters: [Option<Waiter>; SEATS],
    tickets: u64,
}

fork_lock! {
    pub(super) fn seats() -> Seats = Seats { waiters: [None; SEATS], tickets: 0 };
}

/// Each changes when its seat is left.
static BELLS: [AtomicU32; SEATS] = [const { AtomicU32::new(0) }; SEATS];

/// A place among the waiters. It is over when `bell` no longer holds `rung`.
pub(super) struct Seat {
    pub(super) bell: &'static AtomicU32,
    pub(super) rung: u32,
    number: usize,
}

impl Drop for Seat {
    fn drop(&mut self) {
        if self.bell.load(Relaxed) == self.rung {
            let mut seats = seats();
            if self.bell.load(Relaxed) == self.rung {
                seats.dismiss(self.number);
            }
        }
    }
}

impl Seats {
    fn of(&self, account: &AccountSlot) -> impl Iterator<Item = Wish> {
        self.waiters.iter().flatten().map(|waiter| waiter.wish).filter(move |wish| wish.account.is(account))
    }

    /// The account of each seat that is taken.
    pub(super) fn accounts(&self) -> [Option<Tag>; SEATS] {
        self.waiters.each_ref().map(|waiter| Some(waiter.as_ref()?.wish.account.tag()))
    }

    /// The account's total, less the blocks that its waiters have not received yet.
    pub(super) fn level(&self, account: &AccountSlot) -> usize {
        self.of(account).filter_map(|wish| wish.untouched).fold(account.total(), usize::saturating_sub)
    }

    /// The largest request of at most `most` bytes that a waiter was refused, or 0.
    pub(super) fn largest_refused(&self, account: &AccountSlot, most: usize) -> usize {
        self.of(account).map(|wish| wish.refused).filter(|&bytes| bytes <= most).max().unwrap_or(0)
    }

    /// The ticket of the newest waiter.
    pub(super) fn newest(&self) -> u64 {
        self.tickets
    }

    /// `None` if every seat is taken.
    pub(super) fn take(&mut self, wish: Wish) -> Option<Seat> {
        let number = self.waiters.iter().position(Option::is_none)?;
        self.tickets += 1;
        self.waiters[number] = Some(Waiter { wish, ticket: self.tickets });
        Some(Seat { bell: &BELLS[number], rung: BELLS[number].load(Relaxed), number })
    }

    fn dismiss(&mut self, number: usize) {
        self.waiters[number] = None;
        BELLS[number].fetch_add(1, Release);
        os::wake(&BELLS[number], 1);
    }

    fn dismiss_if(&mut self, account: &AccountSlot, mut done: impl FnMut(&mut Waiter) -> bool) {
        for number in 0..SEATS {
            if self.waiters[number].as_mut().is_some_and(|waiter| waiter.wish.account.is(account) && done(waiter)) {
                self.dismiss(number);
            }
        }
    }

    /// Shares out bytes that were freed in an account, and lets the waiters go on that are paid or that fit.
    pub(super) fn pay(&mut self, account: &AccountSlot, freed: usize) {
        let (share, mut level) = (freed / self.of(account).count().max(1), self.level(account));
        self.dismiss_if(account, |Waiter { wish, .. }| {
            wish.owed = wish.owed.saturating_sub(share);
            let fits = wish.untouched.is_some_and(|bytes| level.saturating_add(bytes) <= account.wake_line());
            let done = wish.owed == 0 || fits;
            level = level.saturating_add(wish.untouched.filter(|_| done).unwrap_or(0));
            done
        });
    }

    /// Lets the waiters of an account go on that had come by the ticket `newest`. Its round is over.
    pub(super) fn dismiss_all(&mut self, account: &AccountSlot, newest: u64) {
        self.dismiss_if(account, |waiter| waiter.ticket <= newest);
    }
}
