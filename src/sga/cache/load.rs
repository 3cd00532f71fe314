//! Loading a missing entry, on a thread or in a task.

use std::borrow::Borrow;
use std::future::poll_fn;
use std::hash::Hash;
use std::mem::needs_drop;
use std::pin::pin;
use std::task::Poll;

use super::flight::{Flight, LoadTurn};
use super::publish::Terms;
use super::throttle::{self, Booking};
use super::trials::Occasion;
use super::typed::TypedEntry;
use super::{Cache, CacheEntry, LoadError, Pinned};
use crate::error::Error;
use crate::heap::Load;

impl<K: Hash + Eq, V> Cache<K, V> {
    /// Returns the pinned value of a key. If the key has no entry, it first runs `load` and caches the result.
    ///
    /// The memory that `load` allocates on this thread and does not free is the entry's weight. It is charged to the
    /// cache, and not to the caller's session. So is what it allocates elsewhere through [`inherit`](crate::inherit) and
    /// [`inherit_fn`](crate::inherit_fn). If the caller's session was [admitted](crate::SessionBuilder::admit), the
    /// running load also counts against that session's limit.
    ///
    /// Only one load of a key runs at a time, and other callers wait for it. If that loader fails or panics, one of
    /// them runs its own. The value is returned but not cached if the key was invalidated during the load, or if there
    /// is no room because all other entries are pinned or kept. Others wait for a load whose key was invalidated for one
    /// second at most, and then run their own.
    ///
    /// Running loads count against the cache's size, at what its loads have weighed lately. If they would take most of it,
    /// a further load first waits for one of them to end. It waits for eight seconds at most, and not at all if it is
    /// made from inside another load.
    ///
    /// ```
    /// # #[global_allocator] static ALLOC: granule::Granule = granule::Granule::new();
    /// # fn main() -> Result<(), Box<dyn std::error::Error>> {
    /// let numbers: granule::Cache<String, u32> = granule::instance().cache("numbers").open()?;
    /// assert_eq!(*numbers.get_or_load("42", || "42".parse())?, 42);
    ///
    /// // A failure is returned, and is not cached.
    /// assert!(numbers.get_or_load("x", || "x".parse()).is_err());
    /// assert_eq!(numbers.len(), 1);
    /// # Ok(()) }
    /// ```
    ///
    /// # Errors
    /// [`LoadError::Loader`] has the loader's error. [`LoadError::Cache`] has one of four causes. The entry is too
    /// large for the cache, in which case nothing is evicted. Or the call would wait for ever, as when a loader asks
    /// for its own key. Or the instance is at its limit. Or the caller's session was admitted, and may not go on.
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
    /// ```
    /// # #[global_allocator] static ALLOC: granule::Granule = granule::Granule::new();
    /// # fn main() -> Result<(), granule::Error> {
    /// let names: granule::Cache<u32, String> = granule::instance().cache("names").open()?;
    /// names.get_or_insert_with(&7, || "seven".to_owned())?;
    /// let name = names.get_or_insert_with(&7, || unreachable!("it is cached"))?;
    /// assert_eq!(*name, "seven");
    /// # Ok(()) }
    /// ```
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
    /// ```
    /// # #[global_allocator] static ALLOC: granule::Granule = granule::Granule::new();
    /// # fn main() -> Result<(), granule::Error> {
    /// use granule::{Cache, CacheEntry, Error};
    ///
    /// let memory = granule::instance();
    /// let plans: Cache<String, String> = memory.cache("plans").open()?;
    /// let plan = || Ok::<_, Error>(CacheEntry::new("scan orders".to_owned()).depends_on("orders"));
    /// plans.get_or_load_entry("select * from orders", plan)?;
    /// assert_eq!(memory.invalidate("orders"), 1);
    /// # Ok(()) }
    /// ```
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
        if needs_drop::<V>() {
            self.raw.check_weights(Occasion::Load);
        }
        loop {
            // One scope for the key and the loader, since entering one has a price.
            let scope = self.charges().owner.scope();
            let (flight, block) = match self.claim_spare(hash, key) {
                Some(spare) => spare,
                None => match self.claim(hash, key)? {
                    // SAFETY: it is an entry of this cache, with its value (FLAG-3).
                    LoadTurn::Hit(pin) => return Ok(unsafe { self.pinned(pin) }),
                    LoadTurn::Busy(wait) => {
                        wait.block()?;
                        continue;
                    }
                    LoadTurn::Won(flight) => (flight, 0),
                },
            };
            let mut booking = if needs_drop::<(K, V)>() { self.raw.booking(flight.link()) } else { None };
            if let Some(booking) = &mut booking {
                let is_nested = throttle::is_nested();
                flight.run(|| booking.block(is_nested));
            }
            let work = Load::begin(&self.raw.charges);
            let loaded = flight.run(|| work.run(load));
            let bytes = scope.leave() + block;
            let entry = loaded.map_err(LoadError::Loader)?;
            return Ok(self.land(flight, key, entry, (&work, bytes), booking)?);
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

    /// [`get_or_load_entry`](Self::get_or_load_entry) for a task. It awaits `load` as
    /// [`get_or_load_async`](Self::get_or_load_async) does, which has an example.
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
        self.raw.check_weights(Occasion::Load);
        let (flight, mut bytes) = loop {
            if let Some(spare) = self.claim_spare(hash, key) {
                break spare;
            }
            let (claim, bytes) = self.charges().owner.measure(|| self.claim(hash, key));
            match claim? {
                // SAFETY: it is an entry of this cache, with its value (FLAG-3).
                LoadTurn::Hit(pin) => return Ok(unsafe { self.pinned(pin) }),
                LoadTurn::Busy(mut wait) => poll_fn(|context| wait.poll(context.waker())).await?,
                LoadTurn::Won(flight) => break (flight, bytes),
            }
        };
        let mut booking = self.raw.booking(flight.link());
        if let Some(booking) = &mut booking {
            poll_fn(|context| {
                let is_nested = throttle::is_nested();
                flight.run(|| booking.poll(is_nested, context.waker()))
            })
            .await;
        }
        let work = Load::begin(&self.raw.charges);
        let measured = poll_fn(|context| {
            let (poll, more) = self.charges().owner.measure(|| flight.run(|| work.run(|| load.as_mut().poll(context))));
            bytes += more;
            if poll.is_pending() {
                work.check().map_or_else(|error| Poll::Ready(Err(error)), |()| Poll::Pending)
            } else {
                poll.map(Ok)
            }
        });
        let entry = measured.await?.map_err(LoadError::Loader)?;
        Ok(self.land(flight, key, entry, (&work, bytes), booking)?)
    }

