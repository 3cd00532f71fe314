//! Caches, and the room in the shared pool that they compete for.
//!
//! | modules | job |
//! |---|---|
//! | `builder`, `load`, `handle`, `pinned`, `entry`, `typed` | What a user sees, with the types of keys and values |
//! | `flight`, `wait`, `evict`, `pages` | How an entry gets in, how a second loader waits for it, and how it leaves |
//! | `drift`, `census` | How a full cache frees the pages of sizes that its values no longer have |
//! | `raw`, `matching`, `shard`, `home` | A cache without its types: its shards, and the memory of its entries |
//! | `commons`, `roster`, `objects` | What all caches of an instance share: the pool's room, and the named objects |
//! | `member`, `charges` | What the pool calls in a cache, and what it reads |
//! | `after`, `flags`, `purges`, `shed`, `stats`, `timer` | Small parts of the above |

mod after;
mod builder;
mod census;
mod charges;
mod commons;
#[cfg(all(test, not(granule_loom)))]
mod costs;
mod drift;
mod entry;
mod evict;
mod flags;
mod flight;
mod handle;
mod home;
mod load;
mod matching;
mod member;
mod objects;
mod pages;
mod pinned;
mod purges;
mod raw;
mod roster;
mod shard;
mod shed;
mod stats;
mod timer;
mod typed;
mod wait;

pub use builder::CacheBuilder;
pub(crate) use commons::Commons;
pub use entry::{CacheEntry, LoadError};
pub use handle::Cache;
pub(super) use objects::Object;
pub use pinned::Pinned;
pub use stats::CacheStats;
