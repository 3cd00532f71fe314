//! The parts that let threads read a cache without a lock, and evict from it while they do.
//!
//! The caches and the buffer cache are both made of them. Each part works on the [`Node`] at the front of an entry, and
//! knows nothing of keys or values.
//!
//! | module | job |
//! |---|---|
//! | `index`, `table`, `scans` | Find a node by its hash |
//! | `pin`, `pins`, `reader`, `records` | Keep a node alive while it is read, without writing to anything that threads share |
//! | `retire` | Frees nodes that were removed, once nothing pins them |
//! | `clock`, `ghosts`, `aside` | Choose the next node to evict |
//! | `mark`, `lap` | Count a node's hits, and keep a node that is being pinned from being evicted |
//! | `tally` | Counts a cache's hits and misses |
//! | `room` | Allocates the tables of the above |

mod aside;
mod clock;
mod ghosts;
mod index;
mod lap;
mod mark;
mod node;
mod pin;
mod pins;
mod reader;
mod records;
mod retire;
mod room;
mod scans;
mod table;
mod tally;

pub(super) use clock::{Clock, Verdict};
pub(super) use index::{Glance, Index};
pub(super) use lap::Lap;
pub(super) use mark::Welcome;
pub(super) use node::{Link, List, Node};
pub(super) use pin::Pin;
pub(super) use pins::Pins;
pub(super) use reader::{Reader, is_only_reader};
#[cfg(granule_loom)]
pub(crate) use reader::{exit_reader, rest_idle_readers};
pub(super) use retire::{Dispose, Retired, Unreachable};
#[cfg(feature = "storage")]
pub(super) use room::has_room;
pub(super) use tally::Tally;
