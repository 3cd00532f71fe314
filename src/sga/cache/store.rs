//! Giving a key a value, whatever it had before.

use std::borrow::Borrow;
use std::hash::{BuildHasher, Hash};
use std::mem::needs_drop;

use super::home::Draft;
use super::publish::{Basis, Terms};
use super::raw::RawCache;
use super::times::Times;
use super::trials::Occasion;
use super::typed::TypedEntry;
use super::{Cache, CacheEntry, Pinned};
use crate::error::{Error, ErrorKind};
use crate::heap::{self, Load};
use crate::sga::lockfree::{Pin, Reader};

/// A value that was measured while it was built, with its key.
struct Built<K, V> {
    hash: u64,
    key: K,
    value: V,
    /// As [`Cache::weigh_built`] gives it.
    weight: (usize, bool),
    /// As in [`Basis`].
    purges: Option<usize>,
}

impl<K: Hash + Eq, V> Cache<K, V> {
    /// Stores a value that was built elsewhere, as [`insert_entry`](Self::insert_entry) does.
    ///
    /// The cache must be able to tell what the key and the value own. It can for these types:
    ///
    /// - any type that has no `Drop`, and so owns no memory
    /// - `String`, `Box<str>`, `Arc<str>`, `PathBuf` and `OsString`
    /// - a `Vec`, a `Box<[_]>` or an `Arc<[_]>` of numbers, of `bool`, of `char`, of `String` or of `Vec<u8>`
    /// - an `Arc` or an `Option` of a `String` or of such a `Vec`.
    ///
    /// For any other type, use [`insert_with`](Self::insert_with), or give the cache a
    /// [weigher](crate::CacheBuilder::weigher).
    ///
    /// ```
    /// # #[global_allocator] static ALLOC: granule::Granule = granule::Granule::new();
    /// # fn main() -> Result<(), granule::Error> {
    /// let names: granule::Cache<u32, String> = granule::instance().cache("names").open()?;
    /// names.insert(7, "seven".to_owned())?;
    /// assert_eq!(*names.get(&7).unwrap(), "seven");
    /// # Ok(()) }
    /// ```
    ///
    /// # Errors
    /// As for `insert_entry`.
    #[inline]
    pub fn insert(&self, key: K, value: V) -> Result<(), Error> {
        self.insert_entry(key, CacheEntry::new(value))
    }

    /// Stores a value that was built elsewhere, with its weight, its time to live, or the objects that it depends on.
    /// [`CacheEntry`] has an example.
    ///
    /// The value replaces the key's entry, or a load of the key that is under way. If the old entry was
    /// [kept](Self::keep), the new one is kept too.
    ///
    /// # Errors
    /// [`ErrorKind::InvalidInput`] if the weight is not known: it is not stated, there is no weigher, and the key or the
    /// value is not of a type that [`insert`](Self::insert) lists. [`ErrorKind::LimitExceeded`] if the entry is too large
    /// for the cache, in which case nothing is evicted, or if all else is pinned or kept. After any
    /// error the key has no entry.
    #[inline]
    pub fn insert_entry(&self, key: K, entry: CacheEntry<V>) -> Result<(), Error> {
        let (hash, entry) = (self.hasher.hash_one(&key), self.weighed(&key, entry));
        let known = || match self.known_bytes(&key, &entry.value) {
            [Some(of_key), Some(of_value)] => Some(of_key.saturating_add(of_value)),
            _ => None,
        };
        let Some(weight) = entry.weight.or_else(known).map(|bytes| self.weight_with(bytes)) else {
            self.invalidate(&key);
            return Err(unweighed(&self.raw));
        };
        let (expiry, refused) = (entry.lifetime.starting_now(&self.raw.lifetime), |key: &K| _ = self.invalidate(key));
        let (terms, mut parts) =
            (Terms { weight, is_measured: false, objects: &entry.objects, expiry }, Some((key, entry.value)));
        // SAFETY: the cache has this shape, and the draft is as the terms need it.
        unsafe {
            let write = |link| {
                if let Some((key, value)) = parts.take() {
                    TypedEntry::<K, V>::write_key(link, key);
                    TypedEntry::<K, V>::value(link).write(value);
                }
            };
            if !needs_drop::<(K, V)>()
                && let Some(result) = self.raw.insert_in_spare(hash, &terms, write)
            {
                return result;
            }
            let (key, value) = parts.expect("the parts were not written");
            let draft = TypedEntry::draft(&self.raw, hash, key, Some(value), expiry.is_some(), refused)?;
            self.store(draft, hash, &terms, Basis::default()).map(drop)
        }
    }

