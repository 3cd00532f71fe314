//! The heap: size classes, pages, and who owns each block.
//!
//! ```text
//! small   the fast paths            thread  a thread's bins, and how another thread empties them
//! block   every other path          depot   the pages with free blocks, shared in shards
//! meter   the current owner         supply  extents from the reservoir, under the process's limit
//! ```
//!
//! A *plain* block is bare, and its page is charged to a thread. A block of any other [`Owner`]
//! starts with that owner's tag and is charged by itself, so all owners share the same pages.

mod audit;
mod bin;
mod block;
mod checks;
mod class;
mod depot;
mod handle;
mod keeper;
mod large;
mod local;
mod meter;
mod owner;
mod page;
mod registry;
mod small;
mod start;
mod supply;
mod thread;
mod vacant;

pub(crate) use audit::{census, verify};
pub(crate) use handle::{RawAllocator, allocator, calls};
pub(crate) use keeper::{
    bookkeeping, request_chore, request_relief, set_background, watch, watch_sizes, without_waiting,
};
#[cfg(granule_loom)]
pub(crate) use local::exit_thread;
pub(crate) use local::is_global;
pub use meter::outside;
pub(crate) use meter::{Payer, current, explain};
pub(crate) use owner::Owner;
pub(crate) use registry::thread_cost;
#[cfg(granule_loom)]
pub(crate) use registry::{Sweep, sweep};
pub(crate) use small::{alloc, alloc_zeroed, dealloc, realloc};
pub(crate) use start::startup;
pub(crate) use supply::trim;
