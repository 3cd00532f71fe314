//! Sessions: what one user, request or task holds, in the shared or in the private area.

mod cursor;
#[cfg(feature = "tower")]
mod layer;
mod relocation;
mod session;
mod state;
mod track;
mod work;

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

/// The two areas of an instance, between which its sessions move.
pub(crate) struct Areas {
    pub(crate) sga: Sga,
    pub(crate) pga: Pga,
}
