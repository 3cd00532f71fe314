//! Loading a missing entry, on a thread or in a task.

use std::borrow::Borrow;
use std::future::poll_fn;
use std::hash::Hash;
use std::pin::pin;

use super::flight::{Flight, LoadTurn, Terms};
use super::typed::TypedEntry;
use super::{Cache, CacheEntry, LoadError, Pinned};
use crate::error::Error;

impl<K: Hash + Eq, V> Cache<K, V> {
    /// Pins the value of a key, after running `load` if it has none.
    ///
    /// What `load` leaves allocated on this thread is the entry's weight, and is charged to the cache
    /// and not to the caller's session. A key has one load at a time: other callers wait, and if the
    /// loader fails or panics, one of them runs its own. The value is returned but not cached if the
    /// key was invalidated meanwhile, or if everything else is pinned or kept.
    ///
    /// # Errors
    /// [`LoadError::Loader`] with the loader's error. [`LoadError::Cache`] if the entry is too large
    /// for the cache, in which case nothing is evicted; if the call is inside a loader that the key's
    /// load waits for, such as its own; or if the instance is at its limit.
    #[inline]
    pub fn get_or_load<Q, E>(&self, key: &Q, load: impl FnOnce() -> Result<V, E>) -> Result<Pinned<'_, V>, LoadError<E>>
    where
        K: Borrow<Q>,
        Q: Hash + Eq + ToOwned<Owned = K> + ?Sized,
    {
        self.get_or_load_entry(key, || load().map(CacheEntry::new))
    }

    /// [`get_or_load`](Self::get_or_load), for a loader that cannot fail.
    ///
    /// # Errors
    /// Those of [`LoadError::Cache`].
    #[inline]
    pub fn get_or_insert_with<Q>(&self, key: &Q, make: impl FnOnce() -> V) -> Result<Pinned<'_, V>, Error>
    where
        K: Borrow<Q>,
        Q: Hash + Eq + ToOwned<Owned = K> + ?Sized,
    {
        Ok(self.get_or_load(key, || Ok::<_, Error>(make()))?)
    }

    /// [`get_or_load`](Self::get_or_load), for a loader that says what its value depends on or weighs.
    /// If one of those objects is invalidated while it runs, the value is not cached.
    ///
    /// # Errors
    /// As for `get_or_load`.
    #[inline]
    pub fn get_or_load_entry<Q, E>(
        &self,
        key: &Q,
        load: impl FnOnce() -> Result<CacheEntry<V>, E>,
    ) -> Result<Pinned<'_, V>, LoadError<E>>
    where
        K: Borrow<Q>,
        Q: Hash + Eq + ToOwned<Owned = K> + ?Sized,
    {
        let (hash, is_key) = self.probe(key);
        match self.lookup(hash, is_key) {
            Some(pinned) => Ok(pinned),
            None => self.load(hash, key, load),
        }
    }

    #[inline(never)]
    fn load<Q, E>(
        &self,
        hash: u64,
        key: &Q,
        load: impl FnOnce() -> Result<CacheEntry<V>, E>,
    ) -> Result<Pinned<'_, V>, LoadError<E>>
    where
        K: Borrow<Q>,
        Q: Eq + ToOwned<Owned = K> + ?Sized,
    {
        loop {
            // One scope for the key and the loader, since entering one has a price.
            let scope = self.charges().owner.scope();
            match self.claim(hash, key)? {
                // SAFETY: it is an entry of this cache, with its value (FLAG-3).
                LoadTurn::Hit(pin) => return Ok(unsafe { self.pinned(pin) }),
                LoadTurn::Busy(wait) => wait.block()?,
                LoadTurn::Won(flight) => {
                    let loaded = flight.run(load);
                    return self.land(flight, loaded, scope.leave());
                }
            }
        }
    }

