//! The lines that an account's total is held against.
//!
//! ```text
//! budget       the target, or the limit if that is lower
//! allowed      the budget; for the process, less what it holds outside the accounts
//! wake line    allowed - margin / 2      above it, the background thread starts to reclaim
//! fill line    allowed - margin          caches grow up to it, and reclaim goes down to it
//! ```

use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::Relaxed;

use super::refusal::NO_LIMIT;
use super::slot::AccountSlot;
use crate::units::MIB;

/// The margin is this part of the budget.
const MARGIN_PART: usize = 64;
/// That would be only a few pages of a small budget, which keeps this part, up to [`SMALL_MARGIN_MAX`].
const SMALL_MARGIN_PART: usize = 24;
const SMALL_MARGIN_MAX: usize = 2 * MIB;

/// What the kernel says that the process holds beyond its accounts.
pub(super) static UNACCOUNTED: AtomicUsize = AtomicUsize::new(0);
/// The total past which the system has lately refused memory.
pub(super) static SYSTEM_CEILING: AtomicUsize = AtomicUsize::new(NO_LIMIT);

/// The bytes that count against the process's target although no account holds them.
pub(crate) fn unaccounted() -> usize {
    UNACCOUNTED.load(Relaxed)
}

impl AccountSlot {
    /// The account's target, or its limit if that is lower.
    #[inline]
    pub(crate) fn budget(&self) -> usize {
        self.target().min(self.limit()).min(NO_LIMIT - 1)
    }

    /// The total that the account aims to stay under.
    #[inline]
    pub(crate) fn allowed(&self) -> usize {
        match self.is_process() {
            true => self.budget().min(self.target().saturating_sub(unaccounted())).min(SYSTEM_CEILING.load(Relaxed)),
            false => self.budget(),
        }
    }

    /// The room that is kept free, so that reclaim can run ahead of need.
    pub(crate) fn margin(&self) -> usize {
        (self.budget() / SMALL_MARGIN_PART).min(SMALL_MARGIN_MAX).max(self.budget() / MARGIN_PART)
    }

    pub(crate) fn wake_line(&self) -> usize {
        self.allowed().saturating_sub(self.margin() / 2)
    }

    pub(crate) fn fill_line(&self) -> usize {
        self.allowed().saturating_sub(self.margin())
    }
}
