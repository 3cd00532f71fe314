//! What the buffer cache and the redo buffer both need: a writer thread, and a few small parts.

use std::{fmt, thread};

use crate::error::{Error, ErrorKind, discard};
use crate::heap;
use crate::heap::bookkeeping;
use crate::os::Origin;

/// Keeps a value that is written often off the cache lines of others.
#[repr(align(128))]
pub(in crate::sga) struct Alone<T>(pub(in crate::sga) T);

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

    /// Moves the thread to a new value.
    pub(in crate::sga) fn take(&mut self) -> Self {
        Self(self.0.take(), Origin::here())
    }

    pub(in crate::sga) fn join(&mut self) {
        match self.0.take() {
            Some(writer) if self.is_parents() => std::mem::forget(writer),
            // If it panicked, the hook has said so.
            Some(writer) if writer.thread().id() != thread::current().id() => writer.join().unwrap_or_else(discard),
            _ => {}
        }
    }
}

impl Drop for WriterThread {
    fn drop(&mut self) {
        self.join();
    }
}
