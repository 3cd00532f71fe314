//! The steps in which sizes move.

use crate::budget::NO_LIMIT;
use crate::reservoir::SLICE;
use crate::units::{GIB, GRANULE};

/// Every budget has at least this many steps.
const LEAST_STEPS: usize = 16;

/// The step in which a budget is traded. A granule would be too coarse for a very small one.
pub(super) fn step_of(budget: usize) -> usize {
    match budget {
        GIB.. => 4 * GRANULE,
        _ => (1 << (budget / LEAST_STEPS).max(SLICE).ilog2()).min(GRANULE),
    }
}

pub(super) fn round_up(bytes: usize, step: usize) -> usize {
    bytes.checked_next_multiple_of(step).unwrap_or(NO_LIMIT)
}

pub(super) fn round_down(bytes: usize, step: usize) -> usize {
    bytes - bytes % step
}
