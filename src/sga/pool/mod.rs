//! Pools: the shared pool, the large pool and named pools.

mod builder;
mod kinds;
mod shared;

use std::fmt;
use std::sync::Arc;

pub use builder::PoolBuilder;
pub use shared::{Chunk, SharedPool};

use self::kinds::{Block, PoolCore, PoolRoom};
use super::pool_stats::PoolStats;
use crate::budget::{Account, Kind, NO_LIMIT, Refusal};
use crate::error::Error;
use crate::heap::{self, Owner, bookkeeping};
use crate::sizing::{Bounds, Role, Sizes};
use crate::sync::Lock;

pub(super) const LARGE_POOL: &str = "large pool";

/// A part of the SGA that is an [`Allocator`](allocator_api2::alloc::Allocator): the [large
/// pool](crate::Instance::large_pool), or a [named pool](crate::Instance::pool) for a subsystem. Nothing in a pool is
/// evicted. The pool grows when it has to, and caches shrink to make room for it.
///
/// ```
/// # #[global_allocator] static ALLOC: granule::Granule = granule::Granule::new();
/// # fn main() -> Result<(), granule::Error> {
/// use granule::MIB;
/// use granule::allocator_api2::vec::Vec as VecIn;
///
/// let scripts = granule::instance().pool("scripts").max_size(10 * MIB).open()?;
/// assert_eq!(scripts.limit(), Some(12 * MIB));
///
/// let mut stack = VecIn::<u8, _>::new_in(scripts.clone());
/// assert!(stack.try_reserve(13 * MIB).is_err());
///
/// let source = scripts.enter(|| "x".repeat(1000));
/// assert!(scripts.used() >= source.len() && scripts.check().is_ok());
/// # Ok(()) }
/// ```
///
/// A clone is another handle. When the last one is dropped, the pool's room goes back to the instance.
#[derive(Clone)]
#[doc(alias = "large pool", alias = "Java pool", alias = "Streams pool")]
pub struct Pool(Arc<PoolCore>);

static_assertions::assert_impl_all!(Pool: Send, Sync);

// A panic leaves a pool's counts right.
impl std::panic::UnwindSafe for Pool {}
impl std::panic::RefUnwindSafe for Pool {}

heap::allocator!([] Pool, |this| &*this.0);

impl Pool {
    fn of(name: &str, room: PoolRoom) -> Self {
        bookkeeping(|| Self(Arc::new(PoolCore { name: name.into(), permanent: Lock::new(Vec::new()), room })))
    }

    /// Opens a pool that is a component of the SGA.
    fn sized(owner: Owner, name: &str, role: Role, bounds: Bounds, sizes: &Arc<Sizes>) -> Result<Self, Error> {
        let size = sizes.add(name, role, &owner, None, bounds)?;
        Ok(Self::of(name, PoolRoom::Own(size, owner, role)))
    }

    pub(super) fn large(sga: &Account, sizes: &Arc<Sizes>) -> Result<Self, Error> {
        let name = LARGE_POOL;
        let owner = Owner::open(sga, Kind::Pool, name, NO_LIMIT)?;
        Self::sized(owner, name, Role::LargePool, Bounds::ANY, sizes)
    }

    pub(crate) fn account(&self) -> &Account {
        self.0.owner()
    }

    /// The name that it has in reports and errors.
    pub fn name(&self) -> &str {
        &self.0.name
    }

    /// Runs `work` with this thread's plain allocations charged to the pool, as
    /// [`Session::enter`](crate::Session::enter) does. They cannot be refused, so passing the maximum
    /// makes [`check`](Self::check) fail.
    ///
    /// ```
    /// # #[global_allocator] static ALLOC: granule::Granule = granule::Granule::new();
    /// # fn main() -> Result<(), granule::Error> {
    /// use granule::MIB;
    ///
    /// let pool = granule::instance().pool("scripts").max_size(4 * MIB).open()?;
    /// let source = pool.enter(|| "x".repeat(5 * MIB));
    /// assert!(pool.check().is_err());
    /// drop(source);
    /// assert!(pool.check().is_ok());
    /// # Ok(()) }
    /// ```
    pub fn enter<R>(&self, work: impl FnOnce() -> R) -> R {
        let result = self.0.owner().enter(work);
        // A pool that has reached its maximum cannot grow, so finding that out must not cost anything.
        if !matches!(&self.0.room, PoolRoom::Own(size, owner, _) if size.get() >= owner.limit()) {
            self.0.fit(0);
        }
        result
    }