    /// Builds a value and stores it, as [`insert_entry`](Self::insert_entry) does. The cache measures `make` as it does a
    /// [loader](Self::get_or_load), so this works for any type. To store a value that you have already, clone it in `make`.
    /// A value whose clones share their memory, as an `Arc` does, is weighed only by the cache's later
    /// corrections, so a [weigher](crate::CacheBuilder::weigher) is more exact for that.
    ///
    /// ```
    /// # #[global_allocator] static ALLOC: granule::Granule = granule::Granule::new();
    /// # fn main() -> Result<(), granule::Error> {
    /// use std::collections::BTreeMap;
    ///
    /// let rows = BTreeMap::from([(1, "x".repeat(10_000))]);
    /// let tables: granule::Cache<String, BTreeMap<u32, String>> = granule::instance().cache("tables").open()?;
    /// tables.insert_with("orders", || rows.clone())?;
    /// assert!(tables.used() > 10_000);
    /// # Ok(()) }
    /// ```
    ///
    /// # Errors
    /// [`ErrorKind::LimitExceeded`] as for `insert_entry`, or if the caller's session was admitted and may not go on.
    pub fn insert_with<Q>(&self, key: &Q, make: impl FnOnce() -> V) -> Result<(), Error>
    where
        K: Borrow<Q>,
        Q: Hash + Eq + ToOwned<Owned = K> + ?Sized,
    {
        self.build(key, || Some(make()))?.map_or(Ok(()), |built| self.store_built(built, None).map(drop))
    }

    /// Changes a key's value in one step, and returns the value that the key has then.
    ///
    /// `change` gets the present value, if there is one. It returns the new value, or `None` to leave the key as it is. If
    /// another thread has changed or invalidated the key meanwhile, the new value is dropped and `change` is called again.
    /// So no update is lost, and `change` must not write to this key itself. The call never waits for a load of the key:
    /// `change` gets `None`, and its value takes the load's place.
    ///
    /// The cache measures `change` as it does a [loader](Self::get_or_load). A value that replaces another keeps that one's
    /// time of expiry and the objects that it depends on. If `change` reads this cache while a [`flush`](Self::flush) or a
    /// [`retain`](Self::retain) runs, its value may be built from what they remove, and so is removed too.
    ///
    /// ```
    /// # #[global_allocator] static ALLOC: granule::Granule = granule::Granule::new();
    /// # fn main() -> Result<(), granule::Error> {
    /// let visits: granule::Cache<String, u64> = granule::instance().cache("visits").open()?;
    /// let count = || visits.update("/", |count| Some(count.map_or(1, |count| count + 1))).map(drop);
    /// std::thread::scope(|scope| [scope.spawn(count), scope.spawn(count)].map(|thread| thread.join().unwrap()));
    /// assert_eq!(visits.get("/").as_deref(), Some(&2));
    /// # Ok(()) }
    /// ```
    ///
    /// # Errors
    /// As for [`insert_with`](Self::insert_with).
    #[doc(alias = "compute", alias = "upsert", alias = "and_modify", alias = "replace")]
    pub fn update<Q>(
        &self,
        key: &Q,
        mut change: impl FnMut(Option<&V>) -> Option<V>,
    ) -> Result<Option<Pinned<'_, V>>, Error>
    where
        K: Borrow<Q>,
        Q: Hash + Eq + ToOwned<Owned = K> + ?Sized,
    {
        loop {
            let (hash, is_key) = self.probe(key);
            let old = self.raw.lookup(hash, is_key, false);
            // SAFETY: these are pinned entries of this cache, with their values (FLAG-3).
            unsafe {
                let value = old.as_ref().map(|old| TypedEntry::<K, V>::value(old.link()).as_ref());
                let Some(built) = self.build(key, || change(value))? else {
                    return Ok(old.map(|old| self.pinned(old)));
                };
                if let Some(new) = self.store_built(built, Some(old))? {
                    return Ok(Some(self.pinned(new)));
                }
            }
        }
    }

