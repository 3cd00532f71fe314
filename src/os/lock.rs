//! A lock that is safe inside the allocator: it never allocates, and can be held across `fork`.

use std::cell::UnsafeCell;
use std::marker::PhantomData;
use std::ops::{Deref, DerefMut};
use std::sync::atomic::AtomicU32;
use std::sync::atomic::Ordering::{Acquire, Relaxed, Release};

const FREE: u32 = 0;
const HELD: u32 = 1;
const CONTENDED: u32 = 2;

/// Mutual exclusion without poisoning.
#[repr(C)]
pub(crate) struct RawLock<T> {
    state: AtomicU32,
    value: UnsafeCell<T>,
}

// SAFETY: the value is reached only through a guard, and there is one guard at a time.
unsafe impl<T: Send> Sync for RawLock<T> {}

pub(crate) struct RawGuard<'a, T> {
    lock: &'a RawLock<T>,
    /// Makes the guard `Sync` only if `T` is.
    value: PhantomData<&'a mut T>,
}

impl<T> RawLock<T> {
    pub(crate) const fn new(value: T) -> Self {
        Self { state: AtomicU32::new(FREE), value: UnsafeCell::new(value) }
    }

    #[inline]
    pub(crate) fn lock(&self) -> RawGuard<'_, T> {
        self.try_lock().unwrap_or_else(|| {
            wait_for(&self.state);
            self.acquired()
        })
    }

    #[inline]
    pub(crate) fn try_lock(&self) -> Option<RawGuard<'_, T>> {
        self.state.compare_exchange(FREE, HELD, Acquire, Relaxed).ok()?;
        Some(self.acquired())
    }

    /// The guard of a lock that this thread has just taken.
    #[inline(always)]
    fn acquired(&self) -> RawGuard<'_, T> {
        #[cfg(granule_counting)]
        super::counting::note_lock::<T>(&self.state);
        RawGuard { lock: self, value: PhantomData }
    }

    /// Takes the lock, or gives it up, on one side of a `fork`.
    ///
    /// # Safety
    /// A call with `held` false must follow one with `held` true on the same thread.
    pub(crate) unsafe fn hold_for_fork(&self, held: bool) {
        match held {
            true => std::mem::forget(self.lock()),
            // SAFETY: the caller's promise.
            false => drop(unsafe { self.assume_held() }),
        }
    }

    /// # Safety
    /// This thread must have forgotten a guard of this lock, which the result replaces.
    pub(crate) unsafe fn assume_held(&self) -> RawGuard<'_, T> {
        RawGuard { lock: self, value: PhantomData }
    }
}

#[cold]
fn wait_for(state: &AtomicU32) {
    for _ in 0..128 {
        if state.load(Relaxed) == FREE && state.compare_exchange(FREE, HELD, Acquire, Relaxed).is_ok() {
            return;
        }
        std::hint::spin_loop();
    }
    while state.swap(CONTENDED, Acquire) != FREE {
        super::wait(state, CONTENDED, None);
    }
}

impl<T> Drop for RawGuard<'_, T> {
    #[inline]
    fn drop(&mut self) {
        #[cfg(granule_counting)]
        super::counting::note_write(&self.lock.state);
        if self.lock.state.swap(FREE, Release) == CONTENDED {
            super::wake(&self.lock.state, 1);
        }
    }
}

impl<T> Deref for RawGuard<'_, T> {
    type Target = T;
    #[inline]
    fn deref(&self) -> &T {
        // SAFETY: this guard is the only one.
        unsafe { &*self.lock.value.get() }
    }
}

impl<T> DerefMut for RawGuard<'_, T> {
    #[inline]
    fn deref_mut(&mut self) -> &mut T {
        // SAFETY: this guard is the only one, and it is borrowed mutably.
        unsafe { &mut *self.lock.value.get() }
    }
}