    /// Checks that the pool is within its maximum. If the pool holds more than its present size, it first tries to
    /// grow. [`enter`](Self::enter) has an example.
    ///
    /// # Errors
    /// For as long as plain allocations keep the pool above its maximum, or above the size that it can get.
    pub fn check(&self) -> Result<(), Error> {
        let (fits, size) = (self.0.fit(0), self.size());
        let limit = self.limit().unwrap_or(size);
        match fits && self.used() <= self.limit().unwrap_or(NO_LIMIT) {
            true => Ok(()),
            false => Err(self.0.explain(Refusal { requested: 0, limit, by: self.account().tag() })),
        }
    }

    /// Why the pool last returned `AllocError`, if it ever has. The error quotes the pool's figures as they are now,
    /// and not as they were at the refusal.
    ///
    /// ```
    /// use granule::MIB;
    /// use granule::allocator_api2::vec::Vec as VecIn;
    ///
    /// let pool = granule::instance().pool("scripts").max_size(4 * MIB).open()?;
    /// assert!(VecIn::<u8, _>::new_in(&pool).try_reserve(5 * MIB).is_err());
    /// assert_eq!(pool.last_refusal().unwrap().kind(), granule::ErrorKind::LimitExceeded);
    /// # Ok::<(), granule::Error>(())
    /// ```
    pub fn last_refusal(&self) -> Option<Error> {
        self.account().refusal().map(|refusal| self.0.explain(refusal))
    }

    /// Allocates `len` zero bytes, aligned to 16, that are not freed until the pool closes. The shared pool and the
    /// large pool of [`instance()`](crate::instance()) never close, so they return `&'static mut`.
    ///
    /// ```
    /// let table: &'static mut [u8] = granule::instance().shared_pool().permanent(256)?;
    /// table[usize::from(b' ')] = 1;
    /// # Ok::<(), granule::Error>(())
    /// ```
    ///
    /// # Errors
    /// If there is no room.
    #[allow(clippy::mut_from_ref, reason = "each call returns new memory")]
    pub fn permanent(&self, len: usize) -> Result<&mut [u8], Error> {
        let block = Block::new(len, |layout| self.0.allocate(layout, true).map_err(|refusal| self.0.explain(refusal)))?;
        let mut bytes = block.bytes(len);
        bookkeeping(|| self.0.permanent.lock().push(block));
        // SAFETY: the bytes are zeros that nobody else has, and are freed only with the last handle.
        Ok(unsafe { bytes.as_mut() })
    }

    /// The bytes that the pool holds. For the shared pool that includes the caches, the shared
    /// sessions and the pools that borrow from it.
    pub fn used(&self) -> usize {
        self.0.used()
    }

    /// The most that the pool has been charged.
    pub fn peak(&self) -> usize {
        self.account().peak()
    }

    /// The bytes that are set aside for it now. A tuned pool's size follows its use.
    pub fn size(&self) -> usize {
        self.0.size()
    }

    /// A named pool's maximum: its own, or a tenth of the shared pool if it borrows.
    pub fn limit(&self) -> Option<usize> {
        self.0.size();
        Some(self.account().limit()).filter(|&limit| limit != NO_LIMIT)
    }

    /// The pool's figures. For the shared pool this walks every cache entry.
    pub fn stats(&self) -> PoolStats {
        self.0.stats()
    }
}

impl fmt::Debug for Pool {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        out.debug_struct("Pool")
            .field("name", &self.name())
            .field("used", &self.used())
            .field("size", &self.size())
            .finish()
    }
}
