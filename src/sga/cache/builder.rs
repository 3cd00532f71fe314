//! Opening a cache.

use std::fmt;
use std::hash::Hash;
use std::sync::Arc;

use super::commons::Commons;
use super::handle::{Cache, Weigher, new_hasher};
use super::home::EntryShape;
use super::raw::RawCache;
use super::typed::TypedEntry;
use crate::budget::NO_LIMIT;
use crate::error::{Error, ErrorKind};
use crate::heap::{self, bookkeeping};

/// The settings of a new [`Cache`], from [`Instance::cache`](crate::Instance::cache).
///
/// ```
/// use granule::{Cache, MIB};
///
/// // With a weigher, a cache works under any global allocator.
/// let pages: Cache<u64, Vec<u8>> =
///     granule::instance().cache("pages").max_size(8 * MIB).weigher(|_, page: &Vec<u8>| page.capacity()).open()?;
/// # Ok::<(), granule::Error>(())
/// ```
#[must_use = "call `open`"]
pub struct CacheBuilder<'a, K, V> {
    pool: &'a Arc<Commons>,
    name: &'a str,
    max_size: usize,
    weigher: Option<Weigher<K, V>>,
}

impl<'a, K, V> CacheBuilder<'a, K, V> {
    pub(in crate::sga) fn new(pool: &'a Arc<Commons>, name: &'a str) -> Self {
        Self { pool, name, max_size: NO_LIMIT, weigher: None }
    }

    /// The most bytes that the cache may hold. By default it has no maximum: it fills the instance's free room, and
    /// gives that back when anything else needs it.
    pub fn max_size(mut self, bytes: usize) -> Self {
        self.max_size = bytes;
        self
    }

    /// Gives the cache a function that returns the bytes which a key and its value own on the heap. The cache adds
    /// their inline size, and uses the sum in place of measuring the loader.
    ///
    /// Use a weigher if you [`insert`](Cache::insert) values, or if [`Granule`](crate::Granule) is not the global
    /// allocator.
    ///
    /// ```
    /// use granule::Cache;
    ///
    /// let weigh = |path: &String, bytes: &Vec<u8>| path.capacity() + bytes.capacity();
    /// let files: Cache<String, Vec<u8>> = granule::instance().cache("files").weigher(weigh).open()?;
    /// files.insert("index.html".to_owned(), vec![0; 10_000])?;
    /// assert!(files.used() > 10_000);
    /// # Ok::<(), granule::Error>(())
    /// ```
    pub fn weigher(mut self, weigher: impl Fn(&K, &V) -> usize + Send + Sync + 'static) -> Self {
        self.weigher = Some(heap::outside(|| Arc::new(weigher)));
        self
    }
}

impl<K: Hash + Eq + Send + Sync + 'static, V: Send + Sync + 'static> CacheBuilder<'_, K, V> {
    /// Opens the cache, empty.
    ///
    /// # Errors
    /// If there is no weigher and loaders cannot be measured, because [`Granule`](crate::Granule) is
    /// not the global allocator. Or if the instance is at its limit.
    pub fn open(self) -> Result<Cache<K, V>, Error> {
        if self.weigher.is_none() && !heap::is_global() {
            let message = format_args!(
                "cache {:?} cannot measure its entries, because `Granule` is not the global allocator; \
                 install it with `#[global_allocator]`, or give the cache a weigher",
                self.name
            );
            return Err(Error::new(ErrorKind::InvalidState, message));
        }
        self.open_with(TypedEntry::<K, V>::SHAPE.prompt)
    }

    /// Opens a cache whose loaders allocate from its owner. `prompt` is as in [`EntryShape`].
    pub(in crate::sga) fn open_with(self, prompt: bool) -> Result<Cache<K, V>, Error> {
        let raw =
            RawCache::open(self.pool, self.name, self.max_size, EntryShape { prompt, ..TypedEntry::<K, V>::SHAPE })?;
        Ok(Cache { raw, hasher: bookkeeping(new_hasher), weigher: self.weigher })
    }
}

impl<K, V> fmt::Debug for CacheBuilder<'_, K, V> {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        out.debug_struct("CacheBuilder").field("name", &self.name).finish_non_exhaustive()
    }
}
