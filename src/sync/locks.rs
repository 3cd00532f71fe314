//! The locks of everything above the heap. Each guard carries a [`Hold`], and a panic poisons neither lock.

use std::ops::{Deref, DerefMut};
use std::sync::PoisonError;
use std::time::Duration;

use super::hold::Hold;
use super::primitives::{RawCondvar, RawGuard, RawLock, RawMutex, RawMutexGuard, const_fn};

/// A lock's own guard, and the hold that goes with it.
pub(crate) struct Held<G>(G, Hold);

pub(crate) type LockGuard<'a, T> = Held<RawGuard<'a, T>>;
pub(crate) type MutexGuard<'a, T> = Held<RawMutexGuard<'a, T>>;

impl<G: Deref> Deref for Held<G> {
    type Target = G::Target;

    #[inline]
    fn deref(&self) -> &G::Target {
        &self.0
    }
}

impl<G: DerefMut> DerefMut for Held<G> {
    #[inline]
    fn deref_mut(&mut self) -> &mut G::Target {
        &mut self.0
    }
}

/// A lock of four bytes, for short sections.
pub(crate) struct Lock<T>(RawLock<T>);

impl<T> Lock<T> {
    const_fn! {
        pub(crate) fn new(value: T) -> Self {
            Self(RawLock::new(value))
        }
    }

    #[inline]
    pub(crate) fn lock(&self) -> LockGuard<'_, T> {
        Held(self.0.lock(), Hold::new())
    }

    #[inline]
    pub(crate) fn try_lock(&self) -> Option<LockGuard<'_, T>> {
        Some(Held(self.0.try_lock()?, Hold::new()))
    }
}

/// A lock under which threads can wait on a [`Condvar`].
#[derive(Default)]
pub(crate) struct Mutex<T>(RawMutex<T>);

impl<T> Mutex<T> {
    pub(crate) fn new(value: T) -> Self {
        Self(RawMutex::new(value))
    }

    #[inline]
    pub(crate) fn lock(&self) -> MutexGuard<'_, T> {
        Held(self.0.lock().unwrap_or_else(PoisonError::into_inner), Hold::new())
    }
}

pub(crate) struct Condvar(RawCondvar);

impl Condvar {
    pub(crate) fn new() -> Self {
        Self(RawCondvar::new())
    }

    /// Lets go of the lock until the next notification. It may return early, so callers loop.
    #[cfg(feature = "storage")]
    pub(crate) fn wait<'a, T>(&self, Held(guard, hold): MutexGuard<'a, T>) -> MutexGuard<'a, T> {
        Held(self.0.wait(guard).unwrap_or_else(PoisonError::into_inner), hold)
    }

    /// Lets go of the lock until the next notification, or for `most` at most, and returns whether that time has passed. It may
    /// return early, so callers loop.
    pub(crate) fn wait_for<'a, T>(
        &self,
        Held(guard, hold): MutexGuard<'a, T>,
        most: Duration,
    ) -> (MutexGuard<'a, T>, bool) {
        let (guard, outcome) = self.0.wait_timeout(guard, most).unwrap_or_else(PoisonError::into_inner);
        (Held(guard, hold), outcome.timed_out())
    }

    pub(crate) fn notify_one(&self) {
        self.0.notify_one();
    }

    pub(crate) fn notify_all(&self) {
        self.0.notify_all();
    }
}
