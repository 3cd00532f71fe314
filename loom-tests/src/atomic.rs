//! loom's atomics, of which two are made stricter.
//!
//! loom lets a `SeqCst` load return a value from before a `SeqCst` write that has already run, unless that value was also
//! written with `SeqCst`. The language forbids that, and the redo ring relies on it.

use std::cell::RefCell;
use std::collections::BTreeSet;
use std::ops::{Deref, DerefMut};
use std::ptr;
use std::sync::atomic::Ordering::{Acquire, SeqCst};

pub(crate) use loom::sync::atomic::*;

std::thread_local! {
    /// The addresses of the atomics whose last store or compare-and-swap in this execution was `SeqCst`.
    pub(super) static STRICT: RefCell<BTreeSet<usize>> = const { RefCell::new(BTreeSet::new()) };
}

fn note_write(address: usize, order: Ordering) {
    STRICT.with_borrow_mut(|all| if order == SeqCst { all.insert(address) } else { all.remove(&address) });
}

macro_rules! strict {
    ($name:ident, $value:ty) => {
        #[derive(Debug, Default)]
        pub(crate) struct $name(loom::sync::atomic::$name);

        impl $name {
            #[track_caller]
            pub(crate) fn new(value: $value) -> Self {
                Self(loom::sync::atomic::$name::new(value))
            }

            #[track_caller]
            pub(crate) fn load(&self, order: Ordering) -> $value {
                let value = self.0.load(order);
                if order != SeqCst || !STRICT.with_borrow(|all| all.contains(&ptr::from_ref(self).addr())) {
                    return value;
                }
                // This changes nothing, and reads the newest value.
                let (Ok(newest) | Err(newest)) = self.0.compare_exchange(!value, !value, Acquire, Acquire);
                newest
            }

            #[track_caller]
            pub(crate) fn store(&self, value: $value, order: Ordering) {
                self.0.store(value, order);
                note_write(ptr::from_ref(self).addr(), order);
            }

            #[track_caller]
            pub(crate) fn compare_exchange(
                &self,
                old: $value,
                new: $value,
                success: Ordering,
                failure: Ordering,
            ) -> Result<$value, $value> {
                let outcome = self.0.compare_exchange(old, new, success, failure);
                outcome.inspect(|_| note_write(ptr::from_ref(self).addr(), success))
            }
        }

        impl From<$value> for $name {
            fn from(value: $value) -> Self {
                Self::new(value)
            }
        }

        impl Deref for $name {
            type Target = loom::sync::atomic::$name;

            fn deref(&self) -> &Self::Target {
                &self.0
            }
        }

        impl DerefMut for $name {
            fn deref_mut(&mut self) -> &mut Self::Target {
                &mut self.0
            }
        }
    };
}

strict!(AtomicU64, u64);
strict!(AtomicUsize, usize);
