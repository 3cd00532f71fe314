//! loom's side of `sync`.

pub(crate) use loom::cell::UnsafeCell;
pub(crate) use loom::sync::{
    Condvar as RawCondvar, Mutex as RawMutex, MutexGuard as RawMutexGuard, MutexGuard as RawGuard, atomic,
};
pub(crate) use loom::thread;

pub(crate) struct RawLock<T>(RawMutex<T>);

impl<T> RawLock<T> {
    pub(crate) fn new(value: T) -> Self {
        Self(RawMutex::new(value))
    }

    pub(crate) fn lock(&self) -> RawGuard<'_, T> {
        self.0.lock().unwrap()
    }

    pub(crate) fn try_lock(&self) -> Option<RawGuard<'_, T>> {
        self.0.try_lock().ok()
    }

    pub(crate) unsafe fn assume_held(&self) -> RawGuard<'_, T> {
        unreachable!("no model forks");
    }

    pub(crate) unsafe fn hold_for_fork(&self, _: bool) {
        unreachable!("no model forks");
    }
}

/// A pair of full fences stands for the asymmetric pair, which gives the same guarantee.
pub(crate) fn light_fence() {
    atomic::fence(atomic::Ordering::SeqCst);
}

pub(crate) fn heavy_fence() -> bool {
    atomic::fence(atomic::Ordering::SeqCst);
    true
}

/// A static that is made on its first use in each execution.
pub(crate) struct Global<T: 'static>(pub(crate) &'static loom::lazy_static::Lazy<T>);

impl<T> std::ops::Deref for Global<T> {
    type Target = T;
    fn deref(&self) -> &T {
        self.0.get()
    }
}

macro_rules! global {
    ($($(#[$meta:meta])* $vis:vis static $name:ident: $type:ty = $value:expr;)+) => {$(
        $(#[$meta])*
        $vis static $name: $crate::sync::models::Global<$type> = $crate::sync::models::Global({
            static LAZY: loom::lazy_static::Lazy<$type> =
                loom::lazy_static::Lazy { init: || $value, _p: std::marker::PhantomData };
            &LAZY
        });
    )+};
}

macro_rules! per_thread {
    ($(#[$meta:meta])* $vis:vis static $name:ident: $type:ty = $value:expr;) => {
        loom::thread_local!($(#[$meta])* $vis static $name: $type = $value);
    };
}

macro_rules! const_fn {
    ($($function:tt)*) => { $($function)* };
}

macro_rules! array_of {
    ($value:expr) => {
        std::array::from_fn(|_| $value)
    };
}

pub(crate) use array_of;
pub(crate) use const_fn;
pub(crate) use global;
pub(crate) use per_thread;
