//! Scopes, which decide who pays for a thread's allocations.
//!
//! Code above the heap that allocates chooses among three ways:
//!
//! | what is allocated | write | who pays | at a target | at the process's limit |
//! |---|---|---|---|---|
//! | Data of the session, cache or area at work | nothing | the entered owner | it may wait | it is refused |
//! | A user's value that outlives the caller's owner | [`outside`] | the thread | it may wait | it is refused |
//! | The crate's own records, and its errors | [`bookkeeping`], [`RecordLock`], [`error`] | the thread | it goes on | it goes on |
//!
//! Under a lock nothing more is needed: the guard's [`Hold`] already keeps the thread from waiting.

use std::fmt;
use std::marker::PhantomData;

use super::frame;
use super::local::{Local, local};
use crate::budget::{Refusal, Tag};
use crate::error::{Error, ErrorKind, with_reserve};
use crate::sync::{Hold, Lock, const_fn};

impl Local {
    /// Makes `owner` current, and returns the scope that it replaces.
    #[inline(always)]
    fn switch(&self, owner: Tag, drawn: isize) -> (Tag, isize) {
        if self.credit.get() != 0 {
            self.settle(0);
        }
        let left = (self.owner.get(), self.drawn.replace(drawn));
        self.set_owner(owner);
        left
    }
}

/// While this lives, an owner is current on this thread. Scopes must end in the reverse order of their
/// starts, so none may reach a user's hands.
pub(crate) struct Scope {
    outer: (Tag, isize),
    here: PhantomData<*const ()>,
}

impl Scope {
    #[inline]
    pub(super) fn enter(owner: Tag) -> Self {
        Self { outer: local().switch(owner, 0), here: PhantomData }
    }

    /// Returns the bytes that this thread allocated for the owner meanwhile, less those that it freed.
    /// Scopes inside it are not counted.
    #[inline]
    pub(crate) fn leave(self) -> isize {
        local().drawn.get() - local().credit.get() as isize
    }
}

impl Drop for Scope {
    #[inline]
    fn drop(&mut self) {
        local().switch(self.outer.0, self.outer.1);
    }
}

/// Runs `work` with its allocations charged to this thread, whatever session, pool or work area is
/// entered. It is for what belongs to the process, such as a table that is filled on first use.
///
/// ```
/// # #[global_allocator] static ALLOC: granule::Granule = granule::Granule::new();
/// # fn main() -> Result<(), granule::Error> {
/// let session = granule::instance().session("alice").open()?;
/// let table = session.enter(|| granule::outside(|| vec![0u8; 1 << 20]));
/// assert!(session.used() < table.len());
/// # Ok(()) }
/// ```
#[inline]
pub fn outside<R>(work: impl FnOnce() -> R) -> R {
    let _scope = Scope::enter(Tag::NONE);
    frame::within(None, work)
}

/// Runs code that keeps the crate's own records. No owner pays for them. They may pass the process's limit and never
/// wait at a target, because they are a part of the way back under both.
#[inline]
pub(crate) fn bookkeeping<R>(work: impl FnOnce() -> R) -> R {
    let _hold = Hold::new();
    outside(|| with_reserve(work))
}

/// A lock around records of the crate's own. Whatever is done under it is [`bookkeeping`].
pub(crate) struct RecordLock<T>(Lock<T>);

impl<T> RecordLock<T> {
    const_fn! {
        pub(crate) fn new(records: T) -> Self {
            Self(Lock::new(records))
        }
    }

    pub(crate) fn with<R>(&self, work: impl FnOnce(&mut T) -> R) -> R {
        bookkeeping(|| work(&mut self.0.lock()))
    }

    /// `None` if another thread has the lock.
    pub(crate) fn try_with<R>(&self, work: impl FnOnce(&mut T) -> R) -> Option<R> {
        bookkeeping(|| self.0.try_lock().map(|mut records| work(&mut records)))
    }

    pub(crate) fn is_locked(&self) -> bool {
        self.0.try_lock().is_none()
    }
}

/// The entered owner, if there is one.
#[inline]
pub(crate) fn current() -> Option<Tag> {
    Some(local().owner.get()).filter(|&owner| owner != Tag::NONE)
}

/// Makes an error that no owner pays for.
#[cold]
pub(crate) fn error(kind: ErrorKind, message: impl fmt::Display) -> Error {
    bookkeeping(|| Error::new(kind, message))
}

/// Puts a refusal into words. The error is the caller's, whichever owner is entered.
#[cold]
pub(crate) fn explain(refusal: Refusal) -> Error {
    bookkeeping(|| refusal.into())
}
