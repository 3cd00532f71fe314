//! A cache's handle: the typed face of a [`RawCache`].

use std::borrow::Borrow;
use std::fmt;
use std::hash::{BuildHasher, Hash, RandomState};
use std::sync::{Arc, OnceLock};

use foldhash::SharedSeed;
use foldhash::quality::SeedableRandomState;

use super::charges::CacheCharges;
use super::commons::Commons;
use super::entry::CacheEntry;
use super::flight::Terms;
use super::pinned::Pinned;
use super::raw::RawCache;
use super::stats::CacheStats;
use super::typed::TypedEntry;
use crate::budget::NO_LIMIT;
use crate::error::{Error, ErrorKind};
use crate::heap;
use crate::sga::lockfree::{Link, Pin};

pub(super) type Weigher<K, V> = Arc<dyn Fn(&K, &V) -> usize + Send + Sync>;

/// A concurrent cache in the shared pool. It weighs each entry by what its loader left allocated,
/// and gives memory back when anything else in the instance needs it.
///
/// ```
/// # #[global_allocator] static ALLOC: granule::Granule = granule::Granule::new();
/// # fn main() -> Result<(), Box<dyn std::error::Error>> {
/// use granule::{Cache, MIB};
/// use regex::Regex;
///
/// let patterns: Cache<String, Regex> = granule::instance().cache("patterns").max_size(32 * MIB).open()?;
/// let text = "gran.le";
/// assert!(patterns.get_or_load(text, || Regex::new(text))?.is_match("granule"));
/// assert!(patterns.used() > 1000);
/// # Ok(()) }
/// ```
///
/// A hit clones nothing, and does not lock the cache. A small sample of hits also tries a lock of the
/// [advice](crate::report::Advice), and goes on without waiting if another thread has it.
///
/// Loaders, weighers, a key's `Eq` and a value's `Drop` run under no lock, so they may use this cache or any other.
/// An evicted value is dropped a little later, by a caller of any cache or pool of the
/// instance, or by the background thread.
///
/// A clone is another handle. The entries are dropped with the last one.
#[doc(alias = "library cache", alias = "dictionary cache", alias = "result cache")]
pub struct Cache<K, V> {
    /// Its entries are `Record<K, V>`. The weigher's type makes the cache invariant in both.
    pub(super) raw: Arc<RawCache>,
    pub(super) hasher: SeedableRandomState,
    pub(super) weigher: Option<Weigher<K, V>>,
}

static_assertions::assert_impl_all!(Cache<String, String>: Send, Sync);

// A panic in a loader, a weigher, `Hash`, `Eq` or `Drop` leaves the cache whole.
impl<K, V> std::panic::UnwindSafe for Cache<K, V> {}
impl<K, V> std::panic::RefUnwindSafe for Cache<K, V> {}

/// A hasher with seeds from the system, since keys may come from anyone.
pub(super) fn new_hasher() -> SeedableRandomState {
    static SHARED: OnceLock<SharedSeed> = OnceLock::new();
    // A model must take the same path each time.
    let seed = || if cfg!(granule_loom) { 1 } else { RandomState::new().hash_one(0) };
    SeedableRandomState::with_seed(seed(), SHARED.get_or_init(|| SharedSeed::from_u64(seed())))
}

impl<K, V> Cache<K, V> {
    /// The number of entries.
    pub fn len(&self) -> usize {
        self.raw.len()
    }

    /// Whether there are no entries.
    pub fn is_empty(&self) -> bool {
        self.len() == 0
    }

    /// The bytes that the cache holds: its entries with their keys, its index, and removed entries
    /// that are still pinned. Evicted values that were waiting to be dropped are dropped first.
    pub fn used(&self) -> usize {
        self.raw.collect();
        self.raw.used()
    }

    /// The most bytes that the cache has been charged. This includes memory that its loaders used only for a moment.
    pub fn peak(&self) -> usize {
        self.charges().owner.peak()
    }

