//! Moving a session between shared space and one thread. Only its account moves.

use std::cell::{OnceCell, RefCell};
use std::collections::BTreeMap;
use std::marker::PhantomData;
use std::sync::Arc;
use std::thread::ThreadId;

use super::Session;
use super::parts::Location;
use crate::budget::{Mode, Refusal};
use crate::error::{Error, ErrorKind};
use crate::sync::per_thread;
use crate::{heap, os};

/// Keeps a session dedicated to this thread. Dropping it makes the session shared again, even if that takes its pool in
/// the SGA past its size. [`Session::dedicate`] has an example.
#[derive(Debug)]
#[must_use = "dropping the guard returns the session to shared space"]
pub struct Dedicated {
    /// `None` once it has been released.
    session: Option<Session>,
    here: PhantomData<*const ()>,
}

static_assertions::assert_not_impl_any!(Dedicated: Send, Sync);

/// What a thread knows of the sessions that are dedicated to it.
struct Host {
    /// By address. A guard may be forgotten, and this may not.
    guests: RefCell<BTreeMap<usize, Session>>,
    /// The thread's identity, and the system's number for it, which costs a system call.
    identity: OnceCell<(ThreadId, u32)>,
}

impl Host {
    fn hand_back(&self) {
        self.guests.take().into_values().for_each(|session| _ = session.share(Mode::Soft));
    }
}

impl Drop for Host {
    fn drop(&mut self) {
        self.hand_back();
    }
}

per_thread! {
    static HOST: Host = Host { guests: RefCell::new(BTreeMap::new()), identity: OnceCell::new() };
}

/// What a thread's exit does. loom's thread-locals cannot reach each other from a destructor.
#[cfg(granule_loom)]
pub(crate) fn hand_back() {
    HOST.with(Host::hand_back);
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
        let identify = || (std::thread::current().id(), os::thread_id());
        heap::outside(|| {
            let identity = HOST.try_with(|host| *host.identity.get_or_init(identify));
            let (thread, number) = identity.map_err(|_| invalid("the thread is exiting"))?;
            let owner = &self.0.owner;
            let mut inner = self.0.inner.lock();
            let moved = match owner.is_open() {
                true => owner.claim_home().then(|| {
                    owner.move_to(&self.0.areas.pga.account, number, Mode::Hard).inspect_err(|_| owner.leave_home())
                }),
                false => Some(Err(Refusal::closed(owner.tag()))),
            };
            if moved == Some(Ok(())) {
                inner.location = Location::Dedicated { thread };
            }
            drop(inner);
            moved.ok_or_else(|| invalid("the session is dedicated already; drop that guard first"))??;
            heap::bookkeeping(|| HOST.with(|host| host.guests.borrow_mut().insert(self.address(), self.clone())));
            Ok(Dedicated { session: Some(self.clone()), here: PhantomData })
        })
    }

    fn address(&self) -> usize {
        Arc::as_ptr(&self.0).addr()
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
    /// Makes the session shared again now, but only if its pool has room for it. After a success, dropping the guard
    /// does nothing.
    ///
    /// ```
    /// let session = granule::instance().session("alice").open()?;
    /// let mut dedicated = session.dedicate()?;
    /// dedicated.try_release()?;
    /// assert!(matches!(session.location(), granule::Location::Shared { .. }));
    /// # Ok::<(), granule::Error>(())
    /// ```
    ///
    /// # Errors
    /// If the pool has no room. The session stays dedicated.
    pub fn try_release(&mut self) -> Result<(), Error> {
        self.release(Mode::Hard).map_err(heap::explain)
    }

    fn release(&mut self, mode: Mode) -> Result<(), Refusal> {
        if let Some(session) = &self.session {
            session.share(mode)?;
            let _gone_at_exit = HOST.try_with(|host| host.guests.borrow_mut().remove(&session.address()));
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
