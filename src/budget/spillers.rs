//! What the ledger knows of work areas that spill when they are told to.
//!
//! Such an area is a *spiller*. Each account above it knows how many it has, and what they hold. The rest of its total is
//! *firm*. While the firm bytes are within a limit, passing that limit tells the spillers to spill, and ends no session.

use super::ledger::Ledger;
use super::slot::{AccountSlot, Kind};
use crate::sync::atomic::Ordering::Relaxed;
use crate::units::KIB;

/// One row can make a collection double while its old block still lives, which this factor allows for.
const ROW_GROWTH: usize = 4;
const ROW_MAX: usize = 256 * KIB;

/// The most that an area which holds `bytes` is expected to hold when it next asks for room.
pub(super) fn after_a_row(bytes: usize) -> usize {
    bytes.saturating_mul(ROW_GROWTH).saturating_add(ROW_MAX)
}

impl Ledger {
    /// What the spillers under `bound` hold.
    pub(super) fn spillable(&mut self, bound: &'static AccountSlot) -> usize {
        let links = self.links(bound);
        if links.spillers == 0 { 0 } else { links.spillable }
    }

    /// The room that the firm bytes leave under the limit. `None` if they pass it, or if nothing there can spill.
    pub(super) fn firm_room(&mut self, bound: &'static AccountSlot) -> Option<usize> {
        let firm = bound.total().saturating_sub(self.spillable(bound));
        bound.limit().checked_sub(firm).filter(|_| self.links(bound).spillers != 0)
    }

    /// Visits the accounts that have `slot` in their totals, apart from itself. The process is one of them.
    pub(super) fn each_above(
        &mut self,
        slot: &'static AccountSlot,
        mut visit: impl FnMut(&mut Self, &'static AccountSlot),
    ) {
        let mut node = slot;
        while let Some(parent) = self.links(node).parent {
            visit(self, parent);
            node = parent;
        }
        if let Some(aggregate) = self.aggregate_of(slot) {
            visit(self, aggregate);
        }
    }

    /// Changes the count of spillers, and their bytes, in every account above `slot`.
    pub(super) fn adjust_spillable(&mut self, slot: &'static AccountSlot, spillers: i32, bytes: isize) {
        self.each_above(slot, |ledger, bound| {
            let links = ledger.links(bound);
            links.spillers = links.spillers.wrapping_add_signed(spillers);
            links.spillable = links.spillable.wrapping_add_signed(bytes);
        });
    }

    /// Makes an area a spiller, or ends that. One that is none any more must look at its limits when it next asks.
    pub(super) fn set_spills(&mut self, slot: &'static AccountSlot, spills: bool) {
        if slot.spills.load(Relaxed) == spills {
            return;
        }
        slot.spills.store(spills, Relaxed);
        slot.target.store(0, Relaxed);
        let sign = if spills { 1 } else { -1 };
        self.adjust_spillable(slot, sign, sign as isize * slot.total() as isize);
    }

    /// An area that grows far past what it was last allowed is not spilling as it is told, and so its bytes are firm.
    pub(super) fn doubt_spiller(&mut self, slot: &'static AccountSlot, bytes: usize) {
        if slot.spills.load(Relaxed) && slot.total().saturating_add(bytes) > self.links(slot).spillable {
            self.set_spills(slot, false);
        }
    }

    /// Has each area under `bound` look at its limits when it next asks for room. What it was allowed before lapses.
    pub(super) fn warn_areas(&mut self, bound: &'static AccountSlot) {
        if self.links(bound).kind == Kind::WorkArea {
            bound.target.store(0, Relaxed);
        } else if self.links(bound).spillers != 0 {
            let top = self.top_of(bound);
            self.walk(top, |ledger, node| {
                if node.spills.load(Relaxed) {
                    node.target.store(0, Relaxed);
                    let links = ledger.links(node);
                    links.spillable = links.spillable.min(after_a_row(node.total()));
                }
            });
        }
    }
}
