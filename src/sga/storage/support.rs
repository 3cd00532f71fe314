//! What both writers need: a lock to wait under, a thread, and a safe way to call a user's code.

use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::PoisonError;
use std::time::Duration;
use std::{fmt, io, thread};

use crate::error::{Error, ErrorKind};
use crate::heap::bookkeeping;
use crate::os::Origin;
use crate::sync::{Condvar, Mutex, MutexGuard};

/// Keeps a value that is written often off the cache lines of others.
#[repr(align(128))]
pub(super) struct Alone<T>(pub(super) T);

/// No user's panic unwinds through these locks, so poison means nothing.
pub(super) fn lock<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(PoisonError::into_inner)
}

pub(super) fn wait<'a, T>(signal: &Condvar, guard: MutexGuard<'a, T>, most: Option<Duration>) -> MutexGuard<'a, T> {
    match most {
        Some(time) => signal.wait_timeout(guard, time).unwrap_or_else(PoisonError::into_inner).0,
        None => signal.wait(guard).unwrap_or_else(PoisonError::into_inner),
    }
}

/// Calls a store or a sink, as [`bookkeeping`]: the reclaimer may be waiting for it, and writing is the way out
/// of a shortage. A panic becomes an error like any other.
pub(super) fn call<T>(action: impl fmt::Display, work: impl FnOnce() -> io::Result<T>) -> Result<T, Error> {
    bookkeeping(|| {
        let outcome = catch_unwind(AssertUnwindSafe(work)).unwrap_or_else(|panic| {
            let text = panic.downcast_ref::<String>().map(String::as_str).or(panic.downcast_ref::<&str>().copied());
            let cause = io::Error::other(format!("it panicked: {}", text.unwrap_or("no message")));
            // The payload's `Drop` may panic too.
            std::mem::forget(catch_unwind(AssertUnwindSafe(|| drop(panic))));
            Err(cause)
        });
        outcome.map_err(|cause| Error::io(action, cause))
    })
}

pub(super) fn invalid(message: impl fmt::Display) -> Error {
    bookkeeping(|| Error::new(ErrorKind::InvalidInput, message))
}

/// A writer thread, joined on drop. If the system refuses it, there is none: whoever needs a write
/// done can also do it.
pub(super) struct Writer(Option<thread::JoinHandle<()>>, Origin);

impl Writer {
    pub(super) fn start(name: &str, body: impl FnOnce() + Send + 'static) -> Self {
        // A model starts its own threads.
        let spawn = || (!cfg!(granule_loom)).then(|| thread::Builder::new().name(name.into()).spawn(body).ok())?;
        Self(bookkeeping(spawn), Origin::here())
    }

    /// Whether this is a forked child, which must write nothing of its parent's as it closes.
    pub(super) fn is_parents(&self) -> bool {
        self.1.is_parent()
    }

    pub(super) fn join(&mut self) {
        match self.0.take() {
            Some(writer) if self.is_parents() => std::mem::forget(writer),
            // If it panicked, the hook has said so.
            Some(writer) if writer.thread().id() != thread::current().id() => drop(writer.join()),
            _ => {}
        }
    }
}

impl Drop for Writer {
    fn drop(&mut self) {
        self.join();
    }
}
