//! A store's blocks, seen through the cache.

use std::fmt;
use std::sync::Arc;

use super::access::Intent;
use super::buffer::Key;
use super::cache::{BufferCache, BufferPool};
use super::guard::{ReadGuard, WriteGuard};
use super::pool::BlockPool;
use super::pools::{Running, Storage};
use super::source::BlockSource;
use super::stats::BufferStats;
use super::store::BlockStore;
use crate::error::Error;
use crate::heap;
use crate::sga::io::closing;
use crate::sga::io::support::invalid;
use crate::sga::redo::RedoBuffer;

/// The blocks of one [`BlockStore`], read and changed in the instance's [`BufferCache`].
///
/// ```
/// use granule::storage::FileStore;
///
/// # let path = std::env::temp_dir().join(format!("granule-file-{}", std::process::id()));
/// let file = granule::instance().buffer_cache().file("orders", FileStore::open(&path)?).open()?;
/// file.create(0)?[..4].copy_from_slice(b"pear");
/// file.write(0)?[0] = b'b';
/// assert_eq!(&file.read(0)?[..4], b"bear");
/// file.checkpoint()?;
/// # drop(file); std::fs::remove_file(path).unwrap();
/// # Ok::<(), granule::Error>(())
/// ```
///
/// Each block is a reader-writer lock, so threads that hold several must take them in one order.
///
/// A clone is another handle. Dropping the last one runs a checkpoint and drops the store. If that
/// checkpoint fails, the next [`BufferCache::checkpoint`] says so, and the file's redo buffer discards
/// nothing more. If the checkpoint would have to wait for the thread that drops the handle, as it would inside
/// the file's own store, another thread closes the file soon afterwards.
#[derive(Clone)]
pub struct BlockFile(Arc<OpenFile>);

static_assertions::assert_impl_all!(BlockFile: Send, Sync);

// A block that a panic interrupted is poisoned.
impl std::panic::UnwindSafe for BlockFile {}
impl std::panic::RefUnwindSafe for BlockFile {}

struct OpenFile {
    source: Arc<BlockSource>,
    pool: Arc<BlockPool>,
    running: Arc<Running>,
    storage: Arc<Storage>,
}

/// The settings of a new [`BlockFile`], from [`BufferCache::file`].
///
/// ```
/// use granule::storage::{BlockFile, BufferPool, FileStore};
///
/// fn open_index(store: FileStore) -> Result<BlockFile, granule::Error> {
///     granule::instance().buffer_cache().file("index", store).pool(BufferPool::Keep).open()
/// }
/// ```
#[must_use = "call `open`"]
pub struct BlockFileBuilder<'a> {
    pub(super) cache: BufferCache<'a>,
    pub(super) name: &'a str,
    pub(super) store: Box<dyn BlockStore>,
    pub(super) pool: BufferPool,
    pub(super) block_size: Option<usize>,
    pub(super) redo: Option<RedoBuffer>,
}

impl<'a> BufferCache<'a> {
    /// Returns a builder for a [`BlockFile`] over `store`. The name appears in errors.
    pub fn file(self, name: &'a str, store: impl BlockStore) -> BlockFileBuilder<'a> {
        let store = heap::outside(|| Box::new(store));
        BlockFileBuilder { cache: self, name, store, pool: BufferPool::Default, block_size: None, redo: None }
    }
}

impl BlockFileBuilder<'_> {
    /// The pool that the file's blocks compete in.
    #[doc(alias = "BUFFER_POOL")]
    pub fn pool(mut self, pool: BufferPool) -> Self {
        self.pool = pool;
        self
    }

    /// The size of the file's blocks: 2, 4, 8, 16 or 32 KiB. The default is the standard size, which is the parameter
    /// `block_size`. Set it for a file that outlasts the process, because that parameter may differ in the next run.
    ///
    /// ```
    /// # let path = std::env::temp_dir().join(format!("granule-block-size-{}", std::process::id()));
    /// use granule::storage::FileStore;
    /// use granule::{Config, Instance, KIB};
    ///
    /// // A size other than the standard one needs a cache of its own.
    /// let memory = Instance::new(Config::new().set("cache_4k_size", "8M")?)?;
    /// let file = memory.buffer_cache().file("index", FileStore::open(&path)?).block_size(4 * KIB).open()?;
    /// assert_eq!(file.create(0)?.len(), 4 * KIB);
    /// # drop(file); std::fs::remove_file(path).unwrap();
    /// # Ok::<(), granule::Error>(())
    /// ```
    pub fn block_size(mut self, bytes: usize) -> Self {
        self.block_size = Some(bytes);
        self
    }

