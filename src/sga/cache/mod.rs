//! Caches, and the room in the shared pool that they compete for.
//!
//! | modules | job |
//! |---|---|
//! | `builder`, `handle`, `load`, `store`, `items` | The calls that a user makes, with the types of keys and values |
//! | `entry`, `pinned`, `removal`, `stats`, `typed` | What those calls take and return, and an entry with its types |
//! | `raw`, `shard`, `home`, `flags` | A cache without its types: its shards, and the memory of its entries |
//! | `lookup`, `keyed`, `matching`, `walk`, `purges` | Finding one key, and going through all |
//! | `after`, `finish` | What has to wait until a shard's lock is released |
//! | `flight`, `publish`, `timer` | How an entry gets in |
//! | `wait`, `throttle`, `bookings`, `alarm` | How a load waits for another of its key, and for room |
//! | `evict`, `pages`, `shed`, `expiry`, `times` | How an entry leaves: by the clock, with its page, or when its time is over |
//! | `drift`, `census` | How a full cache frees the pages of sizes that its values no longer have |
//! | `known`, `surcharge`, `trials` | What values own beyond what their loaders allocated |
//! | `commons`, `roster`, `objects` | What all caches of an instance share: the pool's room, and the named objects |
//! | `member`, `charges` | What the pool calls in a cache, and what it reads |

mod after;
mod alarm;
mod bookings;
mod builder;
mod census;
mod charges;
mod commons;
#[cfg(all(test, not(granule_loom)))]
mod costs;
mod drift;
mod entry;
mod evict;
mod expiry;
mod finish;
mod flags;
mod flight;
mod handle;
mod home;
mod items;
mod keyed;
mod known;
mod load;
mod lookup;
mod matching;
mod member;
mod objects;
mod pages;
mod pinned;
mod publish;
mod purges;
mod raw;
mod removal;
mod roster;
mod shard;
mod shed;
mod stats;
mod store;
mod surcharge;
mod throttle;
mod timer;
mod times;
mod trials;
mod typed;
mod wait;
mod walk;

pub use builder::CacheBuilder;
pub(crate) use commons::Commons;
pub use entry::{CacheEntry, LoadError};
pub use handle::Cache;
pub use items::CacheItem;
pub(super) use objects::Object;
pub use pinned::Pinned;
pub use removal::RemovalCause;
pub use stats::CacheStats;
