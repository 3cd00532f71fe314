//! The handle that keeps an account open.

use std::ops::Deref;
use std::sync::Arc;

use super::balance::{give_shared, this_thread};
use super::leasing::{lock_exactly, lock_for, unlock_and_trim};
use super::refusal::{Mode, NO_LIMIT, Refusal};
use super::slot::{AccountSlot, Kind, SlotLinks};
use super::tag::{NAME_SHIFT, Tag};
use super::{alert, lane, ledger, leftovers};
use crate::sync::atomic::Ordering::{Acquire, Relaxed, Release};

/// An open account. Dropping it closes it. Accounts may be dropped in any order: one stays in the
/// tree until its children are gone, and an instance until its last block is freed.
pub(crate) struct Account {
    tag: Tag,
    slot: &'static AccountSlot,
}

static_assertions::assert_impl_all!(Account: Send, Sync);

impl Account {
    fn of(tag: Tag) -> Self {
        Self { tag, slot: tag.slot() }
    }

    /// The root. Dropping this handle, or that of [`Account::private_area`], does nothing.
    pub(crate) fn process() -> Self {
        Self::of(Tag::PROCESS)
    }

    /// The process's PGA, which holds the threads' accounts.
    pub(crate) fn private_area() -> Self {
        Self::of(Tag::PRIVATE_AREA)
    }

    /// Opens an account under this one.
    pub(crate) fn open(&self, kind: Kind, mut name: Option<Arc<str>>, limit: usize) -> Result<Self, Refusal> {
        let named = name.as_ref().filter(|_| kind == Kind::Session);
        let number = named.map_or(0, |name| leftovers::choose(self.instance().tag(), name));
        let slot = if kind == Kind::Session {
            let in_lane = lane::find(|parent| parent.is(self.slot)).and_then(|mut lease| lease.open(&mut name));
            in_lane.or_else(|| lock_for(self.slot).open_session(self.slot, &mut name))
        } else {
            lock_for(self.slot).open(self.slot, kind, &mut name)
        };
        let slot = slot.ok_or(Refusal::system(size_of::<AccountSlot>()))?;
        slot.limit.store(limit, Relaxed);
        if number != 0 {
            slot.word.fetch_or((number as u64) << NAME_SHIFT, Relaxed);
        }
        Ok(Self { tag: slot.tag(), slot })
    }

    /// Opens the account of a thread, without allocating.
    pub(crate) fn open_thread(id: u32) -> Option<Self> {
        let mut ledger = ledger::lock();
        let slot = ledger.open(Tag::PRIVATE_AREA.slot(), Kind::Thread, &mut None)?;
        ledger.links(slot).thread = id;
        Some(Self { tag: slot.tag(), slot })
    }

    /// Opens an instance under the process. It inherits what outlives its other accounts, and is
    /// never charged directly.
    pub(crate) fn open_instance(name: Option<Arc<str>>) -> Result<Self, Refusal> {
        let instance = Self::process().open(Kind::Instance, name, NO_LIMIT)?;
        let mut ledger = ledger::lock();
        let aggregate = ledger.open(instance.slot, Kind::Aggregate, &mut None);
        ledger.links(instance.slot).aggregate = aggregate;
        drop(ledger);
        aggregate.map(|_| instance).ok_or(Refusal::system(size_of::<AccountSlot>()))
    }

    #[inline]
    pub(crate) fn tag(&self) -> Tag {
        self.tag
    }

    #[inline]
    pub(crate) fn is_open(&self) -> bool {
        self.tag.matches(self.word.load(Relaxed))
    }

    /// [`Tag::is_solvent`], for an account at hand.
    #[inline]
    pub(crate) fn is_solvent(&self) -> bool {
        self.tag.is_solvent_in(self.word.load(Relaxed))
    }

    /// The bytes in use by the account and its descendants, and credit that threads have drawn.
    pub(crate) fn used(&self) -> usize {
        let lease = lane::holding(self.slot);
        let _ledger = lease.is_none().then(|| lock_exactly(self.slot));
        let mine = if self.is_home() && self.tag.is_live() { self.home_credit.load(Relaxed) } else { 0 };
        self.total().saturating_sub(self.spare() + mine)
    }

    /// The [total](AccountSlot::total) without the lanes' leases. The process's has none, and takes no lock.
    pub(crate) fn total_without_leases(&self) -> usize {
        let _ledger = (!self.is_process()).then(|| lock_exactly(self.slot));
        self.total()
    }

    /// Whether `bytes` more are within the account's own limit, once its work areas have spilled.
    pub(crate) fn fits_own_limit(&self, bytes: usize) -> bool {
        lock_exactly(self.slot).fits_after_spills(self.slot, bytes)
    }

    /// Sets the limit, and raises or clears the alarm to match it.
    pub(crate) fn set_limit(&self, limit: usize) {
        let mut ledger = lock_exactly(self.slot);
        self.alarmed.store(false, Relaxed);
        if !ledger.change_limit(self.slot, limit) {
            ledger.raise(self.slot, Refusal::at(self.slot, 0));
        }
        alert::rearm(self.slot);
    }

    pub(crate) fn set_target(&self, target: usize) {
        let _ledger = lock_exactly(self.slot);
        self.target.store(target, Relaxed);
        alert::rearm(self.slot);
    }

