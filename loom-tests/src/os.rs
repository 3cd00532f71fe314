//! The real `os` layer, with mappings that end with each execution, and no hooks.

#[path = "../../src/os/mod.rs"]
mod real;

use std::cell::RefCell;
use std::ptr::NonNull;

pub(crate) use real::*;

thread_local! {
    /// All threads of an execution run on one real thread.
    static MAPPINGS: RefCell<Vec<(NonNull<u8>, usize)>> = const { RefCell::new(Vec::new()) };
}

pub(crate) const MAPPINGS_SPLIT: bool = false;

pub(crate) fn map(len: usize, align: usize, purpose: Purpose) -> Option<NonNull<u8>> {
    real::map(len, align, purpose).inspect(|&start| MAPPINGS.with_borrow_mut(|all| all.push((start, len))))
}

pub(crate) unsafe fn unmap(start: NonNull<u8>, len: usize) {
    MAPPINGS.with_borrow_mut(|all| all.retain(|&(other, _)| other != start));
    // SAFETY: the caller's promise.
    unsafe { real::unmap(start, len) }
}

/// # Safety
/// The execution that made the mappings must be over.
pub(crate) unsafe fn unmap_all() {
    // SAFETY: the caller's promise.
    MAPPINGS.take().into_iter().for_each(|(start, len)| unsafe { real::unmap(start, len) });
}

/// A model calls `heap::exit_thread` itself.
pub(crate) fn at_thread_exit(_: fn()) {}

pub(crate) fn cpus() -> usize {
    1
}
