//! An instance's pools of buffers, each with its writer thread.

use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Arc, Weak};

use super::buffer;
use super::pool::BlockPool;
use super::stats::BufferStats;
use crate::error::{Error, ErrorKind};
use crate::heap::bookkeeping;
use crate::sga::io::support::{WriterThread, invalid};
use crate::sync::Mutex;
use crate::units::{Bytes, KIB};

/// An instance's pools of buffers. A pool exists while it has a file.
pub(crate) struct Storage {
    pub(super) block_size: AtomicUsize,
    /// Held while a pool is opened, so that each is opened once. Others give way for the pool after it is released.
    pub(super) opening: Mutex<()>,
    pub(super) pools: Mutex<Vec<Weak<Running>>>,
    /// Why a file was closed with its blocks not durable, until a checkpoint reports it.
    pub(super) lost: Mutex<Option<Error>>,
}

/// A pool and its writer thread.
pub(super) struct Running {
    pub(super) pool: Arc<BlockPool>,
    pub(super) writer: WriterThread,
}

impl Drop for Running {
    fn drop(&mut self) {
        if !self.writer.is_parents() {
            self.pool.stop();
        }
    }
}

pub(super) fn check_size(bytes: usize) -> Result<(), Error> {
    match bytes.is_power_of_two() && (2 * KIB..=32 * KIB).contains(&bytes) {
        true => Ok(()),
        false => Err(invalid(format_args!("a block takes 2, 4, 8, 16 or 32 KiB, not {}", Bytes(bytes)))),
    }
}

impl Storage {
    pub(crate) fn new() -> Arc<Self> {
        let block_size = AtomicUsize::new(if cfg!(granule_loom) { buffer::SLAB / 2 } else { 8 * KIB });
        Arc::new(Self { block_size, opening: Mutex::new(()), pools: Mutex::default(), lost: Mutex::new(None) })
    }

    pub(super) fn pools(&self) -> Vec<Arc<Running>> {
        bookkeeping(|| self.pools.lock().iter().filter_map(Weak::upgrade).collect())
    }

    pub(crate) fn stats(&self) -> Vec<BufferStats> {
        self.pools().iter().map(|running| running.pool.stats()).collect()
    }

    /// Whether the standard block size may become `bytes`.
    pub(crate) fn check_block_size(&self, bytes: usize) -> Result<(), Error> {
        check_size(bytes)?;
        if bytes != self.block_size.load(Relaxed) && !self.pools().is_empty() {
            return Err(Error::new(ErrorKind::InvalidState, "block_size cannot change while a block file is open"));
        }
        Ok(())
    }

    /// The size must have passed [`Storage::check_block_size`].
    pub(crate) fn set_block_size(&self, bytes: usize) {
        self.block_size.store(bytes, Relaxed);
    }
}
