//! The shared area: pools and caches that any thread may use.

pub(crate) mod advice;
mod cache;
mod parts;
mod pool;
#[cfg(feature = "storage")]
pub mod storage;
mod store;

use std::sync::Arc;

pub use cache::{Cache, CacheBuilder, CacheEntry, CacheStats, LoadError, Pinned};
pub use pool::{Chunk, Pool, PoolBuilder, PoolStats, SharedPool};
use pool::{Commons, Listed};
#[cfg(feature = "storage")]
pub use storage::*;
use store::Object;

use crate::budget::sizes::{Role, Sizes};
use crate::budget::{Account, Kind, NO_LIMIT, Tag};
use crate::error::Error;
use crate::sync::Lock;

const LARGE_POOL: &str = "large pool";

/// An instance's SGA.
pub(crate) struct Sga {
    shared: SharedPool,
    large: Pool,
    named: Lock<Vec<Listed>>,
    #[cfg(feature = "storage")]
    pub(crate) storage: Arc<storage::Storage>,
    pub(crate) account: Account,
}

impl Sga {
    pub(crate) fn open(instance: &Account, sizes: &Arc<Sizes>) -> Result<Self, Error> {
        let account = instance.open(Kind::Area, Some("SGA".into()), NO_LIMIT)?;
        Ok(Self {
            shared: SharedPool::new(Commons::open(instance, &account, sizes)?),
            large: Pool::large(&account, sizes)?,
            named: Lock::new(Vec::new()),
            #[cfg(feature = "storage")]
            storage: storage::Storage::new(),
            account,
        })
    }

    /// The pool in which shared sessions count, and its name: the large pool if it was given a size.
    pub(crate) fn session_pool(&self) -> (&Account, &'static str) {
        if self.large.size() != 0 && self.shared.commons().sizes.given(Role::LargePool).is_some() {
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
        PoolBuilder::new(self, name)
    }

    pub(crate) fn cache<'a, K, V>(&'a self, name: &'a str) -> CacheBuilder<'a, K, V> {
        CacheBuilder::new(self.shared.commons(), name)
    }

    pub(crate) fn invalidate(&self, object: &str) -> usize {
        self.shared.commons().objects.invalidate(Object::named(object))
    }

    /// The name, the account and the counters of each open cache, oldest first.
    pub(crate) fn caches(&self) -> Vec<(Arc<str>, Tag, CacheStats)> {
        let stores = self.shared.commons().stores();
        stores.iter().map(|store| (store.books.name.clone(), store.books.owner.tag(), store.stats())).collect()
    }

    /// The same for the shared pool, the large pool and the named pools.
    pub(crate) fn pools(&self) -> Vec<(String, Tag, PoolStats)> {
        let named: Vec<_> = parts::quietly(|| self.named.lock().iter().filter_map(Listed::get).collect());
        let pools = [&*self.shared, &self.large].into_iter().chain(&named);
        pools.map(|pool| (pool.name().to_owned(), pool.account().tag(), pool.stats())).collect()
    }
}
