//! The buffer cache: blocks of files, in pools that the instance sizes.
//!
//! ```text
//! file, guard   what users hold        access    pinning and claiming    pool     the lock and the lists
//! store, source where blocks live      writing   dirty blocks            buffer   headers and slabs
//!                                      supply    eviction and resizing
//! ```

mod access;
mod buffer;
mod counted;
mod file;
mod guard;
mod pool;
mod source;
mod store;
mod supply;
mod writing;

use std::fmt;
use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Arc, Weak};

pub use file::{BlockFile, BlockFileBuilder};
pub use guard::{ReadGuard, WriteGuard};
use pool::Pool;
use source::Source;
pub use store::{BlockStore, FileStore};

use super::support::{Writer, invalid, lock};
use crate::budget::Account;
use crate::budget::sizes::{Role, Sizes};
use crate::error::{Error, ErrorKind};
use crate::heap::{self, bookkeeping};
use crate::sync::Mutex;
use crate::units::{Bytes, KIB};

/// An instance's pools of buffers. A pool exists while it has a file.
pub(crate) struct Storage {
    block_size: AtomicUsize,
    /// Held while a pool is opened, which may run reclaimers, and so must keep no reader waiting.
    opening: Mutex<()>,
    pools: Mutex<Vec<Weak<Running>>>,
    /// Why a file was closed with its blocks not durable, until a checkpoint reports it.
    lost: Mutex<Option<Error>>,
}

/// A pool and its writer thread.
struct Running {
    pool: Arc<Pool>,
    writer: Writer,
}

impl Drop for Running {
    fn drop(&mut self) {
        if !self.writer.is_parents() {
            self.pool.stop();
        }
    }
}

