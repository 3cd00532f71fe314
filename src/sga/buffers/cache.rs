//! The handle of an instance's buffer cache, which chooses a file's pool.

use std::fmt;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use super::pool::BlockPool;
use super::pools::{Running, Storage, check_size};
use super::source::BlockSource;
use super::stats::BufferStats;
use super::visits::NO_BLOCKS;
use crate::budget::Account;
use crate::error::Error;
use crate::heap::bookkeeping;
use crate::sga::io::support::{WriterThread, invalid};
use crate::sizing::{Role, Sizes};
use crate::units::{Bytes, KIB};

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
    pub(super) storage: &'a Arc<Storage>,
}

impl<'a> BufferCache<'a> {
    pub(crate) fn new(sga: &'a Account, sizes: &'a Arc<Sizes>, storage: &'a Arc<Storage>) -> Self {
        Self { sga, sizes, storage }
    }

    pub(super) fn pool_for(self, choice: BufferPool, block_size: Option<usize>) -> Result<Arc<Running>, Error> {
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
        // This outlives the lock, because dropping the last handle of a pool waits for its writer thread.
        let open;
        let opening = self.storage.opening.lock();
        open = self.storage.pools();
        if let Some(running) = open.iter().find(|one| (one.pool.role, one.pool.block_size) == (role, block_size)) {
            return Ok(running.clone());
        }
        let (pool, make_way) = BlockPool::open(self.sga, self.sizes, role, block_size)?;
        let shared = pool.clone();
        let running = Arc::new(Running { pool, writer: WriterThread::start("granule blocks", move || shared.run()) });
        let mut pools = self.storage.pools.lock();
        pools.retain(|pool| pool.strong_count() != 0);
        bookkeeping(|| pools.push(Arc::downgrade(&running)));
        drop((pools, opening));
        make_way();
        Ok(running)
    }

    /// Does `work` for each file, whatever fails, and returns the first error.
    fn each_file(self, work: impl Fn(&BlockPool, &BlockSource) -> Result<(), Error>) -> Result<(), Error> {
        let mut outcome = Ok(());
        for running in self.storage.pools() {
            // One at a time, since a file that is closed waits for its visitors.
            let numbers: Vec<_> = bookkeeping(|| running.pool.lock().state.sources.keys().copied().collect());
            for number in numbers {
                let locked = running.pool.lock();
                if locked.state.sources.contains_key(&number) {
                    let (locked, done) = locked.visit(number, NO_BLOCKS, |source| work(&running.pool, source));
                    locked.wake();
                    drop(locked);
                    outcome = outcome.and(done);
                }
            }
        }
        outcome.and_then(|()| self.storage.lost.lock().take().map_or(Ok(()), Err))
    }

    /// Runs a [`BlockFile::checkpoint`](super::BlockFile::checkpoint) of every open file.
    ///
    /// # Errors
    /// The first error of any file. If a file was closed and its last checkpoint failed, that error is also returned
    /// here, once.
    pub fn checkpoint(self) -> Result<(), Error> {
        self.each_file(BlockPool::checkpoint)
    }

    /// Runs a [`BlockFile::flush`](super::BlockFile::flush) of every open file.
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
