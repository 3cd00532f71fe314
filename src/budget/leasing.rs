//! The ledger's side of the lanes: it grants, renews and recalls their leases.
//!
//! A lease is in force only while every account that it is charged to is under its wake line. Whatever would pass such a
//! line, or needs exact sums, first recalls the leases there. So the rest of the ledger never meets one (LANE-3).

use std::sync::Arc;

use super::lane::{self, LANES, LEASES, Lease, LeaseGuard, LeaseId, VACANT_MAX};
use super::ledger::{self, Ledger};
use super::refusal::NO_LIMIT;
use super::slot::{AccountSlot, Kind, SlotLink, SlotLinks};
use super::tag::Tag;
use crate::os;
use crate::sync::RawGuard;
use crate::sync::atomic::Ordering::Relaxed;
use crate::units::{KIB, MIB};

/// A lane gets a lease at this many visits to the ledger. So a few sessions cause none, and recalls cause little churn.
const VISITS_FOR_LEASE: u8 = 16;
/// A lease's step starts here, and doubles each time that its bytes run out or over.
const STEP_MIN: usize = 32 * KIB;
const STEP_MAX: usize = 2 * MIB;
/// The leases under an account share this part of its budget for their steps.
const BUDGET_PART: usize = 64;
/// A step is at most this part of the room under each wake line.
const ROOM_PART: usize = 4;
/// How many unused slots a lease gets at once.
const VACANT_STEP: usize = if cfg!(granule_loom) { 1 } else { 16 };

/// The total that leases must not take an account past.
fn line(bound: &AccountSlot) -> usize {
    bound.wake_line().min(bound.alert.load(Relaxed))
}

fn has_leases(bound: &AccountSlot) -> bool {
    bound.leases.load(Relaxed) != 0
}

