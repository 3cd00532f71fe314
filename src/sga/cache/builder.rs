//! Opening a cache.

use std::fmt;
use std::hash::Hash;
use std::sync::Arc;
use std::time::Duration;

use super::commons::Commons;
use super::handle::{Cache, Weigher, new_hasher};
use super::home::Listener;
use super::known;
use super::raw::{CachePlan, RawCache, Weighing};
use super::removal::RemovalCause;
use super::times::{self, Lifetime};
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
    lifetime: Lifetime,
    listener: Option<TypedListener<K, V>>,
}

type TypedListener<K, V> = Box<dyn Fn(&K, &V, RemovalCause) + Send + Sync>;

impl<'a, K, V> CacheBuilder<'a, K, V> {
    pub(in crate::sga) fn new(pool: &'a Arc<Commons>, name: &'a str) -> Self {
        Self { pool, name, max_size: NO_LIMIT, weigher: None, lifetime: Lifetime::default(), listener: None }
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
    /// Use a weigher if you [`insert`](Cache::insert) values of your own types, or if [`Granule`](crate::Granule) is not
    /// the global allocator.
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

    /// Makes each entry expire this long after it was loaded or inserted. An expired entry is never served, even if it is
    /// [kept](Cache::keep), and the background thread removes it. An entry can state
    /// [its own time](crate::CacheEntry::time_to_live).
    ///
    /// ```
    /// # #[global_allocator] static ALLOC: granule::Granule = granule::Granule::new();
    /// # fn main() -> Result<(), granule::Error> {
    /// use std::time::Duration;
    ///
    /// let prices: granule::Cache<u32, u64> =
    ///     granule::instance().cache("prices").time_to_live(Duration::from_millis(10)).open()?;
    /// prices.insert(7, 1999)?;
    /// std::thread::sleep(Duration::from_millis(10));
    /// assert_eq!(*prices.get_or_insert_with(&7, || 2099)?, 2099);
    /// # Ok(()) }
    /// ```
    #[doc(alias = "ttl")]
    pub fn time_to_live(mut self, time: Duration) -> Self {
        self.lifetime.live = Some(times::nanos(time));
        self
    }

    /// Makes each entry expire when it has had no hit for this long, as [`time_to_live`](Self::time_to_live) describes.
    /// [`contains_key`](Cache::contains_key), [`iter`](Cache::iter) and [`retain`](Cache::retain) make no hits.
    ///
    /// Hits that follow each other closely are not all noted. So an entry may expire early by a thousandth of this time,
    /// and by a millisecond at most.
    #[doc(alias = "tti")]
    pub fn time_to_idle(mut self, time: Duration) -> Self {
        self.lifetime.idle = Some(times::nanos(time));
        self
    }

    /// Gives the cache a function that it calls once for each entry that leaves it, with the cause.
    ///
    /// The listener runs just after the removal, even if the entry is still pinned. It runs on the thread that has
    /// removed the entry, which may be the background thread or a caller of another cache, so it should be quick. It runs
    /// under no lock and may use any cache. If it causes a removal itself, it hears of that after it has returned. Calls on
    /// different threads may overlap and come in any order. A panic in it leaves the cache whole.
    ///
    /// ```
    /// # #[global_allocator] static ALLOC: granule::Granule = granule::Granule::new();
    /// # fn main() -> Result<(), granule::Error> {
    /// use granule::{Cache, RemovalCause};
    ///
    /// let (sender, removals) = std::sync::mpsc::channel();
    /// let listener = move |key: &u32, _: &String, cause| _ = sender.send((*key, cause));
    /// let names: Cache<u32, String> = granule::instance().cache("names").on_removal(listener).open()?;
    /// names.insert(7, "seven".to_owned())?;
    /// names.insert(7, "sept".to_owned())?;
    /// assert_eq!(removals.try_recv(), Ok((7, RemovalCause::Replaced)));
    /// # Ok(()) }
    /// ```
    #[doc(alias = "eviction_listener", alias = "on_evict")]
    pub fn on_removal(mut self, listener: impl Fn(&K, &V, RemovalCause) + Send + Sync + 'static) -> Self {
        self.listener = Some(heap::outside(|| Box::new(listener)));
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

    /// Opens a cache whose loaders allocate from its owner. `prompt` is as in [`EntryShape`](super::home::EntryShape).
    pub(in crate::sga) fn open_with(self, prompt: bool) -> Result<Cache<K, V>, Error> {
        let Self { pool, name, max_size, weigher, lifetime, listener } = self;
        let (mut shape, key_scale, value_scale) = (TypedEntry::<K, V>::SHAPE, known::scale_of(), known::scale_of());
        shape.prompt = prompt;
        let weighing = match (&weigher, value_scale) {
            (None, _) if shape.is_bare => Weighing::Bare,
            (None, None) if prompt => Weighing::Measured,
            _ => Weighing::Exact,
        };
        let untyped = |listener: TypedListener<K, V>| -> Listener {
            Box::new(move |link, cause| {
                // SAFETY: a cache tells its listener only of its own entries, which have their values and stay allocated
                // meanwhile (RETIRE-1).
                let (key, value) = unsafe { (TypedEntry::<K, V>::key(link), TypedEntry::<K, V>::value(link).as_ref()) };
                listener(key, value, cause);
            })
        };
        let listener = bookkeeping(|| listener.map(untyped));
        let raw = RawCache::open(pool, CachePlan { name, max_size, shape, lifetime, listener, weighing })?;
        Ok(Cache { raw, hasher: bookkeeping(new_hasher), weigher, key_scale, value_scale })
    }
}

impl<K, V> fmt::Debug for CacheBuilder<'_, K, V> {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        out.debug_struct("CacheBuilder").field("name", &self.name).finish_non_exhaustive()
    }
}
