//! Locks, atomics and fences: the standard library's, or loom's when the models compile this source.
//!
//! | lock | is for | while it is held |
//! |---|---|---|
//! | [`RawLock`] | The heap and the floors below it | The thread must not allocate or free |
//! | [`Lock`] | Everything above the heap | The thread may allocate. The guard carries a [`Hold`]. |
//! | [`Mutex`] | The same, where threads wait on a [`Condvar`] | As for `Lock` |
//!
//! `docs/protocols.md` gives the order of all locks, and what a thread may do under each.
#![allow(unused_imports, reason = "each feature set uses a part of the list")]

#[cfg(granule_counting)]
pub(crate) mod counted;
mod hold;
mod locks;
#[cfg_attr(granule_loom, path = "../../loom-tests/src/primitives.rs")]
mod primitives;

pub(crate) use hold::{Hold, LocklessHold};
pub(crate) use locks::{Condvar, Lock, LockGuard, Mutex, MutexGuard};
pub(crate) use primitives::{
    RawGuard, RawLock, UnsafeCell, array_of, atomic, const_fn, global, heavy_fence, light_fence, per_thread, thread,
};

#[cfg(granule_loom)]
pub(crate) mod models {
    pub(crate) use super::primitives::{Global, begin_execution, note_access, note_thread, refuse_heavy_fences};
}
