//! The guard through which a cached value is read.

use std::fmt;
use std::marker::PhantomData;
use std::ops::Deref;
use std::ptr::NonNull;

use crate::sga::lockfree::Pin;

/// A cached value, borrowed in place. While it lives the entry is not evicted. If the entry is
/// invalidated or replaced, the value stays valid here and is dropped with its last pin.
///
/// ```
/// # #[global_allocator] static ALLOC: granule::Granule = granule::Granule::new();
/// # fn main() -> Result<(), granule::Error> {
/// use granule::{Cache, Pinned};
///
/// let names: Cache<u32, String> = granule::instance().cache("names").open()?;
/// let name: Pinned<'_, String> = names.get_or_insert_with(&7, || "seven".to_owned())?;
/// names.invalidate(&7);
/// assert_eq!(*name, "seven");
///
/// let name: Pinned<'static, String> = name.into_owned();
/// std::thread::spawn(move || assert_eq!(name.len(), 5)).join().unwrap();
/// # Ok(()) }
/// ```
///
/// A clone is another pin of the same value.
#[doc(alias = "library cache pin")]
pub struct Pinned<'a, V: ?Sized> {
    pin: Pin,
    value: NonNull<V>,
    borrow: PhantomData<&'a V>,
}

// SAFETY: it gives out only `&V`. It may drop the entry, whose types a cache requires to be `Send`.
unsafe impl<V: ?Sized + Sync> Send for Pinned<'_, V> {}
// SAFETY: as above.
unsafe impl<V: ?Sized + Sync> Sync for Pinned<'_, V> {}

static_assertions::assert_impl_all!(Pinned<'static, String>: Send, Sync, Unpin);

impl<'a, V: ?Sized> Pinned<'a, V> {
    /// # Safety
    /// `value` must be valid to read for as long as the pinned entry is not disposed of.
    #[inline(always)]
    pub(super) unsafe fn new(pin: Pin, value: NonNull<V>) -> Self {
        Self { pin, value, borrow: PhantomData }
    }

    /// Narrows the pin to something that the value owns.
    pub(in crate::sga) fn map<U: ?Sized>(self, part: impl FnOnce(&V) -> &U) -> Pinned<'a, U> {
        Pinned { value: part(&self).into(), pin: self.pin, borrow: PhantomData }
    }

    /// Turns this into a pin that does not borrow the cache, so that you can keep it in a struct or a task. It may
    /// outlive the cache. Unlike a borrowed pin, it writes to a count in the entry, once when it is made and once when
    /// it is dropped.
    pub fn into_owned(self) -> Pinned<'static, V>
    where
        V: 'static,
    {
        Pinned { pin: self.pin.into_counted(), value: self.value, borrow: PhantomData }
    }
}

impl<V: ?Sized> Deref for Pinned<'_, V> {
    type Target = V;
    #[inline(always)]
    fn deref(&self) -> &V {
        // SAFETY: the pin keeps the entry from being disposed of (RETIRE-2, RETIRE-3).
        unsafe { self.value.as_ref() }
    }
}

impl<V: ?Sized> AsRef<V> for Pinned<'_, V> {
    fn as_ref(&self) -> &V {
        self
    }
}

impl<V: ?Sized> Clone for Pinned<'_, V> {
    fn clone(&self) -> Self {
        Self { pin: self.pin.counted(), value: self.value, borrow: PhantomData }
    }
}

impl<V: ?Sized + fmt::Debug> fmt::Debug for Pinned<'_, V> {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        V::fmt(self, out)
    }
}

impl<V: ?Sized + fmt::Display> fmt::Display for Pinned<'_, V> {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        V::fmt(self, out)
    }
}
