//! The way from an instance to its caches and pools.

use super::Instance;
use crate::sga::{CacheBuilder, Pool, PoolBuilder, SharedPool};

impl Instance {
    /// Returns a builder for a [`Cache`](crate::Cache). The name appears in reports and errors.
    ///
    /// ```
    /// # #[global_allocator] static ALLOC: granule::Granule = granule::Granule::new();
    /// # fn main() -> Result<(), granule::Error> {
    /// let names: granule::Cache<u32, String> = granule::instance().cache("names").open()?;
    /// assert_eq!(*names.get_or_insert_with(&7, || "seven".to_owned())?, "seven");
    /// # Ok(()) }
    /// ```
    pub fn cache<'a, K, V>(&'a self, name: &'a str) -> CacheBuilder<'a, K, V> {
        self.parts_in_use().areas.sga.cache(name)
    }

    /// Removes every entry that [depends on](crate::CacheEntry::depends_on) the object of this name, in all of the
    /// instance's caches, and returns how many there were.
    ///
    /// Call it after you have changed the object. A value that depends on the object and is being loaded at that moment
    /// is returned to its caller, but is not cached.
    ///
    /// ```
    /// # #[global_allocator] static ALLOC: granule::Granule = granule::Granule::new();
    /// # fn main() -> Result<(), granule::Error> {
    /// use granule::{Cache, CacheEntry};
    ///
    /// let memory = granule::instance();
    /// let totals: Cache<u32, u64> = memory.cache("totals").open()?;
    /// totals.insert_entry(1, CacheEntry::new(250).depends_on("orders"))?;
    /// totals.insert_entry(2, CacheEntry::new(40).depends_on("customers"))?;
    /// assert_eq!(memory.invalidate("orders"), 1);
    /// assert!(!totals.contains_key(&1) && totals.contains_key(&2));
    /// # Ok(()) }
    /// ```
    pub fn invalidate(&self, object: &str) -> usize {
        self.0.areas.sga.invalidate(object)
    }

    /// The pool that the caches compete for.
    pub fn shared_pool(&self) -> &SharedPool {
        self.parts_in_use().areas.sga.shared_pool()
    }

    /// The pool for buffers of a few hundred KiB. If the parameter `large_pool_size` is set, shared sessions count in
    /// this pool and not in the shared pool.
    ///
    /// ```
    /// use granule::allocator_api2::vec::Vec as VecIn;
    ///
    /// let pool = granule::instance().large_pool();
    /// let buffer = VecIn::<u8, _>::with_capacity_in(256 * granule::KIB, pool);
    /// assert!(pool.used() >= buffer.capacity());
    /// ```
    pub fn large_pool(&self) -> &Pool {
        self.parts_in_use().areas.sga.large_pool()
    }

    /// Returns a builder for a named [`Pool`], which holds the memory of a subsystem such as a script engine or a
    /// queue. [`PoolBuilder`] has an example.
    pub fn pool<'a>(&'a self, name: &'a str) -> PoolBuilder<'a> {
        self.parts_in_use().areas.sga.pool(name)
    }
}
