//! The shared pool's handle, and its recreatable chunks, which are the entries of a cache of its own.

use std::fmt;
use std::ops::Deref;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Arc, OnceLock};

use super::Pool;
use super::kinds::{Block, PoolRoom};
use crate::error::Error;
use crate::heap::{self};
use crate::sga::cache::Commons;
use crate::sga::{Cache, CacheBuilder, Pinned};

/// The pool that an instance's caches share, from [`Instance::shared_pool`](crate::Instance::shared_pool). It is also a
/// [`Pool`], in which you can allocate three kinds of chunk. A *permanent* chunk lasts as long as the pool, a
/// *freeable* one until you free it, and a *recreatable* one until you drop it or the pool evicts it.
///
/// ```
/// use granule::allocator_api2::vec::Vec as VecIn;
///
/// let pool = granule::instance().shared_pool();
/// let permanent: &'static mut [u8] = pool.permanent(64)?;
/// let freeable = VecIn::<u8, _>::with_capacity_in(1000, pool.clone());
/// let recreatable = pool.recreatable(1000, |bytes| bytes.fill(7))?;
///
/// pool.flush();
/// assert!(recreatable.pin().is_none());
/// # Ok::<(), granule::Error>(())
/// ```
///
/// A request that finds the pool full evicts from any cache, and so may drop cached values.
#[derive(Clone)]
pub struct SharedPool {
    pool: Pool,
    chunks: Arc<Chunks>,
}

static_assertions::assert_impl_all!(SharedPool: Send, Sync);

impl std::panic::UnwindSafe for SharedPool {}
impl std::panic::RefUnwindSafe for SharedPool {}

heap::allocator!([] SharedPool, |this| &*this.pool.0);

struct Chunks {
    commons: Arc<Commons>,
    cache: OnceLock<Cache<u64, Block>>,
    made: AtomicU64,
}

impl SharedPool {
    pub(in crate::sga) fn new(commons: Arc<Commons>) -> Self {
        let pool = Pool::of(Commons::NAME, PoolRoom::Shared(commons.clone()));
        Self { pool, chunks: Arc::new(Chunks { commons, cache: OnceLock::new(), made: AtomicU64::new(0) }) }
    }

    pub(in crate::sga) fn commons(&self) -> &Arc<Commons> {
        &self.chunks.commons
    }

    /// Makes a chunk of `len` bytes that the pool may evict whenever it is not pinned. `fill` writes its contents into
    /// bytes that start as zeros and are aligned to 16. [`Chunk`] has an example.
    ///
    /// # Errors
    /// If there is no room and nothing more can be evicted. The error gives the bytes that are pinned, kept and free.
    /// Its figure for "the largest piece" is an estimate of the largest request that would fit. It is computed from the
    /// free bytes by a formula, since a pool is a budget and has no pieces to measure.
    pub fn recreatable(&self, len: usize, fill: impl FnOnce(&mut [u8])) -> Result<Chunk, Error> {
        let Chunks { commons, cache, made } = &*self.chunks;
        let cache = match cache.get() {
            Some(cache) => cache,
            None => {
                let opened = CacheBuilder::new(commons, "recreatable chunks").open_with(false)?;
                cache.get_or_init(|| opened)
            }
        };
        let chunk = Chunk { cache: cache.clone(), id: made.fetch_add(1, Relaxed), len };
        chunk.pin_or_recreate(fill)?;
        Ok(chunk)
    }

    /// Evicts every cache entry and recreatable chunk that is neither pinned nor kept.
    #[doc(alias = "FLUSH SHARED_POOL")]
    pub fn flush(&self) {
        self.commons().flush();
    }
}

impl Deref for SharedPool {
    type Target = Pool;
    fn deref(&self) -> &Pool {
        &self.pool
    }
}

impl fmt::Debug for SharedPool {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.pool.fmt(out)
    }
}

/// Bytes in the shared pool that can be made again, and so may be evicted while they are not pinned.
/// Dropping the chunk frees them.
///
/// ```
/// let pool = granule::instance().shared_pool();
/// let plan = pool.recreatable(4, |bytes| bytes.copy_from_slice(b"plan"))?;
///
/// let pinned = plan.pin_or_recreate(|bytes| bytes.copy_from_slice(b"plan"))?;
/// pool.flush();
/// assert_eq!(&*pinned, b"plan");
/// assert!(plan.pin().is_some());
/// # Ok::<(), granule::Error>(())
/// ```
#[doc(alias = "recreatable chunk")]
pub struct Chunk {
    cache: Cache<u64, Block>,
    id: u64,
    len: usize,
}

