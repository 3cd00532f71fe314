//! The primitives of the shipped build. The loom models put their own file in its place.

#[cfg(not(granule_counting))]
pub(crate) use std::sync::atomic;
pub(crate) use std::sync::{Condvar as RawCondvar, Mutex as RawMutex, MutexGuard as RawMutexGuard};
pub(crate) use std::thread;

#[cfg(granule_counting)]
pub(crate) use super::counted as atomic;
pub(crate) use crate::os::lock::{RawGuard, RawLock};

/// An `UnsafeCell` with loom's interface, so that the models see each access.
#[repr(transparent)]
pub(crate) struct UnsafeCell<T>(std::cell::UnsafeCell<T>);

impl<T> UnsafeCell<T> {
    pub(crate) const fn new(value: T) -> Self {
        Self(std::cell::UnsafeCell::new(value))
    }

    #[cfg(feature = "storage")]
    #[inline(always)]
    pub(crate) fn with<R>(&self, access: impl FnOnce(*const T) -> R) -> R {
        access(self.0.get())
    }

    #[inline(always)]
    pub(crate) fn with_mut<R>(&self, access: impl FnOnce(*mut T) -> R) -> R {
        access(self.0.get())
    }
}

/// The cheap half of an asymmetric fence. It orders a store before a later load only for a
/// thread that runs [`heavy_fence`], and only if that succeeds.
#[inline(always)]
pub(crate) fn light_fence() {
    atomic::compiler_fence(atomic::Ordering::SeqCst);
}

/// Runs a full fence on every thread of the process. False where the system cannot.
pub(crate) fn heavy_fence() -> bool {
    crate::os::fence_all_threads()
}

/// A `static`. The models get a new one for each execution.
macro_rules! global {
        ($($(#[$meta:meta])* $vis:vis static $name:ident: $type:ty = $value:expr;)+) => {
            $($(#[$meta])* $vis static $name: $type = $value;)+
        };
    }

/// A `const` thread-local.
macro_rules! per_thread {
        ($(#[$meta:meta])* $vis:vis static $name:ident: $type:ty = $value:expr;) => {
            std::thread_local!($(#[$meta])* $vis static $name: $type = const { $value });
        };
    }

/// A function that is `const`, except in the models.
macro_rules! const_fn {
        ($(#[$meta:meta])* $vis:vis fn $($rest:tt)*) => { $(#[$meta])* $vis const fn $($rest)* };
    }

/// An array of values that are not `Copy`.
macro_rules! array_of {
    ($value:expr) => {
        [const { $value }; _]
    };
}

pub(crate) use array_of;
pub(crate) use const_fn;
pub(crate) use global;
pub(crate) use per_thread;
