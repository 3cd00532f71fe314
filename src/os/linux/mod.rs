//! The tuned back end.

pub(super) mod memory;
pub(super) mod threads;
