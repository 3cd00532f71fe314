//! What the buffer cache and the redo buffer share for their input and output.

pub(super) mod callee;
pub(super) mod closing;
pub(super) mod folder;
pub(super) mod support;
