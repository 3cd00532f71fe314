//! How often an account that stays past its limit is reviewed.
//!
//! A review is the costly part of passing a limit: the charge waits for reclaimers, work areas are told to spill, and
//! the largest session is sought. It takes place when the limit is first passed, and then once for each step of growth.

use super::ledger::Ledger;
use super::slot::AccountSlot;
use crate::units::KIB;

/// A step is this part of the total.
const STEP_PART: usize = 16;
const STEP_MIN: usize = 256 * KIB;
/// An account has recovered when it is this part under its limit. Reclaim leaves it further under than that.
const RECOVERY_PART: usize = 32;

impl Ledger {
    /// Whether a charge of `bytes` that passes the limit of `bound` brings on a review.
    pub(super) fn review_is_due(&mut self, bound: &'static AccountSlot, bytes: usize) -> bool {
        bound.total().saturating_add(bytes) / KIB >= self.links(bound).review_at as usize
    }

    /// Puts the next review a step beyond a charge of `bytes`.
    pub(super) fn postpone_review(&mut self, bound: &'static AccountSlot, bytes: usize) {
        let total = bound.total().saturating_add(bytes);
        let next = total.saturating_add((total / STEP_PART).max(STEP_MIN));
        self.links(bound).review_at = u32::try_from(next / KIB).unwrap_or(u32::MAX);
    }

    /// Has the next charge past the limit reviewed, if the total is now well under it.
    #[cold]
    pub(super) fn note_recovery(&mut self, bound: &'static AccountSlot) {
        if bound.total() <= bound.limit() - bound.limit() / RECOVERY_PART {
            self.links(bound).review_at = 0;
        }
    }
}
