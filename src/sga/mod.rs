//! The shared area: the pools, the caches, the buffer cache and the redo buffers, which any thread may use.
//!
//! Each of the four has a folder. Both kinds of cache are built from `lockfree`, and the last two share `io`.
//! `waits` keeps any of them from waiting in a circle.

mod area;
#[cfg(feature = "storage")]
pub(crate) mod buffers;
mod cache;
#[cfg(feature = "storage")]
mod io;
mod lockfree;
mod pool;
mod pool_stats;
#[cfg(feature = "storage")]
pub(crate) mod redo;
#[cfg(feature = "storage")]
pub mod storage;
mod waits;

pub(crate) use area::{BUFFER_COST, ENTRY_COST, Sga};
pub(crate) use cache::Commons;
pub use cache::{Cache, CacheBuilder, CacheEntry, CacheItem, CacheStats, LoadError, Pinned, RemovalCause};
#[cfg(granule_loom)]
pub(crate) use lockfree::rest_idle_readers;
pub use pool::{Chunk, Pool, PoolBuilder, SharedPool};
pub use pool_stats::PoolStats;
