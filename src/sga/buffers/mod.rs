//! The buffer cache: blocks of files, in pools that the instance sizes.
//!
//! | modules | job |
//! |---|---|
//! | `file`, `guard`, `cache` | What users hold |
//! | `pools` | An instance's pools, and their writer threads |
//! | `access` | Pinning a block to read it, and claiming it to change it |
//! | `supply`, `writing` | Evicting and resizing, and writing dirty blocks |
//! | `visits` | Which threads are at work on a file, and waiting for them |
//! | `pool`, `buffer` | One pool's lock and lists, and the headers and slabs of its buffers |
//! | `source`, `store` | Where blocks live |

mod access;
mod buffer;
mod cache;
mod file;
mod guard;
mod pool;
mod pools;
mod source;
mod stats;
mod store;
mod supply;
mod visits;
mod writing;

pub use cache::{BufferCache, BufferPool};
pub use file::{BlockFile, BlockFileBuilder};
pub use guard::{ReadGuard, WriteGuard};
pub(crate) use pools::Storage;
pub use stats::BufferStats;
pub use store::{BlockStore, FileStore};
