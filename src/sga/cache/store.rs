//! Giving a key a value, whatever it had before.

use std::borrow::Borrow;
use std::hash::{BuildHasher, Hash};
use std::mem::needs_drop;

use super::flight::{Landing, LoadTurn};
use super::home::Draft;
use super::objects::Object;
use super::publish::Terms;
use super::raw::RawCache;
use super::times::{Expiry, Times};
use super::trials::Occasion;
use super::typed::TypedEntry;
use super::{Cache, CacheEntry, Pinned};
use crate::error::{Error, ErrorKind};
use crate::heap::{self, Load};
use crate::sga::lockfree::{Link, Pin};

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
            self.store(draft, hash, &terms, None).map(drop)
        }
    }

    /// Builds a value and stores it, as [`insert_entry`](Self::insert_entry) does. The cache measures `make` as it does a
    /// [loader](Self::get_or_load), so this works for any type. To store a value that you have already, clone it in `make`.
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
        let expiry = || self.raw.lifetime.starting_now(&self.raw.lifetime);
        self.build_and_store(key, || Some(make()), (&[], expiry), None).map(drop)
    }

    /// Changes a key's value in one step, and returns the value that the key has then.
    ///
    /// `change` gets the present value, if there is one. It returns the new value, or `None` to leave the key as it is. If
    /// another thread has changed or invalidated the key meanwhile, the new value is dropped and `change` is called again.
    /// So no update is lost, and `change` must not write to this key itself. A load of the key that is under way is
    /// waited for.
    ///
    /// The cache measures `change` as it does a [loader](Self::get_or_load). A value that replaces another keeps that one's
    /// time of expiry and the objects that it depends on.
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
    /// As for [`insert_with`](Self::insert_with), or if it would wait for ever for a load of the key.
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
            let old = match self.raw.lookup(hash, is_key, false) {
                Some(old) => old,
                None => {
                    let scope = self.charges().owner.scope();
                    match self.claim(hash, key)? {
                        LoadTurn::Hit(old) => old,
                        LoadTurn::Busy(wait) => {
                            wait.block()?;
                            continue;
                        }
                        LoadTurn::Won(mut flight) => {
                            // It would otherwise try again and again for as long as a `retain` lasts.
                            flight.purges = None;
                            let work = Load::begin(&self.raw.charges);
                            let (value, bytes) = (flight.run(|| work.run(|| change(None))), scope.leave());
                            let Some(value) = value else { return Ok(None) };
                            match self.land(flight, key, CacheEntry::new(value), (&work, bytes), None)? {
                                (new, Landing::Cached) => return Ok(Some(new)),
                                (_, Landing::NoRoom) => return Err(self.raw.exhausted(bytes.max(0) as usize)),
                                (_, Landing::Spoilt) => continue,
                            }
                        }
                    }
                }
            };
            let (link, objects, mut is_changed) = (old.link(), self.raw.objects_of(&old), false);
            // SAFETY: it is a pinned entry of this cache, with its value (FLAG-3).
            let (old, expiry) = unsafe { (self.pinned(old), Times::of(link).map(|times| times.expiry)) };
            let make = || change(Some(&old)).inspect(|_| is_changed = true);
            match self.build_and_store(key, make, (&objects, || expiry), Some(link))? {
                // SAFETY: as above.
                Some(new) => return Ok(Some(unsafe { self.pinned(new) })),
                None if is_changed => {}
                None => return Ok(Some(old)),
            }
        }
    }

    /// Measures `make`, and stores its value as [`RawCache::insert`] does. `None` also if it has made none.
    fn build_and_store<Q>(
        &self,
        key: &Q,
        make: impl FnOnce() -> Option<V>,
        (objects, expiry): (&[Object], impl FnOnce() -> Option<Expiry>),
        expected: Option<Link>,
    ) -> Result<Option<Pin>, Error>
    where
        K: Borrow<Q>,
        Q: Hash + Eq + ToOwned<Owned = K> + ?Sized,
    {
        self.raw.check_weights(Occasion::Load);
        let (hash, work) = (self.hasher.hash_one(key), Load::begin(&self.raw.charges));
        let (built, bytes) = self.charges().owner.measure(|| work.run(|| make().map(|value| (key.to_owned(), value))));
        let Some((key, value)) = built else { return Ok(None) };
        let entry = self.weighed(&key, CacheEntry::new(value));
        let (expiry, refused) = (expiry(), |key: &K| _ = self.invalidate::<K>(key));
        work.check().inspect_err(|_| refused(&key))?;
        let (weight, is_measured) =
            self.weigh_built(&key, &entry, bytes + work.end() + self.raw.bare_weight as isize, false);
        // SAFETY: the cache has this shape, and the draft is as the terms need it.
        unsafe {
            let draft = TypedEntry::draft(&self.raw, hash, key, Some(entry.value), expiry.is_some(), refused)?;
            self.store(draft, hash, &Terms { weight, is_measured, objects, expiry }, expected)
        }
    }

    /// # Safety
    /// As for [`RawCache::insert`].
    #[inline(always)]
    unsafe fn store(
        &self,
        draft: Draft<'_>,
        hash: u64,
        terms: &Terms<'_>,
        expected: Option<Link>,
    ) -> Result<Option<Pin>, Error> {
        let link = draft.link();
        // SAFETY: the caller's promise. The cache compares its own entries, and only while it holds the draft.
        unsafe {
            let is_key = &mut |other| TypedEntry::<K, V>::key(other) == TypedEntry::<K, V>::key(link);
            self.raw.insert(draft, (hash, is_key), terms, expected)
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
