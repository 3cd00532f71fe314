//! What a session is made of. Each part has its methods in a file of its own.

use std::any::Any;
use std::sync::Arc;
use std::thread::ThreadId;

use super::areas::Areas;
use crate::budget::AccountSlot;
use crate::heap::Owner;
use crate::pga::{TempUsage, WorkAreaPolicy};
use crate::sync::Lock;

/// Where a [`Session`](crate::Session) counts.
///
/// ```
/// let session = granule::instance().session("alice").open()?;
/// assert!(matches!(session.location(), granule::Location::Shared { .. }));
/// # Ok::<(), granule::Error>(())
/// ```
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Location {
    /// In the PGA, with one thread.
    #[non_exhaustive]
    Dedicated {
        /// That thread.
        thread: ThreadId,
    },
    /// In the SGA, for any thread to take up.
    #[non_exhaustive]
    Shared {
        /// The pool's name in reports: the large pool, or the shared pool if none is configured.
        pool: &'static str,
    },
}

/// How many cursors a session has open, and may have.
pub(super) struct Cursors {
    pub(super) open: usize,
    pub(super) most: usize,
}

impl Cursors {
    pub(super) fn new(most: usize) -> Self {
        Self { open: 0, most }
    }
}

/// At most one value of each type, oldest first.
#[derive(Default)]
pub(super) struct Values(pub(super) Vec<Arc<dyn Any + Send + Sync>>);

#[derive(Default)]
pub(super) struct AreaDefaults {
    /// `None` stands for the instance's.
    pub(super) policy: Option<WorkAreaPolicy>,
    /// Made with the first area.
    pub(super) temp: Option<Arc<TempUsage>>,
}

pub(super) struct SessionCore {
    /// It stands before the owner, so that the values are freed before the account closes.
    pub(super) inner: Lock<SessionState>,
    pub(super) owner: Owner,
    pub(super) areas: Arc<Areas>,
}

/// No user's code runs while this is locked.
pub(super) struct SessionState {
    pub(super) location: Location,
    pub(super) values: Values,
    pub(super) cursors: Cursors,
    pub(super) work: AreaDefaults,
}

/// The account, the handle's record with its counts, and a short name with its counts.
pub(crate) const SESSION_COST: usize = size_of::<(AccountSlot, SessionCore)>() + 16 + 32;
