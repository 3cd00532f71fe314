//! Sessions: what one user, request or task holds, in the shared or in the private area.

pub(crate) mod admission;
mod admit;
mod areas;
mod blocking;
mod checked;
mod closing;
#[cfg(all(test, not(granule_loom)))]
mod costs;
mod cursor;
#[cfg(feature = "tower")]
mod layer;
mod pace;
mod parts;
mod patron;
mod reach;
mod relocation;
mod session;
mod state;
mod track;
mod work;

pub use admit::Admission;
#[cfg(feature = "http")]
pub(crate) use admit::Entrant;
pub(crate) use areas::{Areas, OPEN_CURSORS};
pub use checked::Checked;
pub use closing::ClosedSession;
pub use cursor::Cursor;
#[cfg(feature = "tower")]
pub use layer::SessionFuture;
#[cfg(feature = "tower")]
pub use layer::SessionLayer;
#[cfg(feature = "tower")]
pub use layer::SessionService;
#[cfg(feature = "http")]
pub(crate) use pace::Pace;
pub use parts::Location;
pub(crate) use parts::SESSION_COST;
pub use reach::{check, inherit, inherit_fn, outside_async};
pub use relocation::Dedicated;
#[cfg(granule_loom)]
pub(crate) use relocation::hand_back;
pub use session::{Session, SessionBuilder};
pub use track::Tracked;
