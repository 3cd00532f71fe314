//! A buffer cache and a redo buffer for storage engines, inside the instance's budget.

mod bytes;
mod folder;
pub(crate) mod redo;
mod support;

pub use redo::{Batch, FileSink, RedoBuffer, RedoBufferBuilder, RedoEntry, RedoReader, RedoSink, RedoStats};
