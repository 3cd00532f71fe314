//! Which session is told to end when an instance's limit, or its aggregate limit, is passed.

use super::ledger::Ledger;
use super::refusal::{Mode, Refusal};
use super::slot::{AccountSlot, Kind, SlotLink, SlotLinks};
use super::tag::Tag;
use crate::sync::atomic::Ordering::Relaxed;

/// Stands in the place of a victim while the sessions together hold too little to be at fault.
const ACQUITTED: Tag = Tag::PROCESS;

/// Whether sessions that hold `bytes` together are at fault for an excess. If they are not, none of them is ended.
pub(crate) fn are_at_fault(bytes: usize, excess: usize) -> bool {
    bytes >= excess.div_ceil(2)
}

fn bits(size: usize) -> u8 {
    (usize::BITS - size.leading_zeros()) as u8
}

impl Ledger {
    /// The session that `bound` last told to end, if that still holds.
    fn last_victim(&mut self, bound: &'static AccountSlot) -> SlotLink {
        let last = self.links(bound).victim;
        Some(last.slot()).filter(|session| last != ACQUITTED && last.is_live() && session.is_alarmed())
    }

    /// Whether a charge to `slot` can pass `bound` with no new search for the largest session. That is so until the last
    /// victim closes, frees most of its memory, or is outgrown by the requester. An acquittal stands until the excess has
    /// shrunk, or the requester is at fault by itself.
    pub(super) fn victim_stands(
        &mut self,
        bound: &'static AccountSlot,
        slot: &'static AccountSlot,
        bytes: usize,
        mode: Mode,
    ) -> bool {
        let requester = self.session_of(slot);
        if self.is_acquitted(bound) {
            let (excess, size) =
                (self.firm_excess(bound, bytes), requester.map(|one| self.firm_size(one, slot, bytes)));
            return bits(excess) >= bound.victim_bits.load(Relaxed) && !are_at_fault(size.unwrap_or(0), excess);
        }
        let Some(victim) = self.last_victim(bound) else {
            return self.links(bound).victim == Tag::NONE && requester.is_none() && mode.passes_limits();
        };
        let size = self.firm_size(victim, slot, bytes);
        let is_clear = |requester: &'static AccountSlot| {
            let is_told = requester.is_alarmed() && mode.passes_limits();
            is_told || (!requester.is(victim) && self.firm_size(requester, slot, bytes) <= size)
        };
        bits(size) + 1 >= bound.victim_bits.load(Relaxed) && requester.is_none_or(is_clear)
    }

    /// Whether the last search under `bound` found that its sessions are not at fault.
    pub(super) fn is_acquitted(&mut self, bound: &'static AccountSlot) -> bool {
        self.links(bound).victim == ACQUITTED
    }

    fn firm_excess(&mut self, bound: &'static AccountSlot, bytes: usize) -> usize {
        bound.excess(bytes).saturating_sub(self.spillable(bound))
    }

    /// A session's size after a charge of `bytes` to `slot`. What its areas will spill is not held against it.
    fn firm_size(&mut self, session: &'static AccountSlot, slot: &'static AccountSlot, bytes: usize) -> usize {
        let grows = !slot.spills.load(Relaxed) && self.is_under(slot, session);
        (session.total() - self.spillable(session)).saturating_add(if grows { bytes } else { 0 })
    }

    /// Tells the largest session under `bound` to end, counting the request as the requester's. It tells none
    /// unless the sessions [`are_at_fault`].
    pub(super) fn end_largest(
        &mut self,
        bound: &'static AccountSlot,
        slot: &'static AccountSlot,
        cause: Refusal,
        mode: Mode,
    ) -> SlotLink {
        let requester = self.session_of(slot);
        let size = |ledger: &mut Self, session| ledger.firm_size(session, slot, cause.requested);
        // While the last victim still holds memory, its end is the cure, and no other is chosen.
        let mut largest = self.last_victim(bound);
        self.links(bound).victim = largest.map_or(Tag::NONE, AccountSlot::tag);
        let excess = self.firm_excess(bound, cause.requested);
        let consider = |ledger: &mut Self, session, largest: &mut SlotLink| {
            if largest.is_none_or(|best| size(ledger, session) > size(ledger, best)) {
                *largest = Some(session);
            }
        };
        if largest.is_none_or(|session| size(self, session) < excess) {
            let (instance, whole_tree) = (bound.instance(), bound.is_process());
            let mut together = 0usize;
            self.walk(instance, |ledger, node| {
                let SlotLinks { kind, closed, .. } = *ledger.links(node);
                if kind == Kind::Session && !closed && (whole_tree || node.instance().is(instance)) {
                    consider(ledger, node, &mut largest);
                    together = together.saturating_add(size(ledger, node));
                }
            });
            if !are_at_fault(together, excess) {
                self.links(bound).victim = ACQUITTED;
                bound.victim_bits.store(bits(excess), Relaxed);
                return None;
            }
        }
        requester.into_iter().for_each(|requester| consider(self, requester, &mut largest));
        let largest = largest?;
        // A refused request took nothing. It ends a session only if that would have made room.
        if size(self, largest) == 0 || (mode == Mode::Hard && largest.total() < cause.requested) {
            return None;
        }
        self.links(bound).victim = largest.tag();
        bound.victim_bits.store(bits(size(self, largest)), Relaxed);
        self.raise(largest, cause);
        Some(largest)
    }

    pub(super) fn session_of(&mut self, slot: &'static AccountSlot) -> SlotLink {
        let mut node = slot;
        while self.links(node).kind != Kind::Session {
            node = self.links(node).parent?;
        }
        Some(node)
    }
}
