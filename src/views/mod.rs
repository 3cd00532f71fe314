//! Snapshots of where the memory is, and the ways to show them.

mod charts;
mod holders;
mod html;
#[cfg(feature = "metrics")]
mod metrics;
mod presence;
#[cfg(feature = "metrics")]
mod published;
mod snapshot;
mod tables;
mod text;

pub use holders::{Holder, Holding, Leftover};
pub(crate) use presence::Presence;
pub use snapshot::{HeapStats, Report, Summary};
