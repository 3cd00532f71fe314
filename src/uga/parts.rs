//! What a session is made of. Each part has its methods in a file of its own.

use std::any::Any;
use std::sync::Arc;
use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::Relaxed;
use std::thread::ThreadId;

use super::admission::{Departure, Incident, Ticket, tell};
use super::areas::Areas;
use super::closing::ClosedSession;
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
#[derive(Clone, Copy)]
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
    /// Only an admitted session has one.
    pub(super) ticket: Option<Arc<Ticket>>,
    /// The bytes that it has allocated in the overflow file.
    pub(super) overflowed: AtomicUsize,
}

impl SessionCore {
    /// Tells the gate and the hook that the session has closed. No lock may be held.
    pub(super) fn report_close(&self, left: usize) {
        let (owner, ticket, overflowed) = (&self.owner, self.ticket.as_deref(), self.overflowed.load(Relaxed));
        let peak = owner.peak().max(ticket.map_or(0, Ticket::loaded_peak));
        let is_own = owner.alarm().map(|alarm| alarm.by == owner.tag());
        let over_limit = is_own == Some(true) || ticket.is_some_and(|ticket| ticket.overran.load(Relaxed));
        let (was_victim, is_ended) =
            (is_own == Some(false), ticket.is_some_and(|ticket| ticket.is_ended.load(Relaxed)));
        let ended = was_victim || is_ended;
        if let Some(ticket) = ticket {
            let was_victim = was_victim && !is_ended;
            self.areas.porch.gate().leave(ticket, Some(Departure { peak, left, overflowed, over_limit, was_victim }));
        } else if overflowed != 0 {
            self.areas.porch.note_overflowed();
            tell(owner.name().as_deref().unwrap_or(""), Incident::Overflowed { bytes: overflowed });
        }
        if self.areas.on_close.is_set() {
            let name = owner.name();
            self.areas.on_close.call(&ClosedSession {
                name: name.as_deref().unwrap_or(""),
                peak,
                overflowed,
                over_limit,
                ended,
            });
        }
    }
}

impl Drop for SessionCore {
    #[inline]
    fn drop(&mut self) {
        struct Farewell<'a>(&'a SessionCore);
        impl Drop for Farewell<'_> {
            fn drop(&mut self) {
                self.0.report_close(self.0.owner.in_use());
            }
        }
        let has_news = self.ticket.is_some() || self.areas.on_close.is_set() || *self.overflowed.get_mut() != 0;
        if has_news && self.owner.is_open() {
            // The values go first, and a panic in their `Drop` must not keep the session's place at the gate.
            let _report = Farewell(self);
            let values = std::mem::take(&mut self.inner.lock().values);
            drop(values);
        }
    }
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
