//! An instance's shared area, which its caches and pools are opened in.

use std::sync::Arc;

#[cfg(feature = "storage")]
use super::buffers::Storage;
use super::cache::{CacheBuilder, CacheStats, Commons, Object};
use super::lockfree::Node;
use super::pool::{LARGE_POOL, Pool, PoolBuilder, SharedPool};
use crate::budget::{Account, Kind, NO_LIMIT};
use crate::error::Error;
use crate::sizing::Sizes;

/// What an index and the ghosts take for each node, midway between two of their resizes.
const TABLES_COST: usize = 13 + 5;
/// What a small block is rounded up by, on average.
const ROUNDING_COST: usize = 8;
/// A node, its block's rounding, and the tables.
pub(crate) const ENTRY_COST: usize = size_of::<Node>() + ROUNDING_COST + TABLES_COST;
/// A node, a key, a redo number and the block's address, and the tables.
pub(crate) const BUFFER_COST: usize = size_of::<Node>() + size_of::<[u64; 3]>() + TABLES_COST;

/// An instance's SGA.
pub(crate) struct Sga {
    shared: SharedPool,
    large: Pool,
    #[cfg(feature = "storage")]
    pub(crate) storage: Arc<Storage>,
    pub(crate) account: Account,
}

impl Sga {
    pub(crate) fn open(instance: &Account, sizes: &Arc<Sizes>) -> Result<Self, Error> {
        let account = instance.open(Kind::Area, Some("SGA".into()), NO_LIMIT)?;
        Ok(Self {
            shared: SharedPool::new(Commons::open(instance, &account, sizes)?),
            large: Pool::large(&account, sizes)?,
            #[cfg(feature = "storage")]
            storage: Storage::new(),
            account,
        })
    }

    /// The pool in which shared sessions count, and its name: the large pool if it was given a size.
    pub(crate) fn session_pool(&self) -> (&Account, &'static str) {
        if self.large.size() != 0 && self.shared.commons().sizes.is_large_pool_given() {
            return (self.large.account(), LARGE_POOL);
        }
        (self.shared.account(), "shared pool")
    }

    pub(crate) fn shared_pool(&self) -> &SharedPool {
        &self.shared
    }

    pub(crate) fn large_pool(&self) -> &Pool {
        &self.large
    }

    pub(crate) fn pool<'a>(&'a self, name: &'a str) -> PoolBuilder<'a> {
        PoolBuilder::new(&self.account, self.shared.commons(), name)
    }

    pub(crate) fn cache<'a, K, V>(&'a self, name: &'a str) -> CacheBuilder<'a, K, V> {
        CacheBuilder::new(self.shared.commons(), name)
    }

    pub(crate) fn invalidate(&self, object: &str) -> usize {
        self.shared.commons().objects.invalidate(Object::named(object))
    }

    /// The counters of each open cache, oldest first.
    pub(crate) fn caches(&self) -> Vec<CacheStats> {
        self.shared.commons().cache_stats()
    }
}
