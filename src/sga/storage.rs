//! A buffer cache and a redo buffer for storage engines, inside the instance's budget.
//!
//! A [`BlockFile`] caches the blocks of a [`BlockStore`], and a [`RedoBuffer`] carries log entries to
//! a [`RedoSink`]. Join the two, and no block is written before the entries that describe it.
//!
//! ```
//! use granule::storage::{FileSink, FileStore};
//!
//! # let folder = std::env::temp_dir().join(format!("granule-storage-{}", std::process::id()));
//! let memory = granule::instance();
//! let redo = memory.redo_buffer("orders", FileSink::open(folder.join("redo"))?).open()?;
//! let orders = memory.buffer_cache().file("orders", FileStore::open(folder.join("orders"))?).redo(&redo).open()?;
//!
//! // Log a change while its block is held, and then commit.
//! let mut block = orders.create(7)?;
//! block[..4].copy_from_slice(b"pear");
//! let sequence = redo.append(b"block 7 starts with pear")?;
//! drop(block);
//! redo.commit(sequence)?;
//!
//! // A checkpoint makes the redo before it needless.
//! let needless = redo.last();
//! orders.checkpoint()?;
//! redo.discard(needless)?;
//! # drop((orders, redo)); std::fs::remove_dir_all(folder).unwrap();
//! # Ok::<(), granule::Error>(())
//! ```

pub use super::buffers::{
    BlockFile, BlockFileBuilder, BlockStore, BufferCache, BufferPool, BufferStats, FileStore, ReadGuard, WriteGuard,
};
pub use super::redo::{Batch, FileSink, RedoBuffer, RedoBufferBuilder, RedoEntry, RedoReader, RedoSink, RedoStats};
