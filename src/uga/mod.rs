//! Sessions: what one user, request or task holds, in the shared or in the private area.

mod areas;
#[cfg(all(test, not(granule_loom)))]
mod costs;
mod cursor;
#[cfg(feature = "tower")]
mod layer;
mod parts;
mod relocation;
mod session;
mod state;
mod track;
mod work;

pub(crate) use areas::{Areas, OPEN_CURSORS};
pub use cursor::Cursor;
#[cfg(feature = "tower")]
pub use layer::SessionFuture;
#[cfg(feature = "tower")]
pub use layer::SessionLayer;
#[cfg(feature = "tower")]
pub use layer::SessionService;
pub use parts::Location;
pub(crate) use parts::SESSION_COST;
pub use relocation::Dedicated;
#[cfg(granule_loom)]
pub(crate) use relocation::hand_back;
pub use session::{Session, SessionBuilder};
pub use track::Tracked;