    /// [`get_or_load`](Self::get_or_load) for a task, on any runtime. `load` is awaited only on a
    /// miss, and is measured at each poll, on whichever thread that is. If the future is dropped
    /// while it loads, a waiter takes over.
    ///
    /// ```
    /// # #[global_allocator] static ALLOC: granule::Granule = granule::Granule::new();
    /// # #[tokio::main] async fn main() -> Result<(), Box<dyn std::error::Error>> {
    /// async fn fetch(id: u64) -> std::io::Result<String> {
    ///     Ok(format!("user {id}"))
    /// }
    ///
    /// let users: granule::Cache<u64, String> = granule::instance().cache("users").open()?;
    /// assert_eq!(*users.get_or_load_async(&7, fetch(7)).await?, "user 7");
    /// # Ok(()) }
    /// ```
    ///
    /// # Errors
    /// As for `get_or_load`.
    pub async fn get_or_load_async<Q, E>(
        &self,
        key: &Q,
        load: impl Future<Output = Result<V, E>>,
    ) -> Result<Pinned<'_, V>, LoadError<E>>
    where
        K: Borrow<Q>,
        Q: Hash + Eq + ToOwned<Owned = K> + ?Sized,
    {
        self.get_or_load_entry_async(key, async { load.await.map(CacheEntry::new) }).await
    }

    /// [`get_or_load_entry`](Self::get_or_load_entry) for a task.
    ///
    /// # Errors
    /// As for [`get_or_load`](Self::get_or_load).
    pub async fn get_or_load_entry_async<Q, E>(
        &self,
        key: &Q,
        load: impl Future<Output = Result<CacheEntry<V>, E>>,
    ) -> Result<Pinned<'_, V>, LoadError<E>>
    where
        K: Borrow<Q>,
        Q: Hash + Eq + ToOwned<Owned = K> + ?Sized,
    {
        let hash = {
            let (hash, is_key) = self.probe(key);
            if let Some(pinned) = self.lookup(hash, is_key) {
                return Ok(pinned);
            }
            hash
        };
        // If this future is dropped, the flight ends before the loader's `Drop` runs, which may ask for the key.
        let mut load = pin!(load);
        let (flight, mut bytes) = loop {
            let (claim, bytes) = self.charges().owner.measure(|| self.claim(hash, key));
            match claim? {
                // SAFETY: it is an entry of this cache, with its value (FLAG-3).
                LoadTurn::Hit(pin) => return Ok(unsafe { self.pinned(pin) }),
                LoadTurn::Busy(mut wait) => poll_fn(|context| wait.poll(context.waker())).await?,
                LoadTurn::Won(flight) => break (flight, bytes),
            }
        };
        let measured = poll_fn(|context| {
            let (poll, more) = self.charges().owner.measure(|| flight.run(|| load.as_mut().poll(context)));
            bytes += more;
            poll
        });
        let loaded = measured.await;
        self.land(flight, loaded, bytes)
    }

    #[inline(always)]
    fn claim<Q>(&self, hash: u64, key: &Q) -> Result<LoadTurn<'_>, Error>
    where
        K: Borrow<Q>,
        Q: Eq + ToOwned<Owned = K> + ?Sized,
    {
        // SAFETY: the cache has this shape, and compares only its own entries.
        unsafe {
            let draft = TypedEntry::<K, V>::draft(&self.raw, hash, key.to_owned(), None, |_| ())?;
            Ok(self.raw.claim(draft, hash, &mut TypedEntry::<K, V>::has_key(key)))
        }
    }

    /// Ends a load of this cache that left `bytes` allocated.
    #[inline(always)]
    fn land<E>(
        &self,
        flight: Flight<'_>,
        loaded: Result<CacheEntry<V>, E>,
        bytes: isize,
    ) -> Result<Pinned<'_, V>, LoadError<E>> {
        let entry = loaded.map_err(LoadError::Loader)?;
        // SAFETY: the flight holds an entry of this type, whose value nobody reads before it lands (FLAG-2, FLAG-5).
        unsafe {
            let stated = flight.run(|| self.stated_weight(TypedEntry::<K, V>::key(flight.link()), &entry));
            let weight = stated.unwrap_or((bytes.max(0) as usize).max(self.raw.bare_weight));
            TypedEntry::<K, V>::value(flight.link()).write(entry.value);
            Ok(self.pinned(flight.land(&Terms { weight, objects: &entry.objects })?))
        }
    }
}