    /// Also returns the bytes of the entry's block, which no measurement has seen.
    #[inline(always)]
    fn claim_spare<Q: ToOwned<Owned = K> + ?Sized>(&self, hash: u64, key: &Q) -> Option<(Flight<'_>, isize)> {
        let key = (!needs_drop::<(K, V)>()).then(|| key.to_owned())?;
        // SAFETY: the cache has this shape.
        let flight = unsafe { self.raw.claim_spare(hash, |link| TypedEntry::<K, V>::write_key(link, key)) }?;
        Some((flight, (self.raw.bare_weight + self.raw.home.shape.block(self.raw.lifetime.is_set()).1) as isize))
    }

    #[inline]
    fn claim<Q>(&self, hash: u64, key: &Q) -> Result<LoadTurn<'_>, Error>
    where
        K: Borrow<Q>,
        Q: Eq + ToOwned<Owned = K> + ?Sized,
    {
        let timed = self.raw.lifetime.is_set();
        // SAFETY: the cache has this shape, and compares only its own entries.
        unsafe {
            let draft = TypedEntry::<K, V>::draft(&self.raw, hash, key.to_owned(), None, timed, |_| ())?;
            Ok(self.raw.claim(draft, hash, &mut TypedEntry::<K, V>::has_key(key)))
        }
    }

    /// Ends a load from [`Cache::claim`] that has left `bytes` allocated on the threads that polled it.
    #[inline(always)]
    fn land<Q: ToOwned<Owned = K> + ?Sized>(
        &self,
        mut flight: Flight<'_>,
        key: &Q,
        mut entry: CacheEntry<V>,
        (work, bytes): (&Load<'_>, isize),
        booking: Option<Booking<'_>>,
    ) -> Result<Pinned<'_, V>, Error> {
        if let Err(error) = work.check() {
            // The value's `Drop` may ask for the key.
            drop(flight);
            return Err(error);
        }
        let (bytes, timed) = (bytes + work.end(), self.raw.lifetime.is_set());
        // If a user's code panics here, the value is dropped as a part of the load, since its `Drop` may ask for the key.
        if entry.lifetime.is_set() && !timed {
            (flight, entry) = self.make_room_for_times(flight, key, entry)?;
        }
        // SAFETY: the flight holds an entry of this type, whose value nobody reads before it lands (FLAG-2, FLAG-5). It has
        // room for times if the cache or the entry has a lifetime.
        unsafe {
            let key = TypedEntry::<K, V>::key(flight.link());
            if self.weigher.is_some() {
                entry = flight.run(move || self.weighed(key, entry));
            }
            let (weight, is_measured) = self.weigh_built(key, &entry, bytes, timed);
            TypedEntry::<K, V>::value(flight.link()).write(entry.value);
            let expiry = entry.lifetime.starting_now(&self.raw.lifetime);
            let landed = flight.land(&Terms { weight, is_measured, objects: &entry.objects, expiry }, booking);
            landed.map(|pin| self.pinned(pin))
        }
    }

    /// Moves a load to a node that has room for times, with another copy of the key.
    #[inline(always)]
    fn make_room_for_times<'a, Q: ToOwned<Owned = K> + ?Sized>(
        &self,
        mut flight: Flight<'a>,
        key: &Q,
        entry: CacheEntry<V>,
    ) -> Result<(Flight<'a>, CacheEntry<V>), Error> {
        std::hint::cold_path();
        let hash = flight.hash();
        // SAFETY: the cache has this shape.
        let draft = || unsafe { TypedEntry::<K, V>::draft(&self.raw, hash, key.to_owned(), None, true, |_| ()) };
        let (draft, entry) = flight.run(move || self.charges().owner.enter(draft).map(|draft| (draft, entry)))?;
        // SAFETY: the draft is as it must be.
        let mut after = unsafe { flight.move_to(draft) };
        let (_, entry) = flight.run(move || (self.raw.finish(&mut after), entry));
        Ok((flight, entry))
    }
}
