//! A statement that a session keeps open and executes many times.

use std::fmt;
use std::ops::Deref;

use super::Session;
use crate::error::{Error, ErrorKind};
use crate::heap;
use crate::pga::Arena;

/// One of a session's places for an open cursor.
struct CursorPermit(Session);

impl CursorPermit {
    fn take(session: &Session) -> Result<Self, Error> {
        session.check()?;
        let mut inner = session.0.inner.lock();
        let most = inner.cursors.most;
        if inner.cursors.open < most {
            inner.cursors.open += 1;
            return Ok(Self(session.clone()));
        }
        drop(inner);
        let message = format_args!("the session has its {most} cursors open; drop one, or raise `max_cursors`");
        Err(heap::error(ErrorKind::LimitExceeded, message))
    }
}

impl Drop for CursorPermit {
    fn drop(&mut self) {
        self.0.0.inner.lock().cursors.open -= 1;
    }
}

/// A statement that a session keeps open, with memory of two lifetimes.
///
/// The *persistent area* is a `T`, such as bound values and a cache's owned pin on a plan. It counts
/// in the session, moves with it, and lasts until the cursor is dropped. The *run-time area* is an
/// [`Arena`] that lasts for one execution.
///
/// ```
/// let session = granule::instance().session("alice").open()?;
/// let mut cursor = session.cursor(|| vec![3, 1, 2])?;
/// let least = cursor.execute(|bound, run_time| {
///     let rows = run_time.alloc_slice_copy(bound);
///     rows.sort();
///     rows[0]
/// })?;
/// assert_eq!((least, cursor.len()), (1, 3));
/// # Ok::<(), granule::Error>(())
/// ```
///
/// A cursor keeps its session open, as a handle does. It dereferences to the persistent area.
#[doc(alias = "private SQL area")]
pub struct Cursor<T> {
    /// It stands first, so that it is freed while the session is still open.
    persistent: Box<T>,
    place: CursorPermit,
}

static_assertions::assert_impl_all!(Cursor<u8>: Send, Sync);

impl Session {
    /// Opens a [`Cursor`], which has an example. `init` makes its persistent area, inside the session.
    ///
    /// # Errors
    /// If the session has as many cursors open as [it may](crate::SessionBuilder::max_cursors), or
    /// fails its [`check`](Self::check) before or after `init`.
    pub fn cursor<T>(&self, init: impl FnOnce() -> T) -> Result<Cursor<T>, Error> {
        let place = CursorPermit::take(self)?;
        let cursor = Cursor { persistent: self.enter(|| Box::new(init())), place };
        self.check().map(|()| cursor)
    }

    /// The number of cursors that are open.
    pub fn open_cursors(&self) -> usize {
        self.0.inner.lock().cursors.open
    }
}

impl<T> Cursor<T> {
    /// Runs `work` inside the session, and passes it the persistent area and a new run-time area. The run-time area is
    /// freed when `work` returns or panics. [`Cursor`] has an example.
    ///
    /// # Errors
    /// If the session fails its [`check`](Session::check), before `work` or after it.
    pub fn execute<R>(&mut self, work: impl FnOnce(&mut T, &Arena) -> R) -> Result<R, Error> {
        let session = &self.place.0;
        session.check()?;
        let result = session.enter(|| work(&mut self.persistent, &Arena::new()));
        session.check().map(|()| result)
    }
}

impl<T> Deref for Cursor<T> {
    type Target = T;
    fn deref(&self) -> &T {
        &self.persistent
    }
}

impl<T: fmt::Debug> fmt::Debug for Cursor<T> {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        out.debug_struct("Cursor").field("persistent", &self.persistent).field("session", &self.place.0).finish()
    }
}