    /// The most bytes that the cache may hold, if it has a maximum of its own.
    pub fn max_size(&self) -> Option<usize> {
        Some(self.raw.max_size()).filter(|&bytes| bytes != NO_LIMIT)
    }

    /// Changes the maximum. What no longer fits is evicted before this returns, unless it is pinned
    /// or kept, and after a large cut the memory goes back to the system at once.
    ///
    /// ```
    /// # #[global_allocator] static ALLOC: granule::Granule = granule::Granule::new();
    /// # fn main() -> Result<(), granule::Error> {
    /// use granule::{Cache, KIB, MIB};
    ///
    /// let pages: Cache<u32, Vec<u8>> = granule::instance().cache("pages").open()?;
    /// for number in 0..1000 {
    ///     pages.get_or_insert_with(&number, || vec![0; 4 * KIB])?;
    /// }
    /// pages.set_max_size(MIB);
    /// assert!(pages.used() <= MIB && pages.len() < 1000);
    /// # Ok(()) }
    /// ```
    #[doc(alias = "resize")]
    pub fn set_max_size(&self, bytes: usize) {
        self.raw.set_max_size(bytes);
    }

    /// Removes the maximum.
    pub fn remove_max_size(&self) {
        self.set_max_size(NO_LIMIT);
    }

    /// Removes every entry, even those that are [kept](Self::keep). Values that are being loaded now are not cached.
    #[doc(alias = "clear")]
    pub fn flush(&self) {
        self.raw.flush();
    }

    /// The cache's counters. [`CacheStats`] has an example.
    pub fn stats(&self) -> CacheStats {
        self.raw.collect();
        self.raw.stats()
    }

    pub(in crate::sga) fn commons(&self) -> &Commons {
        &self.raw.pool
    }

    pub(in crate::sga) fn charges(&self) -> &CacheCharges {
        &self.raw.charges
    }

    /// # Safety
    /// The pin must be of an entry of this cache that has its value.
    #[inline(always)]
    pub(super) unsafe fn pinned(&self, pin: Pin) -> Pinned<'_, V> {
        // SAFETY: the caller's promise, and a value is not changed until it is dropped (FLAG-3).
        unsafe {
            let value = TypedEntry::<K, V>::value(pin.link());
            Pinned::new(pin, value)
        }
    }

    /// The whole weight of an entry that owns `bytes`.
    #[inline]
    fn weight_with(&self, bytes: usize) -> usize {
        self.raw.bare_weight.saturating_add(bytes)
    }

    /// The whole weight of an entry, if it is stated or there is a weigher.
    #[inline]
    pub(super) fn stated_weight(&self, key: &K, entry: &CacheEntry<V>) -> Option<usize> {
        let weigh = || self.weigher.as_ref().map(|weigher| weigher(key, &entry.value));
        entry.weight.or_else(weigh).map(|bytes| self.weight_with(bytes))
    }
}

impl<K: Hash + Eq, V> Cache<K, V> {
    /// The hash of a key, and the test for it that only this cache's cache may be given.
    #[inline(always)]
    pub(super) fn probe<Q: Hash + Eq + ?Sized>(&self, key: &Q) -> (u64, impl Fn(Link) -> bool)
    where
        K: Borrow<Q>,
    {
        // SAFETY: the cache calls it only for its own entries, which it has pinned or locked.
        (self.hasher.hash_one(key), unsafe { TypedEntry::<K, V>::has_key(key) })
    }

