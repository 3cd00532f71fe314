//! Temp space: files that have no name, and the extents that they are cut into.
//!
//! It knows nothing of what is written there, and imports nothing from the heap.

mod backing;
mod file;
mod space;
mod stripe;

pub(crate) use backing::{BackingFile, Unfit};
pub(crate) use file::{TempFile, is_in_memory};
pub(crate) use space::{TempExtent, TempSpace, check_extent};
pub(crate) use stripe::{GROUP, UNIT};