static_assertions::assert_impl_all!(Chunk: Send, Sync);

impl Chunk {
    fn bytes<'a>(&self, block: Pinned<'a, Block>) -> Pinned<'a, [u8]> {
        // SAFETY: the block owns its bytes, which are not written after it is cached.
        block.map(|block| unsafe { block.bytes(self.len).as_ref() })
    }

    /// Pins the bytes, so that they are not evicted while you read them. Returns `None` if they have been evicted.
    ///
    /// ```
    /// let pool = granule::instance().shared_pool();
    /// let plan = pool.recreatable(4, |bytes| bytes.copy_from_slice(b"plan"))?;
    /// assert_eq!(*plan.pin().unwrap(), *b"plan");
    /// pool.flush();
    /// assert!(plan.pin().is_none());
    /// # Ok::<(), granule::Error>(())
    /// ```
    #[inline]
    pub fn pin(&self) -> Option<Pinned<'_, [u8]>> {
        self.cache.get(&self.id).map(|block| self.bytes(block))
    }

    /// Pins the bytes. If they have been evicted, it first calls `fill` to write them again. When several threads find
    /// them evicted, one fills them and the others wait.
    ///
    /// ```
    /// let pool = granule::instance().shared_pool();
    /// let plan = pool.recreatable(4, |bytes| bytes.copy_from_slice(b"plan"))?;
    /// pool.flush();
    /// let bytes = plan.pin_or_recreate(|bytes| bytes.copy_from_slice(b"plan"))?;
    /// assert_eq!(*bytes, *b"plan");
    /// # Ok::<(), granule::Error>(())
    /// ```
    ///
    /// # Errors
    /// As for [`SharedPool::recreatable`].
    pub fn pin_or_recreate(&self, fill: impl FnOnce(&mut [u8])) -> Result<Pinned<'_, [u8]>, Error> {
        let (charges, commons) = (self.cache.charges(), self.cache.commons());
        let allocate = |layout| match heap::outside(|| commons.fit(self.len, self.len, None)) {
            true => charges.owner.allocate(layout, true).map_err(heap::explain),
            false => Err(commons.exhausted(self.len)),
        };
        let mut made = false;
        let block = self.cache.get_or_load(&self.id, || {
            made = true;
            let block = Block::new(self.len, allocate)?;
            // SAFETY: the bytes are zeros that nobody else has yet.
            heap::outside(|| fill(unsafe { block.bytes(self.len).as_mut() }));
            Ok::<_, Error>(block)
        })?;
        // Another thread may have taken the room meanwhile.
        if made && !self.cache.contains_key(&self.id) {
            drop(block);
            return Err(commons.exhausted(self.len));
        }
        Ok(self.bytes(block))
    }

    /// Exempts the bytes from eviction until you call [`release`](Self::release). Returns false if they have been
    /// evicted already. To rule that out, hold a pin during the call.
    ///
    /// ```
    /// let pool = granule::instance().shared_pool();
    /// let plan = pool.recreatable(4, |bytes| bytes.copy_from_slice(b"plan"))?;
    /// let pinned = plan.pin_or_recreate(|bytes| bytes.copy_from_slice(b"plan"))?;
    /// assert!(plan.keep());
    /// drop(pinned);
    ///
    /// pool.flush();
    /// assert!(plan.pin().is_some());
    /// # Ok::<(), granule::Error>(())
    /// ```
    #[doc(alias = "DBMS_SHARED_POOL.KEEP")]
    pub fn keep(&self) -> bool {
        self.cache.keep(&self.id)
    }

    /// Undoes [`keep`](Self::keep).
    #[doc(alias = "UNKEEP")]
    pub fn release(&self) {
        self.cache.release(&self.id);
    }
}

impl Drop for Chunk {
    fn drop(&mut self) {
        self.cache.invalidate(&self.id);
    }
}

impl fmt::Debug for Chunk {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        out.debug_struct("Chunk").field("len", &self.len).field("evicted", &!self.cache.contains_key(&self.id)).finish()
    }
}
