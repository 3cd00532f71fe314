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

/// A part of the SGA that is an [`Allocator`](allocator_api2::alloc::Allocator): the
/// [large pool](crate::Instance::large_pool), or a [named pool](crate::Instance::pool) for a subsystem.
/// Nothing in it is evicted. It grows when it has to, and caches give way for that.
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
/// A clone is another handle. The pool gives its room back with the last one.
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
    pub fn enter<R>(&self, work: impl FnOnce() -> R) -> R {
        let result = self.0.owner().enter(work);
        self.0.fit(0);
        result
    }

    /// Whether the pool is within its maximum, after growing if it has to.
    ///
    /// # Errors
    /// While plain allocations hold it above that.
    pub fn check(&self) -> Result<(), Error> {
        let (fits, size) = (self.0.fit(0), self.size());
        let limit = self.limit().unwrap_or(size);
        match fits && self.used() <= self.limit().unwrap_or(NO_LIMIT) {
            true => Ok(()),
            false => Err(self.0.explain(Refusal { requested: 0, limit, by: self.account().tag() })),
        }
    }

    /// Why the pool last returned `AllocError`, if it has. The figures are those of now.
    pub fn last_refusal(&self) -> Option<Error> {
        self.account().refusal().map(|refusal| self.0.explain(refusal))
    }

    /// Allocates `len` zeros that are never freed while the pool is open, aligned to 16. The pools
    /// of [`instance()`](crate::instance()) give `&'static mut`.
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
