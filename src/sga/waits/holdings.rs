//! What this thread has that others may wait for.

use std::cell::Cell;
use std::ptr;

use crate::heap::bookkeeping;
use crate::sga::lockfree::Link;
use crate::sync::per_thread;

/// Names a running thread. It is an address, so its highest bit is clear.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(in crate::sga) struct ThreadKey(pub(in crate::sga) u64);

per_thread! {
    static THIS_THREAD: u8 = 0;
}

impl ThreadKey {
    #[inline]
    pub(in crate::sga) fn current() -> Self {
        Self(THIS_THREAD.with(|byte| ptr::from_ref(byte).addr() as u64))
    }
}

/// What a wait is for.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(in crate::sga) enum Resource {
    /// The load of a cache's entry, which may move from thread to thread.
    Load(Link),
    /// Something that one thread has: a log's turn, a write guard, or a store's read, write or sync.
    Thread(ThreadKey),
    /// The read guards of a buffer.
    #[cfg(feature = "storage")]
    Readers(Link),
}

/// A load whose loader is on this thread's stack.
struct LoaderFrame {
    load: Link,
    outer: *const LoaderFrame,
}

per_thread! {
    static INNERMOST: Cell<*const LoaderFrame> = Cell::new(ptr::null());
}

/// Runs a part of the loader of `load`.
#[inline]
pub(in crate::sga) fn loading<R>(load: Link, loader: impl FnOnce() -> R) -> R {
    struct Leave(*const LoaderFrame);
    impl Drop for Leave {
        #[inline]
        fn drop(&mut self) {
            INNERMOST.with(|innermost| innermost.set(self.0));
        }
    }
    let frame = LoaderFrame { load, outer: INNERMOST.with(Cell::get) };
    let _leave = Leave(INNERMOST.with(|innermost| innermost.replace(&raw const frame)));
    loader()
}

/// Whether a loader is on this thread's stack.
pub(in crate::sga) fn is_loading() -> bool {
    !INNERMOST.with(Cell::get).is_null()
}

/// What the task that this thread is polling holds up when it waits.
pub(in crate::sga) fn of_task() -> Vec<Resource> {
    // SAFETY: a frame is in the chain only while its call of `loading` runs, further up this stack.
    let frames = unsafe { std::iter::successors(INNERMOST.with(Cell::get).as_ref(), |frame| frame.outer.as_ref()) };
    bookkeeping(|| frames.map(|frame| Resource::Load(frame.load)).collect())
}

/// What this thread holds up when it sleeps.
pub(in crate::sga) fn of_thread() -> Vec<Resource> {
    let mut held = of_task();
    bookkeeping(|| {
        held.push(Resource::Thread(ThreadKey::current()));
        #[cfg(feature = "storage")]
        held.extend(crate::sga::lockfree::Reader::pinned_here().chain(super::counted::all()).map(Resource::Readers));
    });
    held
}
