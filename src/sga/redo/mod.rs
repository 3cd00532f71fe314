//! The redo buffer: a ring that many threads append to, and the files behind it.

mod bytes;
#[cfg(all(test, not(granule_loom)))]
mod crashes;
mod files;
mod format;
mod handle;
mod log;
mod reader;
mod ring;
mod sink;
mod stats;

pub use files::FileSink;
pub use handle::{RedoBuffer, RedoBufferBuilder};
#[cfg(any(test, granule_loom))]
pub(crate) use log::Log;
pub use reader::RedoReader;
pub use sink::{Batch, RedoEntry, RedoSink};
pub use stats::RedoStats;