fn check_size(bytes: usize) -> Result<(), Error> {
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

    fn pools(&self) -> Vec<Arc<Running>> {
        bookkeeping(|| lock(&self.pools).iter().filter_map(Weak::upgrade).collect())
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

/// Which buffers a file's blocks compete for. The pools work alike, and differ in how they are sized.
///
/// ```
/// assert_eq!(granule::storage::BufferPool::default(), granule::storage::BufferPool::Default);
/// ```
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum BufferPool {
    /// For the standard block size, the pool that the instance tunes, with `buffer_cache_size` as its
    /// floor. For another block size, that size's own cache.
    #[default]
    Default,
    /// For files that should stay in memory whatever else is read. Its size is `keep_cache_size`.
    Keep,
    /// For files that are seldom read twice, and should push out nothing else. Its size is
    /// `recycle_cache_size`.
    Recycle,
}

/// The state of one pool of buffers, and its counters since its first file was opened.
///
/// ```
/// for pool in granule::instance().buffer_cache().stats() {
///     println!("{}: {} hits, {} misses", pool.name, pool.hits, pool.misses);
/// }
/// ```
#[derive(Clone, Debug, Default, PartialEq, Eq)]
#[cfg_attr(feature = "serde", derive(serde::Serialize))]
#[non_exhaustive]
#[doc(alias = "V$BUFFER_POOL_STATISTICS")]
pub struct BufferStats {
    /// The pool's name in reports.
    pub name: String,
    /// The length of its blocks.
    pub block_size: usize,
    /// The bytes that it may hold now.
    pub size: usize,
    /// The bytes that it holds.
    pub used: usize,
    /// Its buffers: unused, clean and dirty.
    pub buffers: usize,
    /// The buffers that hold no block.
    pub unused: usize,
    /// The buffers whose block has yet to be written.
    pub dirty: usize,
    /// The requests that found their block.
    pub hits: u64,
    /// The requests that did not.
    pub misses: u64,
    /// The blocks that gave up their buffer to another, or to a shrink.
    pub evictions: u64,
    /// The stores' writes that succeeded.
    pub writes: u64,
    /// The blocks in those writes.
    pub blocks_written: u64,
    /// The writes that failed.
    pub failed_writes: u64,
}

/// An instance's buffer cache, from [`Instance::buffer_cache`](crate::Instance::buffer_cache): all its
/// pools and all their files. The parameters size it.
///
/// ```
/// use granule::storage::FileStore;
///
/// # let path = std::env::temp_dir().join(format!("granule-cache-{}", std::process::id()));
/// let cache = granule::instance().buffer_cache();
/// let orders = cache.file("orders", FileStore::open(&path)?).open()?;
/// orders.create(0)?.fill(1);
/// cache.checkpoint()?;
/// assert_eq!(cache.stats()[0].dirty, 0);
/// # drop(orders); std::fs::remove_file(path).unwrap();
/// # Ok::<(), granule::Error>(())
/// ```
#[derive(Clone, Copy)]
#[doc(alias = "DB_CACHE_SIZE", alias = "DBWR")]
pub struct BufferCache<'a> {
    sga: &'a Account,
    sizes: &'a Arc<Sizes>,
    storage: &'a Arc<Storage>,
}

impl<'a> BufferCache<'a> {
    pub(crate) fn new(sga: &'a Account, sizes: &'a Arc<Sizes>, storage: &'a Arc<Storage>) -> Self {
        Self { sga, sizes, storage }
    }

    /// Starts to describe a [`BlockFile`] over `store`. The name stands in errors.
    pub fn file(self, name: &'a str, store: impl BlockStore) -> BlockFileBuilder<'a> {
        let store = heap::outside(|| Box::new(store));
        BlockFileBuilder { cache: self, name, store, pool: BufferPool::Default, block_size: None, redo: None }
    }

    fn pool_for(self, choice: BufferPool, block_size: Option<usize>) -> Result<Arc<Running>, Error> {
        block_size.map_or(Ok(()), check_size)?;
        let standard = self.storage.block_size.load(Relaxed);
        let block_size = block_size.unwrap_or(standard);
        let (role, parameter) = match (choice, block_size == standard) {
            (BufferPool::Default, true) => (Role::BufferCache, String::new()),
            (BufferPool::Keep, true) => (Role::KeepCache, "keep_cache_size".into()),
            (BufferPool::Recycle, true) => (Role::RecycleCache, "recycle_cache_size".into()),
            (BufferPool::Default, false) => (Role::BlockCache(block_size), format!("cache_{}k_size", block_size / KIB)),
            (_, false) => {
                let standard = Bytes(standard);
                return Err(invalid(format_args!(
                    "the {choice:?} pool takes only the standard block size, {standard}"
                )));
            }
        };
        if role.is_manual() && self.sizes.given(role).is_none() {
            return Err(invalid(format_args!("the file's pool has no size; set the parameter {parameter}")));
        }
        let _opening = lock(&self.storage.opening);
        let mut open = self.storage.pools().into_iter();
        if let Some(running) = open.find(|one| (one.pool.role, one.pool.block_size) == (role, block_size)) {
            return Ok(running);
        }
        let pool = Pool::open(self.sga, self.sizes, role, block_size)?;
        let shared = pool.clone();
        let running = Arc::new(Running { pool, writer: Writer::start("granule blocks", move || shared.run()) });
        let mut pools = lock(&self.storage.pools);
        pools.retain(|pool| pool.strong_count() != 0);
        bookkeeping(|| pools.push(Arc::downgrade(&running)));
        Ok(running)
    }

    /// Does `work` for each file, whatever fails, and returns the first error.
    fn each_file(self, work: impl Fn(&Pool, &Source) -> Result<(), Error>) -> Result<(), Error> {
        let mut outcome = Ok(());
        for running in self.storage.pools() {
            // One at a time, since a file that is closed waits for whoever has its source.
            let numbers: Vec<_> = bookkeeping(|| running.pool.lock().state.sources.keys().copied().collect());
            for number in numbers {
                let source = running.pool.lock().state.sources.get(&number).cloned();
                outcome = outcome.and(source.map_or(Ok(()), |source| work(&running.pool, &source)));
                running.pool.wake();
            }
        }
        outcome.and_then(|()| lock(&self.storage.lost).take().map_or(Ok(()), Err))
    }

    /// Runs a [`BlockFile::checkpoint`] of every open file.
    ///
    /// # Errors
    /// The first of their errors. Also, once, that of a file whose last checkpoint failed as it closed.
    pub fn checkpoint(self) -> Result<(), Error> {
        self.each_file(Pool::checkpoint)
    }

    /// Runs a [`BlockFile::flush`] of every open file.
    ///
    /// # Errors
    /// As for [`checkpoint`](Self::checkpoint).
    #[doc(alias = "FLUSH BUFFER_CACHE")]
    pub fn flush(self) -> Result<(), Error> {
        self.each_file(|pool, source| pool.checkpoint(source).inspect(|()| pool.evict_all(source)))
    }

    /// The bytes that all pools hold.
    pub fn used(self) -> usize {
        self.storage.pools().iter().map(|running| running.pool.owner.used()).sum()
    }

    /// The counters of each pool that has an open file.
    pub fn stats(self) -> Vec<BufferStats> {
        self.storage.stats()
    }
}

impl fmt::Debug for BufferCache<'_> {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        out.debug_tuple("BufferCache").field(&self.stats()).finish()
    }
}
