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
#![cfg_attr(feature = "nightly", feature(allocator_api))]

mod budget;
mod config;
mod error;
mod global;
mod heap;
mod instance;
mod os;
mod pga;
mod reservoir;
mod sga;
mod sync;
mod tuner;
mod uga;
mod views;

pub use allocator_api2;
pub use config::*;
pub use error::{Error, ErrorKind, Shortage};
pub use global::Granule;
pub use heap::outside;
pub use instance::*;
pub use pga::*;
pub use sga::*;
pub use tuner::*;
pub use uga::*;
pub use views::*;