    #[inline(always)]
    pub(super) fn lookup(&self, hash: u64, is_key: impl Fn(Link) -> bool) -> Option<Pinned<'_, V>> {
        // SAFETY: a lookup finds only entries that have their values (FLAG-3).
        self.raw.lookup(hash, is_key).map(|pin| unsafe { self.pinned(pin) })
    }

    /// Returns the value of a key, pinned so that it is not evicted while you use it. If the key is still being loaded,
    /// this returns `None` and does not wait.
    ///
    /// ```
    /// # #[global_allocator] static ALLOC: granule::Granule = granule::Granule::new();
    /// # fn main() -> Result<(), granule::Error> {
    /// let squares: granule::Cache<u64, u64> = granule::instance().cache("squares").open()?;
    /// squares.insert(12, 144)?;
    /// assert_eq!(squares.get(&12).as_deref(), Some(&144));
    /// assert!(squares.get(&13).is_none());
    /// # Ok(()) }
    /// ```
    #[inline]
    pub fn get<Q: Hash + Eq + ?Sized>(&self, key: &Q) -> Option<Pinned<'_, V>>
    where
        K: Borrow<Q>,
    {
        let (hash, is_key) = self.probe(key);
        self.lookup(hash, is_key)
    }

    /// Whether a key has an entry. It counts as neither a hit nor a miss.
    pub fn contains_key<Q: Hash + Eq + ?Sized>(&self, key: &Q) -> bool
    where
        K: Borrow<Q>,
    {
        let (hash, is_key) = self.probe(key);
        self.raw.contains(hash, is_key)
    }

    /// Stores a value that was built elsewhere, as [`insert_entry`](Self::insert_entry) does. The cache cannot measure
    /// such a value, so it needs a [weigher](crate::CacheBuilder::weigher), unless its keys and values own no memory.
    ///
    /// ```
    /// use granule::Cache;
    ///
    /// let names: Cache<u32, String> =
    ///     granule::instance().cache("names").weigher(|_, name: &String| name.capacity()).open()?;
    /// names.insert(7, "seven".to_owned())?;
    /// assert_eq!(*names.get(&7).unwrap(), "seven");
    /// # Ok::<(), granule::Error>(())
    /// ```
    ///
    /// # Errors
    /// As for `insert_entry`.
    #[inline]
    pub fn insert(&self, key: K, value: V) -> Result<(), Error> {
        self.insert_entry(key, CacheEntry::new(value))
    }

    /// Stores a value that was built elsewhere, with its weight or the objects that it depends on. [`CacheEntry`] has
    /// an example.
    ///
    /// The value replaces the key's entry, or a load of the key that is under way. If the old entry was
    /// [kept](Self::keep), the new one is kept too.
    ///
    /// # Errors
    /// [`ErrorKind::InvalidInput`] if the weight is not known: it is not stated, there is no weigher,
    /// and the key or the value has a `Drop`. [`ErrorKind::LimitExceeded`] if the entry is too large
    /// for the cache, in which case nothing is evicted, or if all else is pinned or kept. After any
    /// error the key has no entry.
    #[inline]
    pub fn insert_entry(&self, key: K, entry: CacheEntry<V>) -> Result<(), Error> {
        let hash = self.hasher.hash_one(&key);
        let bare = (!std::mem::needs_drop::<(K, V)>()).then_some(self.raw.bare_weight);
        let Some(weight) = self.stated_weight(&key, &entry).or(bare) else {
            self.invalidate(&key);
            return Err(unweighed(&self.raw));
        };
        // SAFETY: the cache has this shape.
        let draft =
            unsafe { TypedEntry::draft(&self.raw, hash, key, Some(entry.value), |key| _ = self.invalidate(key)) }?;
        let link = draft.link();
        // SAFETY: the cache compares its own entries, and only while it holds the draft.
        let is_key = &mut |other| unsafe { TypedEntry::<K, V>::key(other) == TypedEntry::<K, V>::key(link) };
        self.raw.insert(draft, hash, is_key, &Terms { weight, objects: &entry.objects })
    }

    /// Removes a key's entry, and returns whether it had one. If the key is being loaded, that value is not cached. No
    /// lookup that starts after this has returned sees the old value.
    ///
    /// ```
    /// # #[global_allocator] static ALLOC: granule::Granule = granule::Granule::new();
    /// # fn main() -> Result<(), granule::Error> {
    /// let squares: granule::Cache<u64, u64> = granule::instance().cache("squares").open()?;
    /// squares.insert(12, 144)?;
    /// assert!(squares.invalidate(&12));
    /// assert!(!squares.invalidate(&12));
    /// # Ok(()) }
    /// ```
    #[doc(alias = "remove", alias = "PURGE")]
    pub fn invalidate<Q: Hash + Eq + ?Sized>(&self, key: &Q) -> bool
    where
        K: Borrow<Q>,
    {
        let (hash, mut is_key) = self.probe(key);
        self.raw.invalidate(hash, &mut is_key)
    }

    /// Exempts a key's entry from eviction, even under pressure, until you call [`release`](Self::release). The entry
    /// can still be invalidated. Returns false if the key has no entry.
    ///
    /// ```
    /// # #[global_allocator] static ALLOC: granule::Granule = granule::Granule::new();
    /// # fn main() -> Result<(), granule::Error> {
    /// let squares: granule::Cache<u64, u64> = granule::instance().cache("squares").open()?;
    /// squares.insert(12, 144)?;
    /// squares.insert(13, 169)?;
    /// assert!(squares.keep(&12));
    ///
    /// granule::instance().shared_pool().flush();
    /// assert!(squares.contains_key(&12) && !squares.contains_key(&13));
    /// squares.release(&12);
    /// # Ok(()) }
    /// ```
    #[doc(alias = "DBMS_SHARED_POOL.KEEP")]
    pub fn keep<Q: Hash + Eq + ?Sized>(&self, key: &Q) -> bool
    where
        K: Borrow<Q>,
    {
        let (hash, mut is_key) = self.probe(key);
        self.raw.set_kept(hash, &mut is_key, true)
    }

    /// Undoes [`keep`](Self::keep), so that the entry can be evicted again. Returns false if the key has no entry.
    #[doc(alias = "UNKEEP")]
    pub fn release<Q: Hash + Eq + ?Sized>(&self, key: &Q) -> bool
    where
        K: Borrow<Q>,
    {
        let (hash, mut is_key) = self.probe(key);
        self.raw.set_kept(hash, &mut is_key, false)
    }

    /// States the bytes that a key and its value own now. Call it for a value that has grown or shrunk since it was
    /// cached. Returns false if the key has no entry.
    ///
    /// ```
    /// # #[global_allocator] static ALLOC: granule::Granule = granule::Granule::new();
    /// # fn main() -> Result<(), granule::Error> {
    /// use std::sync::Mutex;
    ///
    /// let logs: granule::Cache<u32, Mutex<Vec<u8>>> = granule::instance().cache("logs").open()?;
    /// let log = logs.get_or_insert_with(&1, Mutex::default)?;
    /// log.lock().unwrap().resize(100_000, 0);
    /// logs.set_weight(&1, log.lock().unwrap().capacity())?;
    /// assert!(logs.used() >= 100_000);
    /// # Ok(()) }
    /// ```
    ///
    /// # Errors
    /// If the new weight makes the entry too large for the cache. The entry is then removed.
    pub fn set_weight<Q: Hash + Eq + ?Sized>(&self, key: &Q, bytes: usize) -> Result<bool, Error>
    where
        K: Borrow<Q>,
    {
        let (hash, mut is_key) = self.probe(key);
        self.raw.reweigh(hash, &mut is_key, self.weight_with(bytes))
    }
}

#[cold]
fn unweighed(raw: &RawCache) -> Error {
    let message = format_args!(
        "cache {:?} cannot measure a value that was built elsewhere; build it in `get_or_load`, state its weight \
         with `CacheEntry::weight`, or give the cache a weigher",
        raw.charges.name
    );
    heap::error(ErrorKind::InvalidInput, message)
}

impl<K, V> Clone for Cache<K, V> {
    fn clone(&self) -> Self {
        Self { raw: self.raw.clone(), hasher: self.hasher.clone(), weigher: self.weigher.clone() }
    }
}

impl<K, V> fmt::Debug for Cache<K, V> {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        out.debug_struct("Cache").field("stats", &self.raw.stats()).finish()
    }
}