    /// Measures `make`, which may make no value.
    fn build<Q>(&self, key: &Q, make: impl FnOnce() -> Option<V>) -> Result<Option<Built<K, V>>, Error>
    where
        K: Borrow<Q>,
        Q: Hash + Eq + ToOwned<Owned = K> + ?Sized,
    {
        self.raw.check_weights(Occasion::Load);
        let (hash, work) = (self.hasher.hash_one(key), Load::begin(&self.raw.charges));
        let hits = || self.charges().tally.hits_of(&Reader::current());
        let (purges, hits_before) = (self.raw.purges.ended(), hits());
        let (made, bytes) = self.charges().owner.measure(|| work.run(|| make().map(|value| (key.to_owned(), value))));
        let Some((owned, value)) = made else { return Ok(None) };
        work.check().inspect_err(|_| _ = self.invalidate(key))?;
        let (purges, entry) = ((hits() != hits_before).then_some(purges), self.weighed(&owned, CacheEntry::new(value)));
        let weight = self.weigh_built(&owned, &entry, bytes + work.end() + self.raw.bare_weight as isize, false);
        Ok(Some(Built { hash, key: owned, value: entry.value, weight, purges }))
    }

    /// Stores a value as [`RawCache::insert`] does. `old` is as in [`Basis`], and passes on its expiry and its objects.
    fn store_built(&self, built: Built<K, V>, old: Option<Option<Pin>>) -> Result<Option<Pin>, Error> {
        let Built { hash, key, value, weight: (weight, is_measured), purges } = built;
        let (objects, expiry) = match old.as_ref().and_then(Option::as_ref) {
            // SAFETY: it is a pinned entry that is ready.
            Some(old) => (self.raw.objects_of(old), unsafe { Times::of(old.link()) }.map(|times| times.expiry)),
            None => (Vec::new(), self.raw.lifetime.starting_now(&self.raw.lifetime)),
        };
        let (terms, refused) =
            (Terms { weight, is_measured, objects: &objects, expiry }, |key: &K| _ = self.invalidate(key));
        // SAFETY: the cache has this shape, and the draft is as the terms need it.
        unsafe {
            let draft = TypedEntry::draft(&self.raw, hash, key, Some(value), expiry.is_some(), refused)?;
            self.store(draft, hash, &terms, Basis { entry: old, purges })
        }
    }

    /// # Safety
    /// As for [`RawCache::insert`].
    #[inline(always)]
    unsafe fn store(&self, draft: Draft<'_>, hash: u64, terms: &Terms<'_>, basis: Basis) -> Result<Option<Pin>, Error> {
        let link = draft.link();
        // SAFETY: the caller's promise. The cache compares its own entries, and only while it holds the draft.
        unsafe {
            let is_key = &mut |other| TypedEntry::<K, V>::same_key(other, link);
            self.raw.insert(draft, (hash, is_key), terms, basis)
        }
    }
}

#[cold]
fn unweighed(raw: &RawCache) -> Error {
    let message = format_args!(
        "cache {:?} cannot tell what a value of this type owns; build it in `insert_with` or `get_or_load`, state its \
         weight with `CacheEntry::weight`, or give the cache a weigher",
        raw.charges.name
    );
    heap::error(ErrorKind::InvalidInput, message)
}
