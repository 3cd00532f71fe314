//! What goes into a cache, and the error that comes back from a load.

use std::time::Duration;
use std::{fmt, io};

use super::objects::Object;
use super::times::{self, Lifetime};
use crate::error::Error;
use crate::heap;

/// A value on its way into a [`Cache`](crate::Cache), with what it weighs or depends on, or when it expires.
///
/// ```
/// # #[global_allocator] static ALLOC: granule::Granule = granule::Granule::new();
/// # fn main() -> Result<(), granule::Error> {
/// use granule::{Cache, CacheEntry};
///
/// let memory = granule::instance();
/// let results: Cache<u32, Vec<u8>> = memory.cache("results").open()?;
/// let rows = vec![0; 1000];
/// results.insert_entry(1, CacheEntry::new(rows).weight(1000).depends_on("orders"))?;
///
/// memory.invalidate("orders");
/// assert!(results.is_empty());
/// # Ok(()) }
/// ```
#[derive(Debug)]
#[must_use]
pub struct CacheEntry<V> {
    pub(super) value: V,
    pub(super) weight: Option<usize>,
    pub(super) objects: Vec<Object>,
    pub(super) lifetime: Lifetime,
}

impl<V> CacheEntry<V> {
    /// An entry that the cache weighs, and that depends on nothing.
    #[inline]
    pub fn new(value: V) -> Self {
        Self { value, weight: None, objects: Vec::new(), lifetime: Lifetime::default() }
    }

    /// States the bytes that the key and the value own on the heap. The cache uses this figure in place of a measured
    /// weight or its weigher's.
    pub fn weight(mut self, bytes: usize) -> Self {
        self.weight = Some(bytes);
        self
    }

    /// Makes the entry expire this long after it is cached, in place of the cache's
    /// [`time_to_live`](crate::CacheBuilder::time_to_live). `Duration::MAX` means never.
    ///
    /// ```
    /// # #[global_allocator] static ALLOC: granule::Granule = granule::Granule::new();
    /// # fn main() -> Result<(), granule::Error> {
    /// use std::time::Duration;
    ///
    /// let tokens: granule::Cache<u32, u64> = granule::instance().cache("tokens").open()?;
    /// tokens.insert_entry(7, granule::CacheEntry::new(1234).time_to_live(Duration::from_millis(10)))?;
    /// std::thread::sleep(Duration::from_millis(10));
    /// assert!(tokens.get(&7).is_none());
    /// # Ok(()) }
    /// ```
    #[doc(alias = "ttl", alias = "Expiry")]
    pub fn time_to_live(mut self, time: Duration) -> Self {
        self.lifetime.live = Some(times::nanos(time));
        self
    }

    /// Makes the entry expire when it has had no hit for this long, in place of the cache's
    /// [`time_to_idle`](crate::CacheBuilder::time_to_idle). `Duration::MAX` means never.
    #[doc(alias = "tti")]
    pub fn time_to_idle(mut self, time: Duration) -> Self {
        self.lifetime.idle = Some(times::nanos(time));
        self
    }

    /// Makes the entry depend on a named object, so that [`Instance::invalidate`](crate::Instance::invalidate) of that
    /// name removes it. Call this once for each object that the entry depends on.
    #[doc(alias = "RELIES_ON")]
    pub fn depends_on(mut self, object: &str) -> Self {
        heap::outside(|| self.objects.push(Object::named(object)));
        self
    }
}

/// Why a load gave no value. It prints as the error inside it.
///
/// The [`source`](std::error::Error::source) of the `Cache` variant is the [`Error`] that it holds. The `Loader`
/// variant has no source, because `E` may be any type that prints, such as a `String`.
///
/// ```
/// # #[global_allocator] static ALLOC: granule::Granule = granule::Granule::new();
/// # fn main() -> Result<(), granule::Error> {
/// use granule::{Cache, LoadError};
///
/// let numbers: Cache<String, u32> = granule::instance().cache("numbers").open()?;
/// let error = numbers.get_or_load("x", || "x".parse()).unwrap_err();
/// assert!(matches!(error, LoadError::Loader(_)));
/// # Ok(()) }
/// ```
#[derive(Clone, Debug)]
#[non_exhaustive]
pub enum LoadError<E> {
    /// The loader failed. Failures are not cached.
    Loader(E),
    /// The entry is too large for the cache, the loader asked for its own key, or a limit was reached.
    Cache(Error),
}

impl<E: fmt::Display> fmt::Display for LoadError<E> {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Loader(error) => error.fmt(out),
            Self::Cache(error) => error.fmt(out),
        }
    }
}

impl<E: fmt::Debug + fmt::Display> std::error::Error for LoadError<E> {
    fn source(&self) -> Option<&(dyn std::error::Error + 'static)> {
        match self {
            Self::Loader(_) => None,
            Self::Cache(error) => Some(error),
        }
    }
}

impl<E> From<Error> for LoadError<E> {
    fn from(error: Error) -> Self {
        Self::Cache(error)
    }
}

impl<E: Into<Error>> From<LoadError<E>> for Error {
    fn from(error: LoadError<E>) -> Self {
        match error {
            LoadError::Loader(error) => error.into(),
            LoadError::Cache(error) => error,
        }
    }
}

impl<E: Into<io::Error>> From<LoadError<E>> for io::Error {
    fn from(error: LoadError<E>) -> Self {
        match error {
            LoadError::Loader(error) => error.into(),
            LoadError::Cache(error) => error.into(),
        }
    }
}