    /// Ties the file to a write-ahead log. A changed block is then not written to the store until every entry is
    /// durable that `redo` had when the block's write guard was dropped. The [module's page](crate::storage) has an
    /// example.
    pub fn redo(mut self, redo: &RedoBuffer) -> Self {
        self.redo = Some(redo.clone());
        self
    }

    /// Opens the file. The first file of a pool starts the pool's writer thread. If the system refuses to start that
    /// thread, the threads that need a buffer write the dirty blocks themselves.
    ///
    /// # Errors
    /// If the pool, or the cache for a block size other than the standard one, has not been given a
    /// size, or does not fit into the SGA. KEEP and RECYCLE take only the standard size.
    pub fn open(self) -> Result<BlockFile, Error> {
        heap::outside(|| {
            let running = self.cache.pool_for(self.pool, self.block_size)?;
            let source = running.pool.add(|number| BlockSource::new(number, self.name, self.store, self.redo))?;
            let (pool, storage) = (running.pool.clone(), self.cache.storage.clone());
            Ok(BlockFile(Arc::new(OpenFile { source, pool, running, storage })))
        })
    }
}

impl fmt::Debug for BlockFileBuilder<'_> {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        out.debug_struct("BlockFileBuilder").field("name", &self.name).finish_non_exhaustive()
    }
}

#[cold]
fn out_of_range(block: u64) -> Error {
    invalid(format_args!("block numbers must be below 2^{}, and {block} is not", Key::BLOCKS.ilog2()))
}

impl BlockFile {
    #[inline(always)]
    fn key(&self, block: u64) -> Result<Key, Error> {
        Key::new(self.0.source.number, block).ok_or_else(|| out_of_range(block))
    }

