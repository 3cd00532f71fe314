//! A cache's handle: the typed face of a [`RawCache`].

use std::borrow::Borrow;
use std::fmt;
use std::hash::{BuildHasher, Hash, RandomState};
use std::mem::needs_drop;
use std::sync::{Arc, OnceLock};

use foldhash::SharedSeed;
use foldhash::quality::SeedableRandomState;

use super::charges::CacheCharges;
use super::commons::Commons;
use super::entry::CacheEntry;
use super::known::Scale;
use super::pinned::Pinned;
use super::raw::RawCache;
use super::stats::CacheStats;
use super::typed::TypedEntry;
use crate::budget::NO_LIMIT;
use crate::error::Error;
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
/// A hit clones nothing, and waits for the cache's lock only if its entry is being evicted at that very moment. A small sample of hits also tries a lock of the
/// [advice](crate::report::Advice), and goes on without waiting if another thread has it.
///
/// Loaders, weighers, listeners, a key's `Eq` and a value's `Drop` run under no lock, so they may use this cache or any other.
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
    /// For the types whose values tell what they own.
    pub(super) key_scale: Option<Scale<K>>,
    pub(super) value_scale: Option<Scale<V>>,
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
        self.raw.expire_if_due();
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
        self.raw.expire_if_due();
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
    pub(super) fn weight_with(&self, bytes: usize) -> usize {
        self.raw.bare_weight.saturating_add(bytes)
    }

    /// Has the weigher state the entry's weight, if there is one and the entry does not state its own.
    #[inline]
    pub(super) fn weighed(&self, key: &K, mut entry: CacheEntry<V>) -> CacheEntry<V> {
        entry.weight = entry.weight.or_else(|| Some(self.weigher.as_ref()?(key, &entry.value)));
        entry
    }

    /// What a key and a value own, as far as their types tell.
    #[inline]
    pub(super) fn known_bytes(&self, key: &K, value: &V) -> [Option<usize>; 2] {
        let of_key = if needs_drop::<K>() { self.key_scale.map(|scale| scale(key)) } else { Some(0) };
        [of_key, if needs_drop::<V>() { self.value_scale.map(|scale| scale(value)) } else { Some(0) }]
    }

    /// The whole weight of a [weighed](Cache::weighed) entry whose building has left `bytes` allocated, and whether it may be too low. Those bytes
    /// include the entry's block, which has room for times if `timed` is set.
    #[inline(always)]
    pub(super) fn weigh_built(&self, key: &K, entry: &CacheEntry<V>, bytes: isize, timed: bool) -> (usize, bool) {
        if let Some(stated) = entry.weight {
            return (self.weight_with(stated), false);
        }
        let measured = (bytes.max(0) as usize).saturating_sub(if timed { self.raw.home.shape.timed_offset } else { 0 });
        let known = self.known_bytes(key, &entry.value).into_iter().flatten().fold(0, usize::saturating_add);
        (measured.max(self.weight_with(known)), self.raw.may_hide_memory)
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
        self.raw.lookup(hash, is_key, needs_drop::<V>()).map(|pin| unsafe { self.pinned(pin) })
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
    #[inline(always)]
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
    #[doc(alias = "PURGE")]
    pub fn invalidate<Q: Hash + Eq + ?Sized>(&self, key: &Q) -> bool
    where
        K: Borrow<Q>,
    {
        let (hash, mut is_key) = self.probe(key);
        self.raw.invalidate(hash, &mut is_key)
    }

    /// As [`invalidate`](Self::invalidate), and returns the value that the key had. That is dropped with its last pin.
    ///
    /// ```
    /// # #[global_allocator] static ALLOC: granule::Granule = granule::Granule::new();
    /// # fn main() -> Result<(), granule::Error> {
    /// let squares: granule::Cache<u64, u64> = granule::instance().cache("squares").open()?;
    /// squares.insert(12, 144)?;
    /// assert_eq!(squares.remove(&12).as_deref(), Some(&144));
    /// assert!(squares.remove(&12).is_none());
    /// # Ok(()) }
    /// ```
    pub fn remove<Q: Hash + Eq + ?Sized>(&self, key: &Q) -> Option<Pinned<'_, V>>
    where
        K: Borrow<Q>,
    {
        let (hash, mut is_key) = self.probe(key);
        // SAFETY: it was an entry of this cache, with its value (FLAG-3).
        self.raw.take(hash, &mut is_key).map(|pin| unsafe { self.pinned(pin) })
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

impl<K, V> Clone for Cache<K, V> {
    fn clone(&self) -> Self {
        Self { raw: self.raw.clone(), hasher: self.hasher.clone(), weigher: self.weigher.clone(), ..*self }
    }
}

impl<K, V> fmt::Debug for Cache<K, V> {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        out.debug_struct("Cache").field("stats", &self.raw.stats()).finish()
    }
}
