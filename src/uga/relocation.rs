//! Moving a session between shared space and one thread. Only its account moves.

use std::cell::RefCell;
use std::marker::PhantomData;
use std::sync::Arc;
use std::thread::ThreadId;

use super::session::{Session, explain};
use crate::budget::{Mode, Refusal};
use crate::error::{Error, ErrorKind};
use crate::sync::per_thread;
use crate::{heap, os};

/// Where a [`Session`] counts.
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

/// Keeps a session with this thread. Dropping it returns the session to shared space, even if that
/// takes the pool past its size. [`Session::dedicate`] has an example.
#[derive(Debug)]
#[must_use = "dropping the guard returns the session to shared space"]
pub struct Dedicated {
    /// `None` once it has been released.
    session: Option<Session>,
    here: PhantomData<*const ()>,
}

static_assertions::assert_not_impl_any!(Dedicated: Send, Sync);

/// The sessions that are dedicated to a thread. A guard may be forgotten, and this may not.
struct Guests(RefCell<Vec<Session>>);

impl Drop for Guests {
    fn drop(&mut self) {
        self.0.take().iter().for_each(|session| _ = session.share(Mode::Soft));
    }
}

per_thread! {
    static GUESTS: Guests = Guests(RefCell::new(Vec::new()));
}

impl Session {
    /// Where the session counts now.
    pub fn location(&self) -> Location {
        self.0.inner.lock().location
    }

    /// Moves the session into this thread's PGA, where it allocates with no atomic operation.
    /// Nothing is copied and no address changes. Other threads can still use it, at their usual cost.
    ///
    /// ```
    /// use granule::Location;
    ///
    /// let session = granule::instance().session("alice").open()?;
    /// let dedicated = session.dedicate()?;
    /// assert!(matches!(session.location(), Location::Dedicated { .. }));
    /// drop(dedicated);
    /// assert!(matches!(session.location(), Location::Shared { .. }));
    /// # Ok::<(), granule::Error>(())
    /// ```
    ///
    /// # Errors
    /// If it is dedicated already or closed, or the PGA has no room. It then stays where it was.
    pub fn dedicate(&self) -> Result<Dedicated, Error> {
        let invalid = |message| Error::new(ErrorKind::InvalidState, message);
        heap::outside(|| {
            GUESTS.try_with(|guests| guests.0.borrow_mut().reserve(1)).map_err(|_| invalid("the thread is exiting"))?;
            let (owner, thread) = (&self.0.owner, std::thread::current().id());
            let mut inner = self.0.inner.lock();
            let moved = owner.claim_home().then(|| match owner.is_open() {
                true => owner.move_to(&self.0.areas.pga.account, os::thread_id(), Mode::Hard),
                false => Err(Refusal::closed(owner.tag())),
            });
            match moved {
                Some(Ok(())) => inner.location = Location::Dedicated { thread },
                Some(Err(_)) => owner.leave_home(),
                None => {}
            }
            drop(inner);
            moved.ok_or_else(|| invalid("the session is dedicated already; drop that guard first"))??;
            GUESTS.with(|guests| guests.0.borrow_mut().push(self.clone()));
            Ok(Dedicated { session: Some(self.clone()), here: PhantomData })
        })
    }

    /// Moves a session that is dedicated to this thread into shared space.
    fn share(&self, mode: Mode) -> Result<(), Refusal> {
        let (owner, (parent, pool)) = (&self.0.owner, self.0.areas.sga.session_pool());
        if owner.is_home() {
            owner.settle();
            let mut inner = self.0.inner.lock();
            owner.move_to(parent, 0, mode)?;
            owner.leave_home();
            inner.location = Location::Shared { pool };
        }
        Ok(())
    }
}

impl Dedicated {
    /// Returns the session to shared space now, if its pool has room. The guard then does nothing.
    ///
    /// # Errors
    /// If the pool has no room. The session stays dedicated.
    pub fn try_release(&mut self) -> Result<(), Error> {
        self.release(Mode::Hard).map_err(explain)
    }

    fn release(&mut self, mode: Mode) -> Result<(), Refusal> {
        if let Some(session) = &self.session {
            session.share(mode)?;
            let _gone_at_exit =
                GUESTS.try_with(|guests| guests.0.borrow_mut().retain(|guest| !Arc::ptr_eq(&guest.0, &session.0)));
        }
        self.session = None;
        Ok(())
    }
}

impl Drop for Dedicated {
    fn drop(&mut self) {
        let _never_refused = self.release(Mode::Soft);
    }
}
