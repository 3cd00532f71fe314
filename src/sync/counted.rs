//! The atomics of a build with `--cfg granule_counting`. Each is the standard one, and reports its read-modify-writes.
#![allow(dead_code, reason = "the crate uses a part of the list")]

use std::ops::Deref;
use std::sync::atomic as standard;
pub(crate) use std::sync::atomic::{Ordering, compiler_fence, fence};

use crate::os::counting::note_write;

macro_rules! counted {
    ($name:ident $(<$generic:ident>)?, $value:ty, $($method:ident)*) => {
        #[derive(Debug, Default)]
        #[repr(transparent)]
        pub(crate) struct $name$(<$generic>)?(standard::$name$(<$generic>)?);

        impl$(<$generic>)? Deref for $name$(<$generic>)? {
            type Target = standard::$name$(<$generic>)?;

            fn deref(&self) -> &Self::Target {
                &self.0
            }
        }

        impl$(<$generic>)? From<$value> for $name$(<$generic>)? {
            fn from(value: $value) -> Self {
                Self::new(value)
            }
        }

        impl$(<$generic>)? $name$(<$generic>)? {
            pub(crate) const fn new(value: $value) -> Self {
                Self(standard::$name::new(value))
            }

            $(pub(crate) fn $method(&self, value: $value, order: Ordering) -> $value {
                note_write(self);
                self.0.$method(value, order)
            })*

            pub(crate) fn compare_exchange(
                &self,
                old: $value,
                new: $value,
                success: Ordering,
                failure: Ordering,
            ) -> Result<$value, $value> {
                note_write(self);
                self.0.compare_exchange(old, new, success, failure)
            }

            pub(crate) fn compare_exchange_weak(
                &self,
                old: $value,
                new: $value,
                success: Ordering,
                failure: Ordering,
            ) -> Result<$value, $value> {
                self.compare_exchange(old, new, success, failure)
            }

            pub(crate) fn fetch_update(
                &self,
                set: Ordering,
                fetch: Ordering,
                mut update: impl FnMut($value) -> Option<$value>,
            ) -> Result<$value, $value> {
                self.0.fetch_update(set, fetch, |value| update(value).inspect(|_| note_write(self)))
            }
        }
    };
}

macro_rules! counted_integers {
    ($($name:ident $value:ty),*) => {
        $(counted!($name, $value, swap fetch_and fetch_or fetch_xor fetch_add fetch_sub fetch_max fetch_min);)*
    };
}

counted!(AtomicBool, bool, swap fetch_and fetch_or fetch_xor);
counted!(AtomicPtr<T>, *mut T, swap);
counted_integers!(AtomicU8 u8, AtomicU16 u16, AtomicU32 u32, AtomicU64 u64, AtomicUsize usize, AtomicIsize isize);