    /// Pins a block for reading, after loading it if it is not cached. If another thread has the block's write guard,
    /// this waits until that is dropped.
    ///
    /// ```
    /// # let path = std::env::temp_dir().join(format!("granule-read-{}", std::process::id()));
    /// # let store = granule::storage::FileStore::open(&path)?;
    /// # let file = granule::instance().buffer_cache().file("orders", store).open()?;
    /// file.create(0)?.fill(7);
    /// let (one, other) = (file.read(0)?, file.read(0)?);
    /// assert_eq!((one[0], other[0]), (7, 7));
    /// // The store has no block 1.
    /// assert!(file.read(1).is_err());
    /// # drop((one, other));
    /// # drop(file); std::fs::remove_file(path).unwrap();
    /// # Ok::<(), granule::Error>(())
    /// ```
    ///
    /// # Errors
    /// If the store fails or has less than the whole block. If every buffer is pinned or cannot be
    /// written, with [`ErrorKind::LimitExceeded`](crate::ErrorKind::LimitExceeded). If this thread has
    /// the block's write guard, or the call would otherwise [wait for itself](BlockStore#what-a-store-may-do).
    #[inline]
    #[doc(alias = "consistent get")]
    pub fn read(&self, block: u64) -> Result<ReadGuard<'_>, Error> {
        ReadGuard::new(&self.0.pool, &self.0.source, self.key(block)?, Intent::Read)
    }

    /// [`read`](Self::read) for a pass over many blocks, which should not push other blocks out of the cache. A block
    /// that this has to load is the first to be evicted, unless it is read again. If you want a scan's blocks to stay
    /// cached, use `read`.
    ///
    /// ```
    /// # let path = std::env::temp_dir().join(format!("granule-scan-{}", std::process::id()));
    /// # let store = granule::storage::FileStore::open(&path)?;
    /// # let file = granule::instance().buffer_cache().file("orders", store).open()?;
    /// # for block in 0..10 { file.create(block)?.fill(1); }
    /// let mut sum = 0;
    /// for block in 0..10 {
    ///     sum += file.scan(block)?[0];
    /// }
    /// assert_eq!(sum, 10);
    /// # drop(file); std::fs::remove_file(path).unwrap();
    /// # Ok::<(), granule::Error>(())
    /// ```
    ///
    /// # Errors
    /// As for `read`.
    #[inline]
    #[doc(alias = "NOCACHE", alias = "full table scan")]
    pub fn scan(&self, block: u64) -> Result<ReadGuard<'_>, Error> {
        ReadGuard::new(&self.0.pool, &self.0.source, self.key(block)?, Intent::Scan)
    }

    /// Locks a block so that you can change it, after loading it if it is not cached. This waits until all other guards
    /// of the block are dropped. The change reaches the store later, at the next checkpoint at the latest.
    ///
    /// ```
    /// # let path = std::env::temp_dir().join(format!("granule-write-{}", std::process::id()));
    /// # let store = granule::storage::FileStore::open(&path)?;
    /// # let file = granule::instance().buffer_cache().file("orders", store).open()?;
    /// # drop(file.create(0)?);
    /// let mut block = file.write(0)?;
    /// block[0] += 1;
    /// // This thread would wait for its own guard, so it gets an error.
    /// assert!(file.read(0).is_err());
    /// drop(block);
    /// assert_eq!(file.read(0)?[0], 1);
    /// # drop(file); std::fs::remove_file(path).unwrap();
    /// # Ok::<(), granule::Error>(())
    /// ```
    ///
    /// # Errors
    /// As for [`read`](Self::read), if a sync has failed, or if this thread has a read guard of the
    /// block.
    #[doc(alias = "current get")]
    pub fn write(&self, block: u64) -> Result<WriteGuard<'_>, Error> {
        WriteGuard::new(&self.0.pool, &self.0.source, self.key(block)?, Intent::Write)
    }

    /// [`write`](Self::write) for a block that is new or will be replaced whole. It starts as zeros, and
    /// the store is not read.
    ///
    /// # Errors
    /// As for `write`.
    pub fn create(&self, block: u64) -> Result<WriteGuard<'_>, Error> {
        WriteGuard::new(&self.0.pool, &self.0.source, self.key(block)?, Intent::Create)
    }

    /// Writes each dirty block of this file, and then syncs the store. If a block has a write guard, this waits until
    /// that is dropped.
    ///
    /// ```
    /// # let path = std::env::temp_dir().join(format!("granule-checkpoint-{}", std::process::id()));
    /// # let store = granule::storage::FileStore::open(&path)?;
    /// # let file = granule::instance().buffer_cache().file("orders", store).open()?;
    /// file.create(0)?.fill(7);
    /// file.checkpoint()?;
    /// assert_eq!(file.stats().dirty, 0);
    /// # drop(file); std::fs::remove_file(path).unwrap();
    /// # Ok::<(), granule::Error>(())
    /// ```
    ///
    /// # Errors
    /// If a write fails, or has failed since the last checkpoint. Its blocks stay dirty, and a later checkpoint may
    /// succeed. If a sync fails or has ever failed, after which no checkpoint of this file succeeds. If this thread has
    /// one of the file's write guards, or the call would otherwise [wait for itself](BlockStore#what-a-store-may-do).
    pub fn checkpoint(&self) -> Result<(), Error> {
        self.0.pool.checkpoint(&self.0.source)
    }

    /// Runs a [`checkpoint`](Self::checkpoint), and evicts the file's blocks that are not in use.
    ///
    /// ```
    /// # let path = std::env::temp_dir().join(format!("granule-flush-{}", std::process::id()));
    /// # let store = granule::storage::FileStore::open(&path)?;
    /// # let file = granule::instance().buffer_cache().file("orders", store).open()?;
    /// file.create(0)?.fill(7);
    /// file.flush()?;
    /// let misses = file.stats().misses;
    /// assert_eq!(file.read(0)?[0], 7);
    /// assert_eq!(file.stats().misses, misses + 1);
    /// # drop(file); std::fs::remove_file(path).unwrap();
    /// # Ok::<(), granule::Error>(())
    /// ```
    ///
    /// # Errors
    /// As for `checkpoint`.
    pub fn flush(&self) -> Result<(), Error> {
        self.checkpoint().inspect(|()| self.0.pool.evict_all(&self.0.source))
    }

    /// The length of each block.
    pub fn block_size(&self) -> usize {
        self.0.pool.block_size
    }

    /// The counters of the file's pool, which cover all files in it.
    pub fn stats(&self) -> BufferStats {
        self.0.pool.stats()
    }
}

impl Drop for OpenFile {
    fn drop(&mut self) {
        if self.running.writer.is_parents() {
            return;
        }
        let (source, running, storage) = (self.source.clone(), self.running.clone(), self.storage.clone());
        closing::close(move || {
            running.pool.close(&source, |outcome| {
                if let Err(failure) = outcome {
                    source.redo.iter().for_each(|redo| redo.log().keep_all(&failure));
                    storage.lost.lock().get_or_insert_with(|| failure.clone());
                }
            })
        });
    }
}

impl fmt::Debug for BlockFile {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        out.debug_struct("BlockFile").field("name", &self.0.source.name).field("pool", &self.0.pool.name).finish()
    }
}
