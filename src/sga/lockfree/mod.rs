//! The parts that let threads read a cache without a lock, and evict from it while they do.
//!
//! The caches and the buffer cache are both made of them. Each part works on the [`Node`] at the front of an entry, and
//! knows nothing of keys or values.
//!
//! | module | job |
//! |---|---|
//! | `index` | Finds a node by its hash |
//! | `pin`, `pins`, `reader`, `records` | Keep a node alive while it is read, without writing to anything that threads share |
//! | `retire` | Frees nodes that were removed, once nothing pins them |
//! | `clock`, `ghosts`, `aside` | Choose the next node to evict |
//! | `tally` | Counts hits and misses |

mod aside;
mod clock;
mod ghosts;
mod index;
mod node;
mod pin;
mod pins;
mod reader;
mod records;
mod retire;
mod tally;
mod zeroed;

pub(super) use clock::{Clock, Verdict};
pub(super) use index::Index;
pub(super) use node::{Link, List, Node};
pub(super) use pin::Pin;
pub(super) use pins::Pins;
pub(super) use reader::Reader;
#[cfg(granule_loom)]
pub(crate) use reader::rest_idle_readers;
pub(super) use retire::{Dispose, Retired, Unreachable};
pub(super) use tally::Tally;
#[cfg(feature = "storage")]
pub(super) use zeroed::has_room;
