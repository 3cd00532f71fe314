//! What the buffer cache and the redo buffer both need: a writer thread, and a safe way to call a user's code.

use std::panic::{AssertUnwindSafe, catch_unwind};
use std::{fmt, io, thread};

use crate::error::{Error, ErrorKind, discard};
use crate::heap;
use crate::heap::bookkeeping;
use crate::os::Origin;

/// Keeps a value that is written often off the cache lines of others.
#[repr(align(128))]
pub(in crate::sga) struct Alone<T>(pub(in crate::sga) T);

/// Calls a store or a sink, as [`bookkeeping`]: the reclaimer may be waiting for it, and writing is the way out
/// of a shortage. A panic becomes an error like any other.
pub(in crate::sga) fn call<T>(action: impl fmt::Display, work: impl FnOnce() -> io::Result<T>) -> Result<T, Error> {
    bookkeeping(|| {
        let outcome = catch_unwind(AssertUnwindSafe(work)).unwrap_or_else(|panic| {
            let text = panic.downcast_ref::<String>().map(String::as_str).or(panic.downcast_ref::<&str>().copied());
            let cause = io::Error::other(format!("it panicked: {}", text.unwrap_or("no message")));
            discard(panic);
            Err(cause)
        });
        outcome.map_err(|cause| Error::io(action, cause))
    })
}

pub(in crate::sga) fn invalid(message: impl fmt::Display) -> Error {
    heap::error(ErrorKind::InvalidInput, message)
}

/// A writer thread, joined on drop. If the system refuses it, there is none: whoever needs a write
/// done can also do it.
pub(in crate::sga) struct WriterThread(Option<thread::JoinHandle<()>>, Origin);

impl WriterThread {
    pub(in crate::sga) fn start(name: &str, body: impl FnOnce() + Send + 'static) -> Self {
        // A model starts its own threads.
        let spawn = || (!cfg!(granule_loom)).then(|| thread::Builder::new().name(name.into()).spawn(body).ok())?;
        Self(bookkeeping(spawn), Origin::here())
    }

    /// Whether this is a forked child, which must write nothing of its parent's as it closes.
    pub(in crate::sga) fn is_parents(&self) -> bool {
        self.1.is_parent()
    }

    pub(in crate::sga) fn join(&mut self) {
        match self.0.take() {
            Some(writer) if self.is_parents() => std::mem::forget(writer),
            // If it panicked, the hook has said so.
            Some(writer) if writer.thread().id() != thread::current().id() => drop(writer.join()),
            _ => {}
        }
    }
}

impl Drop for WriterThread {
    fn drop(&mut self) {
        self.join();
    }
}
