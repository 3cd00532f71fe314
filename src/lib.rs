//! A fast global allocator that gives a program one memory budget.
//!
//! ```
//! #[global_allocator]
//! static ALLOC: granule::Granule = granule::Granule::new();
//!
//! fn main() -> Result<(), granule::Error> {
//!     let memory = granule::instance();
//!     memory.set_target(512 * granule::MIB)?;
//!     println!("{}", memory.report());
//!     Ok(())
//! }
//! ```
//!
//! The `#[global_allocator]` line is all that a program needs for the speed. The rest of the crate is for a program
//! that wants to know where its memory goes, or to bound it. An [`Instance`] is one memory budget, and you open caches,
//! sessions, pools and work areas from it, each with a builder. An [`Arena`] needs no instance.
//!
//! | to | use |
//! |---|---|
//! | Set one target, and perhaps a limit | [`instance()`], [`Config`] |
//! | Keep values that are costly to make again, for as long as there is room | [`Cache`] |
//! | Measure and limit one request, on whichever threads it runs | [`Session`] |
//! | Queue or shed work when memory is short | [`SessionBuilder::admit`], or `http::MemoryLayer` for a web service |
//! | Sort, join or group more data than fits in memory | [`Sorter`], [`Partitioner`], or a [`WorkArea`] of your own |
//! | Allocate many small values, and free them all at once | [`Arena`] |
//! | Set room aside for a subsystem | [`Pool`] |
//! | See where the memory is | [`Report`] |
//!
//! # The parts of the budget
//!
//! The model is that of Oracle Database, and the parameters and reports use three of its names.
//!
//! | name | stands for | holds |
//! |---|---|---|
//! | SGA | System Global Area | What all threads share: the caches, the pools, and the storage buffers |
//! | PGA | Program Global Area | Private memory: the threads, the work areas, and dedicated sessions |
//! | UGA | User Global Area | The memory of one [`Session`]. It counts inside the SGA or the PGA. |
//!
//! # Features
//!
//! None is on by default.
//!
//! | feature | adds |
//! |---|---|
//! | `storage` | The `storage` module: a buffer cache and a redo buffer |
//! | `http` | The `http` module: a layer that admits, limits and sheds the requests of a web service |
//! | `tracing` | An event for each session that is shed, ended, past its limit, overflowed or stalled |
//! | `tower` | `SessionLayer`, which opens a session for each request of any tower service |
//! | `bumpalo` | `WorkArea::with_bump` |
//! | `serde`, `metrics` | `Serialize` for [`Report`] and for the counters, and `Report::publish` |
//! | `allocator-api2-04`, `nightly` | The `Allocator` trait of allocator-api2 0.4, and of the standard library |
//! | `checked` | Aborts on a double free, a wrong layout, a foreign pointer and a write after free. It is slow. |
#![cfg_attr(feature = "nightly", feature(allocator_api))]
// With this, rustdoc gives a `doc(cfg)` badge to each item that needs a feature.
#![cfg_attr(docsrs, feature(doc_cfg))]

mod bitmap;
mod budget;
mod config;
mod error;
mod global;
mod heap;
#[cfg(feature = "http")]
pub mod http;
mod instance;
#[cfg(doctest)]
mod manual;
mod os;
mod pga;
mod pressure;
mod reservoir;
mod sga;
mod sizing;
mod sync;
mod temp;
mod uga;
mod units;
mod views;

pub use allocator_api2;
pub use config::{Config, Tuning};
pub use error::{Error, ErrorKind, Shortage};
pub use global::Granule;
pub use heap::outside;
pub use instance::{Instance, instance};
pub use pga::{
    Arena, GroupRow, Groups, Join, Partitioner, Sorted, Sorter, SpillReader, SpillWriter, WorkArea, WorkAreaBuilder,
    WorkAreaPolicy,
};
#[cfg(feature = "storage")]
pub use sga::storage;
pub use sga::{
    Cache, CacheBuilder, CacheEntry, CacheItem, Chunk, LoadError, Pinned, Pool, PoolBuilder, RemovalCause, SharedPool,
};
#[cfg(feature = "tower")]
pub use uga::SessionFuture;
#[cfg(feature = "tower")]
pub use uga::SessionLayer;
#[cfg(feature = "tower")]
pub use uga::SessionService;
pub use uga::{
    Admission, Checked, ClosedSession, Cursor, Dedicated, Location, Session, SessionBuilder, Tracked, check, inherit,
    inherit_fn, outside_async,
};
pub use units::{GIB, KIB, MIB};
pub use views::Report;

/// The parts of a [`Report`], and what each component's `stats` returns.
pub mod report {
    pub use crate::instance::Cost;
    pub use crate::pga::{Passes, PgaStats, TempFolderStats, TempStats, WorkAreaStats};
    pub use crate::sga::{CacheStats, PoolStats};
    pub use crate::sizing::{Advice, ComponentSize, Outcome, Resize, ResizeReason};
    pub use crate::uga::admission::{AdmissionStats, RouteStats};
    pub use crate::views::{HeapStats, Holder, Holding, Leftover, Summary};
}
