//! The two areas of an instance.

use std::sync::atomic::AtomicUsize;

use crate::pga::Pga;
use crate::sga::Sga;

pub(crate) const OPEN_CURSORS: usize = 50;

/// The two areas of an instance, between which its sessions move.
pub(crate) struct Areas {
    pub(crate) sga: Sga,
    pub(crate) pga: Pga,
    /// The most cursors that a new session may have open.
    pub(crate) open_cursors: AtomicUsize,
}

impl Areas {
    pub(crate) fn new(sga: Sga, pga: Pga) -> Self {
        Self { sga, pga, open_cursors: AtomicUsize::new(OPEN_CURSORS) }
    }
}
