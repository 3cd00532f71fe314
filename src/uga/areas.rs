//! The two areas of an instance.

use std::sync::atomic::AtomicUsize;

use super::admission::Porch;
use super::closing::CloseHook;
use crate::budget::Account;
use crate::pga::Pga;
use crate::sga::Sga;

pub(crate) const OPEN_CURSORS: usize = 50;

/// The two areas of an instance, between which its sessions move, and what else those sessions share.
pub(crate) struct Areas {
    pub(crate) sga: Sga,
    pub(crate) pga: Pga,
    pub(crate) porch: Porch,
    pub(crate) on_close: CloseHook,
    /// The most cursors that a new session may have open.
    pub(crate) open_cursors: AtomicUsize,
}

impl Areas {
    pub(crate) fn new(instance: &Account, sga: Sga, pga: Pga) -> Self {
        Self {
            sga,
            pga,
            porch: Porch::new(instance),
            on_close: CloseHook::new(),
            open_cursors: AtomicUsize::new(OPEN_CURSORS),
        }
    }
}
