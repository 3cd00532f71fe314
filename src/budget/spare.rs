//! Calling in prepaid balances, so that a limit is judged by the bytes that are in use.
//!
//! An account whose spare was called in is *dormant* until it next comes to the ledger. Among its siblings, it stands
//! behind all that are awake. So a search for balances passes an idle account once, however often a limit is met.

use super::ledger::Ledger;
use super::slot::{AccountSlot, Kind};
use super::tag::DORMANT;
use crate::sync::atomic::Ordering::Relaxed;

/// While no more accounts than this are awake, they keep balances that would not make a request fit.
const FEW_AWAKE: usize = 16;

fn is_awake(slot: &AccountSlot) -> bool {
    !slot.is_dormant()
}

impl Ledger {
    /// Uncharges all of the spare bytes but `keep`.
    pub(super) fn collect_spare(&mut self, slot: &'static AccountSlot, keep: usize) {
        self.adjust(slot, -(slot.trim_spare(keep) as isize));
    }

    /// Whether `bytes` more fit under `bound`. Prepaid balances are called in if that makes them fit.
    pub(super) fn fits(&mut self, bound: &'static AccountSlot, bytes: usize) -> bool {
        self.call_in(bound, bound.excess(bytes));
        bound.excess(bytes) == 0
    }

    /// [`Ledger::fits`], but without what the work areas under `bound` hold and will spill.
    pub(super) fn fits_after_spills(&mut self, bound: &'static AccountSlot, bytes: usize) -> bool {
        let excess = bound.excess(bytes).saturating_sub(self.spillable(bound));
        self.call_in(bound, excess);
        bound.excess(bytes) <= self.spillable(bound)
    }

    /// Keeps hard requests from spending the balances under `bound`, which is past its limit or about to be.
    pub(super) fn freeze_balances(&mut self, bound: &'static AccountSlot) {
        // The aggregate limit refuses no request but those of the session that it ends.
        if self.links(bound).kind != Kind::Aggregate {
            self.walk_while(bound, is_awake, |_, node| node.set_overdrawn(true));
        }
    }

    /// Calls in the balances under `bound`, unless they are few and less than `excess`.
    fn call_in(&mut self, bound: &'static AccountSlot, excess: usize) {
        // Balances are a part of the total, so a larger excess needs no walk.
        if excess == 0 || excess > bound.total() {
            return;
        }
        let (top, mut awake, mut spare) = (self.top_of(bound), 0, 0);
        self.walk_while(top, is_awake, |_, node| (awake, spare) = (awake + 1, spare + node.spare()));
        if spare < excess && awake <= FEW_AWAKE {
            return;
        }
        self.walk_while(top, is_awake, |ledger, node| {
            // The flag comes first, so that no free adds to the spare once it has been collected. The top stays as it
            // is, because it may stand in front of siblings that are awake.
            if !node.is(top) {
                node.word.fetch_or(DORMANT, Relaxed);
            }
            ledger.collect_spare(node, 0);
        });
    }
}
