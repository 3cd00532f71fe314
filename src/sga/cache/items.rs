//! Going through a cache's entries, with their types.

use std::fmt;
use std::ptr::NonNull;

use super::typed::TypedEntry;
use super::walk::Walk;
use super::{Cache, Pinned};

/// A key and its value, from [`Cache::iter`]. The entry is pinned while this lives.
pub struct CacheItem<'a, K, V> {
    key: NonNull<K>,
    value: Pinned<'a, V>,
}

// SAFETY: it gives out only `&K` and `&V`, as a `Pinned` does.
unsafe impl<K: Sync, V: Sync> Send for CacheItem<'_, K, V> {}
// SAFETY: as above.
unsafe impl<K: Sync, V: Sync> Sync for CacheItem<'_, K, V> {}

impl<'a, K, V> CacheItem<'a, K, V> {
    /// The entry's key.
    pub fn key(&self) -> &K {
        // SAFETY: the pin of the value holds the whole entry, and a key is never changed (FLAG-2).
        unsafe { self.key.as_ref() }
    }

    /// The entry's value.
    pub fn value(&self) -> &V {
        &self.value
    }

    /// The pin of the value.
    pub fn into_value(self) -> Pinned<'a, V> {
        self.value
    }
}

impl<K: fmt::Debug, V: fmt::Debug> fmt::Debug for CacheItem<'_, K, V> {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        out.debug_struct("CacheItem").field("key", self.key()).field("value", self.value()).finish()
    }
}

impl<K: Eq, V> Cache<K, V> {
    /// Goes through the entries, in no set order. It makes no hits, and holds no lock between its steps, so you and other
    /// threads may use the cache meanwhile.
    ///
    /// A key that is in the cache throughout comes exactly once. One that is added or removed meanwhile may or may not
    /// come, and an entry never comes after it has been removed or has expired.
    ///
    /// ```
    /// # #[global_allocator] static ALLOC: granule::Granule = granule::Granule::new();
    /// # fn main() -> Result<(), granule::Error> {
    /// let squares: granule::Cache<u64, u64> = granule::instance().cache("squares").open()?;
    /// squares.insert(2, 4)?;
    /// squares.insert(3, 9)?;
    /// assert_eq!(squares.iter().map(|item| item.key() + item.value()).sum::<u64>(), 18);
    /// # Ok(()) }
    /// ```
    pub fn iter(&self) -> impl Iterator<Item = CacheItem<'_, K, V>> {
        // SAFETY: the cache has entries of this type.
        let walk = unsafe { Walk::new(&self.raw, TypedEntry::<K, V>::same_key, false) };
        // SAFETY: a walk gives pinned entries of this cache, with their values (FLAG-3).
        walk.map(|pin| unsafe {
            CacheItem { key: TypedEntry::<K, V>::key(pin.link()).into(), value: self.pinned(pin) }
        })
    }

    /// Invalidates each entry for which `keeps` returns false. It goes through the entries as [`iter`](Self::iter) does.
    ///
    /// No lookup that starts after this has returned sees such an entry, or one that a loader has built from it. For that,
    /// the values of loads that run at the same time as this call are not cached. If a key gets a new value each time that
    /// `keeps` has refused one, the ninth is removed unasked.
    ///
    /// ```
    /// # #[global_allocator] static ALLOC: granule::Granule = granule::Granule::new();
    /// # fn main() -> Result<(), granule::Error> {
    /// let pages: granule::Cache<String, String> = granule::instance().cache("pages").open()?;
    /// pages.insert("/shop/pears".to_owned(), "3 left".to_owned())?;
    /// pages.insert("/about".to_owned(), "a shop".to_owned())?;
    /// pages.retain(|path, _| !path.starts_with("/shop/"));
    /// assert_eq!(pages.len(), 1);
    /// # Ok(()) }
    /// ```
    #[doc(alias = "invalidate_entries_if")]
    pub fn retain(&self, mut keeps: impl FnMut(&K, &V) -> bool) {
        // SAFETY: as in `iter`.
        unsafe {
            let keeps = |link| keeps(TypedEntry::<K, V>::key(link), TypedEntry::<K, V>::value(link).as_ref());
            self.raw.retain(TypedEntry::<K, V>::same_key, keeps);
        }
    }
}
