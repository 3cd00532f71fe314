//! Opening and resizing a named pool.

use std::fmt;
use std::sync::Arc;

use super::Pool;
use super::kinds::PoolRoom;
use crate::budget::{Account, Kind, NO_LIMIT};
use crate::error::{Error, ErrorKind};
use crate::heap::Owner;
use crate::sga::cache::Commons;
use crate::sizing::{Bounds, Role};
use crate::units::Bytes;

/// The settings of a named [`Pool`], from [`Instance::pool`](crate::Instance::pool). Both sizes are rounded up to a
/// multiple of 4 MiB. A pool that is given neither size counts in the shared pool, and may use up to a tenth of it.
///
/// ```
/// use granule::MIB;
///
/// let queue = granule::instance().pool("queue").min_size(10 * MIB).max_size(64 * MIB).open()?;
/// assert_eq!(queue.size(), 12 * MIB);
/// # Ok::<(), granule::Error>(())
/// ```
#[must_use = "call `open`"]
pub struct PoolBuilder<'a> {
    sga: &'a Account,
    commons: &'a Arc<Commons>,
    name: &'a str,
    bounds: Bounds,
}

/// The limit that goes with a named pool's sizes, if they make sense.
fn limit_of(name: &str, Bounds { min, max }: Bounds) -> Result<usize, Error> {
    if min > max {
        let (min, max) = (Bytes(min), Bytes(max));
        let message = format_args!("the min_size of pool {name:?}, {min}, is above its max_size, {max}");
        return Err(Error::new(ErrorKind::InvalidInput, message));
    }
    Ok(Role::NamedPool.round(max))
}

impl<'a> PoolBuilder<'a> {
    pub(in crate::sga) fn new(sga: &'a Account, commons: &'a Arc<Commons>, name: &'a str) -> Self {
        Self { sga, commons, name, bounds: Bounds::ANY }
    }

    /// The bytes that are set aside for the pool even while it does not use them.
    pub fn min_size(mut self, bytes: usize) -> Self {
        self.bounds.min = bytes;
        self
    }

    /// The bytes past which the pool refuses.
    pub fn max_size(mut self, bytes: usize) -> Self {
        self.bounds.max = bytes;
        self
    }

    /// Opens the pool. If there is no free room for its minimum, caches shrink before this returns.
    ///
    /// # Errors
    /// If the minimum is above the maximum, or does not fit into the SGA's target or maximum.
    pub fn open(self) -> Result<Pool, Error> {
        let Self { sga, commons, name, bounds } = self;

        let pool = if bounds == Bounds::ANY {
            let owner = Owner::open(&commons.owner, Kind::Pool, name, NO_LIMIT)?;
            Pool::of(name, PoolRoom::Borrowed(commons.clone(), owner))
        } else {
            let owner = Owner::open(sga, Kind::Pool, name, limit_of(name, bounds)?)?;
            Pool::sized(owner, name, Role::NamedPool, bounds, &commons.sizes)?
        };
        pool.size();
        Ok(pool)
    }
}

impl Pool {
    /// Changes the minimum and the maximum of a named pool that was opened with a size. A pool that holds more than the
    /// new maximum loses nothing, but refuses requests until enough is freed.
    ///
    /// ```
    /// use granule::MIB;
    ///
    /// let pool = granule::instance().pool("scripts").max_size(4 * MIB).open()?;
    /// pool.resize(8 * MIB, 32 * MIB)?;
    /// assert_eq!((pool.size(), pool.limit()), (8 * MIB, Some(32 * MIB)));
    /// # Ok::<(), granule::Error>(())
    /// ```
    ///
    /// # Errors
    /// As for [`PoolBuilder::open`], or if this is another kind of pool.
    pub fn resize(&self, min_size: usize, max_size: usize) -> Result<(), Error> {
        let bounds = Bounds { min: min_size, max: max_size };
        let PoolRoom::Own(size, owner, Role::NamedPool) = &self.0.room else {
            let message = format_args!("the size of {:?} follows the instance's parameters; set those", self.name());
            return Err(Error::new(ErrorKind::InvalidState, message));
        };
        let limit = limit_of(self.name(), bounds)?;
        size.set_bounds(bounds)?;
        owner.set_limit(limit);
        Ok(())
    }
}

impl fmt::Debug for PoolBuilder<'_> {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        out.debug_struct("PoolBuilder").field("name", &self.name).finish_non_exhaustive()
    }
}
