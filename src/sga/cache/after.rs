//! The work that has to wait until a shard's lock is released.

use std::task::Waker;

use crate::sga::lockfree::{Retired, Unreachable};

/// What is left to do when the locks are released, by `RawCache::finish`.
#[derive(Default)]
#[must_use]
pub(super) struct After {
    /// Removed entries that still need a fence, and the shard that should keep them afterwards, if one should.
    pub(super) retired: Retired,
    pub(super) keeper: Option<usize>,
    /// Removed entries that are to be dropped now.
    pub(super) due: Unreachable,
    pub(super) woken: Vec<Waker>,
    pub(super) grew: bool,
    pub(super) shrank: bool,
}
