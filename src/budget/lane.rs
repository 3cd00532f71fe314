//! Lanes, in which sessions open, grow, shrink and close without the ledger's lock.
//!
//! A lane is a lock around a few leases. A lease stands in for one parent account: it has bytes that the parent was
//! charged in advance, unused slots, and the sessions that it serves. Those sessions are out of the tree meanwhile.
//!
//! ```text
//! what the parent is charged for a lease = credit + left + what its sessions hold
//! ```
//!
//! The LANE rules in `docs/protocols.md` say who may touch what. Nothing may allocate or free under a lane's lock.

use std::cell::Cell;
use std::ops::{Deref, DerefMut};
use std::sync::Arc;

use super::slot::{AccountSlot, Kind, ShortLink, SlotLink, SlotLinks};
use crate::sync::atomic::Ordering::Relaxed;
use crate::sync::{RawGuard, RawLock, array_of, global, per_thread};

pub(super) const LANES: usize = if cfg!(granule_loom) { 2 } else { 64 };
/// How many parents a lane can serve at once.
pub(super) const LEASES: usize = 4;
/// The most unused slots that a lease keeps.
pub(super) const VACANT_MAX: usize = 128;

/// What a lane has of one parent.
pub(super) struct Lease {
    /// `None` while the lease is not in force.
    pub(super) parent: SlotLink,
    /// The bytes that its sessions can still be charged.
    pub(super) credit: usize,
    /// What closed sessions have left in use. It has yet to move from the parent to the instance.
    pub(super) left: usize,
    /// What was freed under stale tags. It has yet to be credited to the instance.
    pub(super) freed: usize,
    /// The credit that a renewal gives. The three figures above may add up to twice as much.
    pub(super) step: usize,
    /// Its sessions, newest first.
    pub(super) sessions: SlotLink,
    vacant: SlotLink,
    pub(super) vacancies: usize,
}

struct Lane([Lease; LEASES]);

/// Keeps each lock off its neighbours' cache lines.
#[repr(align(128))]
struct LaneLock(RawLock<Lane>);

global! {
    static LOCKS: [LaneLock; LANES] = array_of!(LaneLock(RawLock::new(Lane([Lease::NONE; LEASES]))));
}

per_thread! {
    static MINE: Cell<Option<usize>> = Cell::new(None);
}

/// This thread's lane, if it has one.
#[inline]
pub(super) fn mine() -> Option<usize> {
    MINE.with(Cell::get)
}

/// This thread's lane. A thread that has none yet gets the result of `choose`.
pub(super) fn mine_or(choose: impl FnOnce() -> usize) -> usize {
    let lane = mine().unwrap_or_else(choose);
    MINE.with(|mine| mine.set(Some(lane)));
    lane
}

/// # Safety
/// As for `RawLock::hold_for_fork`.
pub(super) unsafe fn hold_for_fork(held: bool) {
    // SAFETY: the caller's promise.
    LOCKS.iter().for_each(|lane| unsafe { lane.0.hold_for_fork(held) });
}

/// What the ledger knows of the lanes without their locks.
pub(super) struct LaneBook {
    /// The parent of each lease that is in force.
    pub(super) parents: [[SlotLink; LEASES]; LANES],
    /// How often each lane's threads have come to the ledger for want of a lease.
    pub(super) visits: [u8; LANES],
    /// How many lanes are in use, or 0 before the first thread has asked for one.
    pub(super) count: usize,
    /// The lane that a thread was last given.
    pub(super) latest: usize,
}

impl LaneBook {
    pub(super) const EMPTY: Self = Self { parents: [[None; LEASES]; LANES], visits: [0; LANES], count: 0, latest: 0 };
}

/// Where a lease is.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) struct LeaseId {
    pub(super) lane: usize,
    pub(super) way: usize,
}

impl LeaseId {
    /// The lease that has `slot`. It is certain only under the ledger's lock or that lane's (LANE-1).
    #[inline]
    pub(super) fn of(slot: &AccountSlot) -> Option<Self> {
        let number = usize::from(slot.lease.load(Relaxed)).checked_sub(1)?;
        Some(Self { lane: number / LEASES, way: number % LEASES })
    }

    /// Gives `slot` to a lease, or to the ledger. Both the ledger's lock and the lane's must be held (LANE-1).
    pub(super) fn assign(slot: &AccountSlot, to: Option<Self>) {
        slot.lease.store(to.map_or(0, |id| (1 + id.lane * LEASES + id.way) as u16), Relaxed);
    }

    pub(super) fn lock(self) -> LeaseGuard {
        LeaseGuard { lane: LOCKS[self.lane].0.lock(), id: self }
    }
}

/// A lease whose lane is locked.
pub(super) struct LeaseGuard {
    lane: RawGuard<'static, Lane>,
    pub(super) id: LeaseId,
}

impl Deref for LeaseGuard {
    type Target = Lease;
    fn deref(&self) -> &Lease {
        &self.lane.0[self.id.way]
    }
}

impl DerefMut for LeaseGuard {
    fn deref_mut(&mut self) -> &mut Lease {
        &mut self.lane.0[self.id.way]
    }
}

/// Locks the lease that has `slot`. With `None`, the caller must turn to the ledger.
#[inline]
pub(super) fn holding(slot: &AccountSlot) -> Option<LeaseGuard> {
    let lease = LeaseId::of(slot)?.lock();
    // The slot may have moved while this thread waited for the lock (LANE-2).
    (LeaseId::of(slot) == Some(lease.id)).then_some(lease)
}

