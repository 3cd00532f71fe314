//! What happens when a charge meets a limit.

use super::ledger::Ledger;
use super::refusal::{Mode, NO_LIMIT, Refusal};
use super::slot::{AccountSlot, Kind};
use super::tag::Tag;
use crate::sync::atomic::Ordering::Relaxed;
use crate::units::KIB;

/// Past a limit, a soft charge prepays as if there were room for this many times the excess. So a total that has just
/// passed its limit is not inflated by much, and one that is far past it comes to the ledger as seldom as any other.
const ROOM_PER_EXCESS: usize = 4;
const ROOM_PAST_MIN: usize = 256 * KIB;

impl Refusal {
    pub(super) fn at(slot: &AccountSlot, requested: usize) -> Self {
        Self { requested, limit: slot.limit(), by: slot.tag() }
    }

    /// Records that the refusal stands. If it is the process's, work areas are told to spill, or else its largest
    /// session is told to end.
    pub(crate) fn settle(self, requester: Tag) {
        if self.by != Tag::PROCESS {
            return;
        }
        let (root, mut ledger) = (self.by.slot(), super::leasing::lock_exactly(self.by.slot()));
        let slot = Some(requester).filter(|tag| tag.is_live()).unwrap_or(Tag::PROCESS).slot();
        ledger.warn_areas(root);
        let cured = ledger.spillable(root) >= self.requested && ledger.firm_room(root).is_some();
        if !cured && !slot.spills.load(Relaxed) {
            ledger.end_largest(root, slot, self, Mode::Hard);
        }
    }
}

impl Ledger {
    /// How much more `slot` can be charged within every limit.
    #[inline]
    pub(super) fn room(&mut self, slot: &'static AccountSlot) -> usize {
        let mut room = NO_LIMIT;
        self.each_bound(slot, |_, bound| room = room.min(bound.limit().saturating_sub(bound.total())));
        room
    }

    /// Sets a limit. False if the account holds more, even without what its work areas can spill.
    pub(super) fn change_limit(&mut self, bound: &'static AccountSlot, limit: usize) -> bool {
        bound.limit.store(limit, Relaxed);
        self.links(bound).review_at = 0;
        self.warn_areas(bound);
        if bound.is_process() {
            return true;
        }
        // What was prepaid past a limit must not hide the next charge from the new one.
        if !bound.tag().is_solvent() || bound.excess(0) != 0 {
            self.collect_spare(bound, 0);
        }
        let fits = self.fits_after_spills(bound, 0);
        if bound.excess(0) != 0 {
            bound.set_overdrawn(true);
            self.freeze_balances(bound);
        }
        fits
    }

    /// The first limit that a charge would pass, of those for which it should let reclaimers try to make room.
    #[cold]
    pub(super) fn worth_waiting(&mut self, slot: &'static AccountSlot, bytes: usize, mode: Mode) -> Option<Refusal> {
        let mut refusal = None;
        self.each_bound(slot, |ledger, bound| {
            let waits = refusal.is_none() && (!mode.passes_limits() || ledger.review_is_due(bound, bytes));
            if waits && !ledger.fits(bound, bytes) {
                refusal = Some(Refusal::at(bound, bytes));
            }
        });
        refusal
    }

    /// Decides on a charge of `bytes` to `slot` for which [`Ledger::room`] is too small. If it goes ahead, the result
    /// is the room that is left to prepay from, and whether the charge has passed a limit.
    #[cold]
    pub(super) fn judge(
        &mut self,
        slot: &'static AccountSlot,
        bytes: usize,
        mode: Mode,
    ) -> Result<(usize, bool), Refusal> {
        self.doubt_spiller(slot, bytes);
        let spills = slot.spills.load(Relaxed);
        let mut verdict = Ok((NO_LIMIT, false));
        self.each_bound(slot, |ledger, bound| {
            let Ok((left, passed)) = verdict else { return };
            verdict = if bound.excess(bytes) != 0 && ledger.refuses(bound, slot, bytes, mode) {
                Err(Refusal::at(bound, bytes))
            } else if bound.excess(bytes) == 0 {
                Ok((left.min(bound.limit() - bound.total() - bytes), passed))
            } else if mode == Mode::Soft {
                // While spills excuse the excess, the charge that ends that excuse must still come here.
                let excused = ledger.firm_room(bound).and_then(|room| room.checked_sub(bytes)).filter(|_| !spills);
                let past = bound.excess(bytes).saturating_mul(ROOM_PER_EXCESS).max(ROOM_PAST_MIN);
                Ok((left.min(excused.unwrap_or(past)), true))
            } else {
                Ok((0, true))
            };
        });
        verdict
    }

    /// Tells whoever is at fault that a charge to `slot` passes the limit of `bound`. True if the charge is refused.
    /// Unless that is so, or a review is due, or somebody new is at fault, it looks at no other account.
    fn refuses(&mut self, bound: &'static AccountSlot, slot: &'static AccountSlot, bytes: usize, mode: Mode) -> bool {
        let (kind, hard, due) = (self.links(bound).kind, !mode.passes_limits(), self.review_is_due(bound, bytes));
        // The aggregate limit stops only the session that it ends.
        let stops = hard && kind != Kind::Aggregate;
        if (due || stops) && self.fits(bound, bytes) {
            return false;
        }
        if due {
            self.postpone_review(bound, if stops { 0 } else { bytes });
            self.warn_areas(bound);
            if mode == Mode::Soft {
                self.freeze_balances(bound);
            }
        }
        let (cause, ends_largest) = (Refusal::at(bound, bytes), matches!(kind, Kind::Instance | Kind::Aggregate));
        let is_news = match mode {
            Mode::Quiet => false,
            _ if ends_largest => due || stops || !self.victim_stands(bound, slot, bytes, mode),
            Mode::Soft => self.path(slot, bound).any(|node| !node.is_alarmed()),
            Mode::Hard => false,
        };
        // Bytes that can be spilled count in full only against their own area's limit.
        let firm = if slot.spills.load(Relaxed) && !slot.is(bound) { 0 } else { bytes };
        if !is_news || self.fits_after_spills(bound, firm) {
            return stops;
        }
        if !ends_largest {
            let mut node = Some(slot);
            while let Some(at_fault) = node {
                self.raise(at_fault, cause);
                node = self.above(at_fault).filter(|_| !at_fault.is(bound));
            }
            return false;
        }
        let victim = self.end_largest(bound, slot, cause, if stops { Mode::Hard } else { Mode::Soft });
        let is_bystander = self.is_acquitted(bound) && self.session_of(slot).is_some();
        stops || hard && victim.map_or(!is_bystander, |victim| self.is_under(slot, victim))
    }

    /// The accounts from `slot` up to `bound`, which is one of its ancestors or itself.
    fn path(&mut self, slot: &'static AccountSlot, bound: &AccountSlot) -> impl Iterator<Item = &'static AccountSlot> {
        std::iter::successors(Some(slot), move |&node| self.above(node).filter(|_| !node.is(bound)))
    }

    pub(super) fn raise(&mut self, slot: &'static AccountSlot, cause: Refusal) {
        if !slot.is_alarmed() {
            self.links(slot).alarm = cause;
            slot.alarmed.store(true, Relaxed);
        }
    }
}
