//! The way from an instance to its caches and pools.

use super::Instance;
use crate::sga::{CacheBuilder, Pool, PoolBuilder, SharedPool};

impl Instance {
    /// Starts to describe a [`Cache`](crate::Cache). The name stands in reports and errors.
    pub fn cache<'a, K, V>(&'a self, name: &'a str) -> CacheBuilder<'a, K, V> {
        self.0.areas.sga.cache(name)
    }

    /// Removes every entry that [depends on](crate::CacheEntry::depends_on) the object of this name,
    /// in all of the instance's caches, and returns how many there were. Call it after changing the
    /// object: a value that depends on it and is being loaded now is not cached.
    pub fn invalidate(&self, object: &str) -> usize {
        self.0.areas.sga.invalidate(object)
    }

    /// The pool that the caches compete for.
    pub fn shared_pool(&self) -> &SharedPool {
        self.0.areas.sga.shared_pool()
    }

    /// The pool for buffers of a few hundred KiB. If `large_pool_size` is set, shared sessions count
    /// in it and not in the shared pool.
    pub fn large_pool(&self) -> &Pool {
        self.0.areas.sga.large_pool()
    }

    /// Starts to describe a named [`Pool`], for a subsystem such as a script engine or a queue.
    pub fn pool<'a>(&'a self, name: &'a str) -> PoolBuilder<'a> {
        self.0.areas.sga.pool(name)
    }
}
