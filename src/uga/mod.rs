//! Sessions: what one user, request or task holds, in the shared or in the private area.

mod cursor;
#[cfg(feature = "tower")]
mod layer;
mod relocation;
mod session;
mod state;
mod track;
mod work;

use std::sync::atomic::AtomicUsize;

pub use cursor::Cursor;
#[cfg(feature = "tower")]
pub use layer::{SessionFuture, SessionLayer, SessionService};
#[cfg(granule_loom)]
pub(crate) use relocation::hand_back;
pub use relocation::{Dedicated, Location};
pub use session::{Session, SessionBuilder};
pub use track::Tracked;

use crate::pga::Pga;
use crate::sga::Sga;

pub(crate) const OPEN_CURSORS: usize = 50;
/// The account, the handle's record with its counts, and a short name with its counts.
pub(crate) const SESSION_COST: usize = size_of::<(crate::budget::Slot, session::Core)>() + 16 + 32;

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