/// Locks the lease of this thread's lane whose parent is `wanted`. Of several, it is the one with the most `left`.
#[inline]
pub(super) fn find(wanted: impl Fn(&AccountSlot) -> bool) -> Option<LeaseGuard> {
    let mut lease = LeaseId { lane: mine()?, way: 0 }.lock();
    let mut best: Option<(usize, usize)> = None;
    for (way, one) in lease.lane.0.iter().enumerate() {
        if one.parent.is_some_and(&wanted) && best.is_none_or(|(_, left)| one.left >= left) {
            best = Some((way, one.left));
        }
    }
    lease.id.way = best?.0;
    Some(lease)
}

impl Lease {
    pub(super) const NONE: Self =
        Self { parent: None, credit: 0, left: 0, freed: 0, step: 0, sessions: None, vacant: None, vacancies: 0 };

    /// Whether it holds so many bytes that some must go back to the ledger.
    pub(super) fn has_surplus(&self) -> bool {
        self.credit + self.left + self.freed > 2 * self.step
    }

    /// Charges one of its sessions, whose own limit must allow that. `None` if the credit is too small.
    pub(super) fn charge(&mut self, slot: &AccountSlot, bytes: usize) -> Option<()> {
        self.credit = self.credit.checked_sub(bytes)?;
        let held = slot.total() + bytes;
        set_held(slot, held);
        if held > slot.peak() {
            slot.peak.store(held, Relaxed);
        }
        Some(())
    }

    /// Undoes [`Lease::charge`].
    pub(super) fn uncharge(&mut self, slot: &AccountSlot, bytes: usize) {
        set_held(slot, slot.total() - bytes);
        self.credit += bytes;
    }

    /// Notes bytes that closed sessions have `left` in use, and bytes that were `freed` under stale tags of the same
    /// instance. As far as the two cancel out, the parent is still charged for them, so they are credit again (LANE-4).
    pub(super) fn note_survivors(&mut self, left: usize, freed: usize) {
        let (left, freed) = (self.left + left, self.freed + freed);
        let both = left.min(freed);
        (self.left, self.freed, self.credit) = (left - both, freed - both, self.credit + both);
    }
}

/// A session in a lane has no children, so its total is what it holds.
fn set_held(slot: &AccountSlot, bytes: usize) {
    slot.held.store(bytes, Relaxed);
    slot.total.store(bytes, Relaxed);
}

impl LeaseGuard {
    pub(super) fn links<'a>(&'a mut self, slot: &'a AccountSlot) -> &'a mut SlotLinks {
        debug_assert!(LeaseId::of(slot) == Some(self.id));
        // SAFETY: the slot is this lease's, whose one guard stays borrowed for as long as the result lives (LANE-1).
        slot.links.with_mut(|links| unsafe { &mut *links })
    }

    /// Puts a slot that was assigned to this lease among its sessions.
    pub(super) fn add_session(&mut self, slot: &'static AccountSlot) {
        let (parent, next) = (self.parent, self.sessions.replace(slot));
        let links = self.links(slot);
        (links.parent, links.previous, links.next) = (parent, ShortLink::NONE, next);
        if let Some(next) = next {
            self.links(next).previous = ShortLink::to(slot);
        }
        slot.clear_dormant();
    }

    pub(super) fn remove_session(&mut self, slot: &'static AccountSlot) {
        let SlotLinks { previous, next, .. } = *self.links(slot);
        match previous.get() {
            Some(previous) => self.links(previous).next = next,
            None => self.sessions = next,
        }
        if let Some(next) = next {
            self.links(next).previous = previous;
        }
    }

    /// Keeps an unused slot that was assigned to this lease.
    pub(super) fn add_vacant(&mut self, slot: &'static AccountSlot) {
        self.links(slot).next = self.vacant.replace(slot);
        self.vacancies += 1;
    }

    pub(super) fn take_vacant(&mut self) -> SlotLink {
        let slot = self.vacant?;
        self.vacant = self.links(slot).next;
        self.vacancies -= 1;
        Some(slot)
    }

    /// Opens a session, and moves `name` into it. `None` if the lease has no unused slot.
    pub(super) fn open(&mut self, name: &mut Option<Arc<str>>) -> SlotLink {
        let (instance, slot) = (self.parent?.instance(), self.take_vacant()?);
        slot.reset(self.links(slot), Kind::Session, instance, name);
        self.add_session(slot);
        Some(slot)
    }

    /// Makes a session's tags stale, and returns what is still in use. That is on its way to the instance.
    pub(super) fn close(&mut self, slot: &'static AccountSlot) -> usize {
        if std::mem::replace(&mut self.links(slot).closed, true) {
            return 0;
        }
        let spare = slot.expire();
        let in_use = slot.total() - spare;
        set_held(slot, 0);
        self.credit += spare;
        self.note_survivors(in_use, 0);
        self.links(slot).tainted |= in_use != 0;
        in_use
    }

    /// Keeps the slot of a closed session whose handle is gone. Returns the name, to be dropped outside the lock.
    pub(super) fn discard(&mut self, slot: &'static AccountSlot) -> Option<Arc<str>> {
        self.remove_session(slot);
        if !slot.is_worn_out() {
            self.add_vacant(slot);
        }
        self.links(slot).name.take()
    }
}
