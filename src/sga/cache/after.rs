//! The work that has to wait until a shard's lock is released.

use std::task::Waker;

use crate::sga::lockfree::Retired;

/// What is left to do when the locks are released, by `RawCache::finish`.
#[derive(Default)]
#[must_use]
pub(super) struct After {
    pub(super) retired: Retired,
    pub(super) woken: Vec<Waker>,
    pub(super) grew: bool,
    pub(super) shrank: bool,
}
