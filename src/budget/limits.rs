//! What happens when a charge meets a limit.

use super::ledger::Ledger;
use super::refusal::{Mode, NO_LIMIT, Refusal};
use super::slot::{AccountSlot, Kind, SlotLink, SlotLinks};
use super::tag::Tag;
use crate::sync::atomic::Ordering::Relaxed;

impl Refusal {
    pub(super) fn at(slot: &AccountSlot, requested: usize) -> Self {
        Self { requested, limit: slot.limit(), by: slot.tag() }
    }

    /// Records that the refusal stands. If it is the process's, its largest session is told to end.
    pub(crate) fn settle(self, requester: Tag) {
        if self.by == Tag::PROCESS {
            let requester = Some(requester).filter(|tag| tag.is_live()).unwrap_or(Tag::PROCESS);
            super::ledger::lock().end_largest(self.by.slot(), requester.slot(), self, Mode::Hard);
        }
    }
}

impl Ledger {
    /// Visits each account whose limit binds a charge to `slot`, nearest first.
    fn each_bound(&mut self, slot: &'static AccountSlot, mut visit: impl FnMut(&mut Self, &'static AccountSlot)) {
        let mut node = Some(slot).filter(|slot| !slot.is_process());
        while let Some(bound) = node {
            visit(self, bound);
            node = self.above(bound);
        }
        if let Some(aggregate) = self.aggregate_of(slot) {
            visit(self, aggregate);
        }
    }

    /// How much more `slot` can be charged within every limit.
    pub(super) fn room(&mut self, slot: &'static AccountSlot) -> usize {
        let mut room = NO_LIMIT;
        self.each_bound(slot, |_, bound| room = room.min(bound.limit().saturating_sub(bound.total())));
        room
    }

    /// Whether `bytes` more fit under `bound`. Prepaid balances are called in if that makes them fit.
    pub(super) fn fits(&mut self, bound: &'static AccountSlot, bytes: usize) -> bool {
        let excess = bound.total().saturating_add(bytes).saturating_sub(bound.limit());
        // Balances are a fraction of the total, so a large excess needs no walk.
        if excess == 0 || excess > bound.total() {
            return excess == 0;
        }
        let aggregate = self.links(bound).kind == Kind::Aggregate;
        let top = if aggregate { self.instance_of(bound) } else { bound };
        let counts = |ledger: &mut Self, node| !aggregate || ledger.aggregate_of(node).is_some_and(|of| of.is(bound));
        let mut spare = 0;
        self.walk(top, |ledger, node| spare += if counts(ledger, node) { node.spare() } else { 0 });
        if spare >= excess {
            self.walk(top, |ledger, node| ledger.collect_spare(node, 0));
        }
        bound.total().saturating_add(bytes) <= bound.limit()
    }

    /// Decides on a charge of `bytes` to `slot` for which [`Ledger::room`] is too small.
    #[cold]
    pub(super) fn judge(&mut self, slot: &'static AccountSlot, bytes: usize, mode: Mode) -> Result<(), Refusal> {
        let mut verdict = Ok(());
        self.each_bound(slot, |ledger, bound| {
            if verdict.is_err() || ledger.fits(bound, bytes) {
                return;
            }
            let refusal = Refusal::at(bound, bytes);
            let refused = match (mode, ledger.links(bound).kind) {
                (Mode::Try, _) => true,
                (Mode::Quiet, _) => false,
                // The aggregate limit stops only the session that it ends.
                (_, Kind::Aggregate) => {
                    ledger.end_largest(bound, slot, refusal, Mode::Soft).is_none_or(|end| ledger.is_under(slot, end))
                }
                (_, Kind::Instance) => {
                    ledger.end_largest(bound, slot, refusal, mode);
                    true
                }
                (Mode::Hard, _) => true,
                (Mode::Soft, _) => {
                    let mut node = Some(slot);
                    while let Some(at_fault) = node {
                        ledger.raise(at_fault, refusal);
                        node = ledger.above(at_fault).filter(|_| !at_fault.is(bound));
                    }
                    false
                }
            };
            if refused && mode != Mode::Soft {
                verdict = Err(refusal);
            }
        });
        verdict
    }

    pub(super) fn raise(&mut self, slot: &'static AccountSlot, cause: Refusal) {
        if !slot.is_alarmed() {
            self.links(slot).alarm = cause;
            slot.alarmed.store(true, Relaxed);
        }
    }

    /// Tells the largest session under `bound` to end, counting the request as the requester's.
    pub(super) fn end_largest(
        &mut self,
        bound: &'static AccountSlot,
        slot: &'static AccountSlot,
        cause: Refusal,
        mode: Mode,
    ) -> SlotLink {
        let requester = self.session_of(slot);
        let size = |session: &AccountSlot| match requester {
            Some(requester) if requester.is(session) => session.total().saturating_add(cause.requested),
            _ => session.total(),
        };
        // While the last victim still holds memory, its end is the cure, and no other is chosen.
        let last = self.links(bound).victim;
        let excess = bound.total().saturating_add(cause.requested).saturating_sub(cause.limit);
        let mut largest = Some(last.slot()).filter(|session| last.is_live() && session.is_alarmed());
        if largest.is_none_or(|session| session.total() < excess) {
            let (instance, whole_tree) = (self.instance_of(bound), bound.is_process());
            self.walk(instance, |ledger, node| {
                let SlotLinks { kind, closed, .. } = *ledger.links(node);
                let eligible =
                    kind == Kind::Session && !closed && (whole_tree || ledger.instance_of(node).is(instance));
                if eligible && largest.is_none_or(|best| size(node) > size(best)) {
                    largest = Some(node);
                }
            });
        }
        let largest = requester.into_iter().chain(largest).max_by_key(|session| size(session))?;
        // A refused request took nothing. It ends a session only if that would have made room.
        if size(largest) == 0 || (mode == Mode::Hard && largest.total() < cause.requested) {
            return None;
        }
        self.links(bound).victim = largest.tag();
        self.raise(largest, cause);
        Some(largest)
    }

    fn session_of(&mut self, slot: &'static AccountSlot) -> SlotLink {
        let mut node = slot;
        while self.links(node).kind != Kind::Session {
            node = self.links(node).parent?;
        }
        Some(node)
    }
}