/// Locks the ledger, with the account of a live handle in the tree.
pub(super) fn lock_for(slot: &'static AccountSlot) -> RawGuard<'static, Ledger> {
    let mut ledger = ledger::lock();
    if let Some(id) = LeaseId::of(slot) {
        ledger.put_in_tree(&mut id.lock(), slot);
    }
    ledger
}

/// [`lock_for`], with all of the account's descendants in the tree too, and no lease in its total.
pub(super) fn lock_exactly(slot: &'static AccountSlot) -> RawGuard<'static, Ledger> {
    let mut ledger = lock_for(slot);
    ledger.recall(slot);
    ledger
}

/// Takes the leases out of an account's total, for a caller that is about to refuse something by that total.
pub(crate) fn recall_leases(bound: &AccountSlot) {
    ledger::lock().recall(bound);
}

/// Unlocks a lease that has gained bytes or slots, and takes to the ledger what is too much.
#[inline]
pub(super) fn unlock_and_trim(lease: LeaseGuard) {
    let (id, surplus, crowded) = (lease.id, lease.has_surplus(), lease.vacancies > VACANT_MAX);
    drop(lease);
    if surplus || crowded {
        trim(id, surplus);
    }
}

#[cold]
fn trim(id: LeaseId, grows: bool) {
    ledger::lock().renew(id.lock(), grows);
}

impl Ledger {
    /// Visits the accounts that count a lease of `parent`: itself, its ancestors, and the aggregate of its instance.
    fn each_lessor(&mut self, parent: &'static AccountSlot, mut visit: impl FnMut(&mut Self, &'static AccountSlot)) {
        let mut node = Some(parent);
        while let Some(bound) = node {
            visit(self, bound);
            node = self.links(bound).parent;
        }
        if let Some(aggregate) = self.links(parent.instance()).aggregate {
            visit(self, aggregate);
        }
    }

    /// Changes the totals that count a lease of `parent`, except that of `skipped`. The process's is physical.
    fn adjust_lessors(&mut self, parent: &'static AccountSlot, change: isize, skipped: SlotLink) {
        self.each_lessor(parent, |ledger, bound| {
            if change != 0 && !bound.is_process() && skipped.is_none_or(|skipped| !skipped.is(bound)) {
                ledger.adjust_total(bound, change);
            }
        });
    }

    fn count_lease(&mut self, parent: &'static AccountSlot, change: i16) {
        let count = |bound: &AccountSlot| bound.leases.load(Relaxed).wrapping_add_signed(change);
        self.each_lessor(parent, |_, bound| bound.leases.store(count(bound), Relaxed));
    }

    /// The largest step that a lease of `parent` may have now, if it may be in force at all.
    fn largest_step(&mut self, parent: &'static AccountSlot) -> Option<usize> {
        let mut step = STEP_MAX;
        self.each_lessor(parent, |ledger, bound| {
            let SlotLinks { closed, review_at, .. } = *ledger.links(bound);
            let share = bound.budget() / BUDGET_PART / usize::from(bound.leases.load(Relaxed).max(1));
            let room = if bound.is_process() { NO_LIMIT } else { line(bound).saturating_sub(bound.total()) };
            step = if closed || review_at != 0 { 0 } else { step.min(share.max(STEP_MIN)).min(room / ROOM_PART) };
        });
        Some(step).filter(|&step| step >= STEP_MIN)
    }

    /// The lease of `parent` in this thread's lane, which is granted if it is due. The caller must renew it.
    fn lease_of(&mut self, parent: &'static AccountSlot) -> Option<LeaseGuard> {
        let book = &mut self.lanes;
        let lane = lane::mine_or(|| {
            if book.count == 0 {
                book.count = LANES.min(2 * os::cpus());
            }
            book.latest = (book.latest + 1) % book.count;
            book.latest
        });
        let (parents, ids) = (book.parents[lane], (0..LEASES).map(|way| LeaseId { lane, way }));
        if let Some(id) = ids.clone().find(|id| parents[id.way].is_some_and(|other| other.is(parent))) {
            return Some(id.lock());
        }
        book.visits[lane] = (book.visits[lane] + 1) % VISITS_FOR_LEASE;
        if book.visits[lane] != 0 {
            return None;
        }
        self.largest_step(parent)?;
        let unused = ids.clone().find(|id| parents[id.way].is_none());
        let mut lease = unused.into_iter().chain(ids).map(LeaseId::lock).find(|lease| lease.sessions.is_none())?;
        self.end(&mut lease);
        (lease.parent, lease.step) = (Some(parent), STEP_MIN);
        self.lanes.parents[lane][lease.id.way] = Some(parent);
        self.count_lease(parent, 1);
        Some(lease)
    }

    /// Enters a lease's bytes into the tree's sums, which leaves it none (LANE-4).
    fn square(&mut self, lease: &mut Lease, parent: &'static AccountSlot) {
        let [credit, left, freed] = [&mut lease.credit, &mut lease.left, &mut lease.freed].map(std::mem::take);
        let instance = parent.instance();
        self.adjust_lessors(parent, -(credit as isize), None);
        // These bytes stay within the instance, whose total may already have lost them to another lane's `freed`.
        self.adjust_lessors(parent, -(left as isize), Some(instance));
        instance.held.store(instance.held.load(Relaxed).wrapping_add(left), Relaxed);
        self.adjust(instance, -(freed as isize));
    }

    /// Brings a lease back to one step of credit, which `grows` first. If memory is short, the lease ends instead.
    fn renew(&mut self, mut lease: LeaseGuard, grows: bool) {
        let Some(parent) = lease.parent else { return };
        self.square(&mut lease, parent);
        let Some(largest) = self.largest_step(parent) else { return self.end(&mut lease) };
        if lease.vacancies > VACANT_MAX {
            self.shelve_vacant(&mut lease, VACANT_MAX / 2);
        }
        lease.step = largest.min(lease.step << u8::from(grows));
        // A lease that only gathers frees needs no credit.
        if lease.sessions.is_some() || lease.vacancies != 0 {
            lease.credit = lease.step;
            self.adjust_lessors(parent, lease.step as isize, None);
        }
    }

    /// Takes back all that a lease has.
    fn end(&mut self, lease: &mut LeaseGuard) {
        let Some(parent) = lease.parent else { return };
        self.square(lease, parent);
        // The oldest goes first, so that the sessions stand in the tree as if they had been opened there.
        let mut node = std::iter::successors(lease.sessions, |&slot| lease.links(slot).next).last();
        while let Some(slot) = node {
            node = lease.links(slot).previous.get();
            self.put_in_tree(lease, slot);
        }
        self.shelve_vacant(lease, 0);
        self.count_lease(parent, -1);
        self.lanes.parents[lease.id.lane][lease.id.way] = None;
        **lease = Lease::NONE;
    }

    fn shelve_vacant(&mut self, lease: &mut LeaseGuard, keep: usize) {
        while lease.vacancies > keep
            && let Some(slot) = lease.take_vacant()
        {
            LeaseId::assign(slot, None);
            self.shelve(slot);
        }
    }

    /// Moves a session from its lease into the tree. Its parent's total has its bytes already.
    fn put_in_tree(&mut self, lease: &mut LeaseGuard, slot: &'static AccountSlot) {
        lease.remove_session(slot);
        LeaseId::assign(slot, None);
        if let Some(parent) = lease.parent {
            self.link(slot, parent);
        }
    }

    /// Puts the account of a tag into the tree if it is in a lane, and returns the lease that had it. Afterwards the tag
    /// is either stale, or stays live while the ledger is locked.
    pub(super) fn take_from_lane(&mut self, tag: Tag) -> Option<LeaseId> {
        let mut lease = LeaseId::of(tag.slot())?.lock();
        tag.is_live().then(|| self.put_in_tree(&mut lease, tag.slot()))?;
        Some(lease.id)
    }

    /// Moves an account into a lane, if it is a session that needs nothing of the tree. It goes back to the lease that it
    /// was taken `from` under this hold of the lock, whose step then grows, or else to this thread's.
    pub(super) fn offer_to_lane(&mut self, slot: &'static AccountSlot, from: Option<LeaseId>) {
        let SlotLinks { kind: Kind::Session, closed: false, child: None, review_at: 0, parent: Some(parent), .. } =
            *self.links(slot)
        else {
            return;
        };
        if slot.is_alarmed() || !slot.tag().is_solvent() || slot.alert.load(Relaxed) != NO_LIMIT || has_leases(slot) {
            return;
        }
        let from = from.filter(|id| self.lanes.parents[id.lane][id.way].is_some());
        let Some(mut lease) = from.map(LeaseId::lock).or_else(|| self.lease_of(parent)) else { return };
        self.unlink(slot);
        LeaseId::assign(slot, Some(lease.id));
        lease.add_session(slot);
        self.renew(lease, from.is_some());
    }

    /// [`Ledger::open`] for a session, which starts in this thread's lane if that has a lease of `parent` or gets one.
    pub(super) fn open_session(&mut self, parent: &'static AccountSlot, name: &mut Option<Arc<str>>) -> SlotLink {
        let Some(mut lease) = self.lease_of(parent) else { return self.open(parent, Kind::Session, name) };
        while lease.vacancies < VACANT_STEP
            && let Some(slot) = self.take_slot(parent.instance())
        {
            LeaseId::assign(slot, Some(lease.id));
            lease.add_vacant(slot);
        }
        let slot = lease.open(name);
        self.renew(lease, false);
        slot
    }

    /// Lets this thread's lane gather later frees under the stale tags of `instance`, if a lease is due.
    pub(super) fn expect_stale_frees(&mut self, instance: &'static AccountSlot) {
        if let Some(lease) = self.lease_of(instance) {
            self.renew(lease, false);
        }
    }

    /// Ends every lease that counts in `bound`.
    #[inline]
    pub(super) fn recall(&mut self, bound: &AccountSlot) {
        let mut ids = (0..LANES * LEASES).map(|number| LeaseId { lane: number / LEASES, way: number % LEASES });
        while has_leases(bound)
            && let Some(id) = ids.next()
        {
            let Some(parent) = self.lanes.parents[id.lane][id.way] else { continue };
            let mut counts = false;
            self.each_lessor(parent, |_, lessor| counts |= lessor.is(bound));
            if counts {
                self.end(&mut id.lock());
            }
        }
    }

    /// Ends the leases under each account that a charge of `bytes` to `slot` would take past its line.
    #[inline]
    pub(super) fn recall_for(&mut self, slot: &'static AccountSlot, bytes: usize) {
        if has_leases(slot.instance()) {
            self.each_bound(slot, |ledger, bound| {
                if has_leases(bound) && bound.total().saturating_add(bytes) > line(bound) {
                    ledger.recall(bound);
                }
            });
        }
    }
}
