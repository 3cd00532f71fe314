//! The heap: size classes, pages, and who owns each block.
//!
//! A *plain* block has no owner, and its page is charged to a thread. A block of an [`Owner`] is charged by itself,
//! so all owners can share the same pages.
//!
//! Each row imports only from those below it.
//!
//! | modules | job |
//! |---|---|
//! | `owner`, `load`, `handle`, `audit` | Owners and loads as the rest of the crate uses them, and the walk over the heap |
//! | `small`, `block` | The fast paths, and every other way to allocate, free and resize |
//! | `large`, `refill`, `supply` | Getting memory from the depot and the reservoir, under the process's limit |
//! | `overflow` | Which blocks go to the overflow file instead |
//! | `attach`, `start`, `checks` | The start of a thread and of the process, and the `checked` feature |
//! | `vacant`, `large_block` | Giving a block's memory back |
//! | `background`, `idle`, `watch`, `upcalls` | The background thread, its clocks, and the calls to the floor above |
//! | `scope`, `meter`, `frame` | Which owner is entered, charging it, and whose work the thread is doing |
//! | `overflow_pages` | The small blocks of the overflow file |
//! | `registry`, `local`, `record` | All threads' heaps, and what one thread knows |
//! | `thread`, `depot`, `spares`, `page`, `label`, `bin`, `class` | A thread's free blocks, the pages, their blocks' owners, and the size classes |

mod attach;
mod audit;
mod background;
mod bin;
mod block;
mod checks;
mod class;
mod depot;
mod frame;
mod handle;
mod idle;
mod label;
mod large;
mod large_block;
mod load;
mod local;
mod meter;
mod overflow;
mod overflow_pages;
mod owner;
mod page;
mod probe;
mod record;
mod refill;
mod registry;
mod scope;
mod small;
mod spares;
mod start;
mod supply;
mod thread;
mod upcalls;
mod vacant;
mod watch;

#[cfg(granule_loom)]
pub(crate) use attach::exit_thread;
pub(crate) use audit::{census, verify};
pub(crate) use background::{ensure_background, has_background, is_background, rouse_background, set_background};
pub(crate) use class::block_size;
pub(crate) use frame::{Patron, is_in_load, with_patron, work_for};
pub(crate) use handle::{RawAllocator, allocator, calls};
pub(crate) use load::{Load, LoadPart};
pub(crate) use meter::Payer;
pub(crate) use owner::Owner;
pub(crate) use probe::{freed_by, is_global};
#[cfg(granule_loom)]
pub(crate) use registry::Sweep;
#[cfg(granule_loom)]
pub(crate) use registry::sweep;
pub(crate) use registry::{thread_cost, threads};
pub use scope::outside;
pub(crate) use scope::{RecordLock, bookkeeping, current, error, explain};
pub(crate) use small::{alloc, alloc_zeroed, dealloc, realloc};
pub(crate) use start::startup;
pub(crate) use supply::{flush, flush_own, trim};
pub(crate) use upcalls::{Upcalls, connect};