    /// For an instance or the process: the sum over its sessions, threads and work areas.
    pub(crate) fn aggregate(&self) -> &'static AccountSlot {
        lock_for(self.slot).links(self.slot).aggregate.unwrap_or(self.slot)
    }

    /// Sets the limit of [`Account::aggregate`]. If it is passed by more than work areas can spill, the largest
    /// session is told to end.
    pub(crate) fn set_aggregate_limit(&self, limit: usize) {
        let aggregate = self.aggregate();
        let mut ledger = lock_exactly(aggregate);
        if !ledger.change_limit(aggregate, limit) {
            ledger.end_largest(aggregate, aggregate, Refusal::at(aggregate, 0), Mode::Soft);
        }
    }

    /// Why the alarm was raised, if it was.
    #[inline]
    pub(crate) fn alarm(&self) -> Option<Refusal> {
        self.is_alarmed().then(|| lock_for(self.slot).links(self.slot).alarm)
    }

    /// Records why a request of the account's handle failed. An alarm's cause is not replaced.
    #[cold]
    pub(crate) fn note(&self, refusal: Refusal) {
        let mut ledger = lock_for(self.slot);
        if !self.is_alarmed() {
            ledger.links(self.slot).alarm = refusal;
        }
    }

    /// The cause of the alarm, or else the last refusal that was noted.
    pub(crate) fn refusal(&self) -> Option<Refusal> {
        Some(lock_for(self.slot).links(self.slot).alarm).filter(|&refusal| refusal != Refusal::system(0))
    }

    /// Moves the account and all that it holds under `parent`, which must be of the same instance,
    /// no session, and not under this account. A soft move ignores the destination's limits. `thread` is the
    /// system's number of the thread that it now belongs to, or 0.
    pub(crate) fn move_to(&self, parent: &Self, thread: u32, mode: Mode) -> Result<(), Refusal> {
        let mut ledger = lock_exactly(self.slot);
        ledger.recall_for(parent.slot, self.total());
        let mut node = Some(parent.slot).filter(|_| mode != Mode::Soft);
        while let Some(bound) = node.filter(|bound| !ledger.is_under(self.slot, bound)) {
            let bytes = self.total().saturating_sub(self.spare());
            if !ledger.fits(bound, bytes) {
                return Err(Refusal::at(bound, bytes));
            }
            node = ledger.above(bound);
        }
        ledger.collect_spare(self.slot, 0);
        ledger.move_to(self.slot, parent.slot);
        ledger.links(self.slot).thread = thread;
        Ok(())
    }

    /// Makes this thread the account's home, where charges need no atomic operation. False if it
    /// has one. The thread must call [`Account::leave_home`] before the handle is dropped.
    pub(crate) fn claim_home(&self) -> bool {
        self.home.compare_exchange(0, this_thread(), Acquire, Relaxed).is_ok()
    }

    #[inline]
    pub(crate) fn is_home(&self) -> bool {
        self.home.load(Relaxed) == this_thread()
    }

    /// Returns the home thread's credit to the account. It does nothing on another thread.
    pub(crate) fn flush_home(&self) {
        if self.is_home() {
            let credit = self.home_credit.load(Relaxed);
            self.home_credit.store(0, Relaxed);
            if credit != 0 {
                give_shared(self.tag, self.slot, credit);
            }
        }
    }

    /// Undoes [`Account::claim_home`]. It does nothing on another thread.
    pub(crate) fn leave_home(&self) {
        if self.is_home() {
            self.flush_home();
            self.home.store(0, Release);
        }
    }

    /// Closes the account while its handle lives on. What is in use moves to its instance, and so
    /// do later soft charges. Hard ones are refused.
    pub(crate) fn close(&self) {
        let keep = |links: &mut SlotLinks| {
            links.tainted = true;
            links.name.clone()
        };
        let (left, name);
        if let Some(mut lease) = lane::holding(self.slot) {
            (left, name) = (lease.close(self.slot), keep(lease.links(self.slot)));
            unlock_and_trim(lease);
        } else {
            let mut ledger = lock_exactly(self.slot);
            (left, name) = (ledger.close(self.slot), keep(ledger.links(self.slot)));
        }
        leftovers::note_closed(self.tag, self.instance().tag(), name.as_ref(), left);
    }

    /// The name that it was opened with.
    pub(crate) fn name(&self) -> Option<Arc<str>> {
        match lane::holding(self.slot) {
            Some(mut lease) => lease.links(self.slot).name.clone(),
            None => lock_for(self.slot).links(self.slot).name.clone(),
        }
    }
}

impl Tag {
    /// Raises the account's alarm, unless it is closed.
    #[cold]
    pub(crate) fn raise_alarm(self, cause: Refusal) {
        let mut ledger = ledger::lock();
        ledger.take_from_lane(self);
        if self.is_live() {
            ledger.raise(self.slot(), cause);
        }
    }
}

impl Deref for Account {
    type Target = AccountSlot;
    #[inline]
    fn deref(&self) -> &AccountSlot {
        self.slot
    }
}

impl Drop for Account {
    fn drop(&mut self) {
        if self.tag.is_fixed() {
            return;
        }
        let instance = self.instance().tag();
        let (left, name);
        if let Some(mut lease) = lane::holding(self.slot) {
            (left, name) = (lease.close(self.slot), lease.discard(self.slot));
            unlock_and_trim(lease);
        } else {
            let mut ledger = lock_exactly(self.slot);
            left = ledger.close(self.slot);
            let links = ledger.links(self.slot);
            (links.dropped, name) = (true, links.name.take());
            ledger.reap(Some(self.slot));
        }
        leftovers::note_closed(self.tag, instance, name.as_ref(), left);
    }
}
