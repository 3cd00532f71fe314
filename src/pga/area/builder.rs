//! Opening a work area, and its policy.

use std::fmt;
use std::sync::Arc;
use std::time::Duration;

use super::WorkArea;
use super::core::{AreaCore, LastLook};
use crate::budget::{Account, Kind, NO_LIMIT};
use crate::error::{Error, ErrorKind};
use crate::heap::{Owner, bookkeeping};
use crate::pga::Pga;
use crate::pga::grants::Grantee;
use crate::pga::policy::WorkAreaPolicy;
use crate::pga::spill::{Spiller, TempUsage};

/// The settings of a new [`WorkArea`], from [`Instance::work_area`](crate::Instance::work_area).
///
/// ```
/// let area = granule::instance().work_area("bitmap merge").limit(8 * granule::MIB).unspillable().open()?;
/// # Ok::<(), granule::Error>(())
/// ```
#[must_use = "call `open`"]
pub struct WorkAreaBuilder<'a> {
    pga: &'a Pga,
    name: &'a str,
    session: Option<(&'a Account, Arc<TempUsage>)>,
    policy: Option<WorkAreaPolicy>,
    limit: usize,
    spillable: bool,
    patience: Duration,
}

impl<'a> WorkAreaBuilder<'a> {
    pub(crate) fn new(pga: &'a Pga, name: &'a str) -> Self {
        let patience = Duration::from_secs(1);
        Self { pga, name, session: None, policy: None, limit: NO_LIMIT, spillable: true, patience }
    }

    /// Makes it a session's: it counts under that account and in `temp`, and `policy` is its default.
    pub(crate) fn within(self, session: &'a Account, policy: Option<WorkAreaPolicy>, temp: Arc<TempUsage>) -> Self {
        Self { session: Some((session, temp)), policy, ..self }
    }

    /// The most bytes that the area may hold, whatever its policy would grant.
    pub fn limit(self, bytes: usize) -> Self {
        Self { limit: bytes, ..self }
    }

    /// Sets the policy, in place of the session's or the instance's.
    pub fn policy(self, policy: WorkAreaPolicy) -> Self {
        Self { policy: Some(policy), ..self }
    }

    /// Marks the area as unable to spill. Other areas spill to make room for it, and an allocation that still cannot be
    /// granted fails.
    ///
    /// ```
    /// use granule::allocator_api2::vec::Vec as VecIn;
    /// use granule::{MIB, WorkAreaPolicy};
    ///
    /// let policy = WorkAreaPolicy::Manual { size: MIB, retained: 0 };
    /// let area = granule::instance().work_area("bitmap").policy(policy).unspillable().open()?;
    /// assert!(VecIn::<u8, _>::new_in(&area).try_reserve(2 * MIB).is_err());
    /// assert!(!area.should_spill());
    /// # Ok::<(), granule::Error>(())
    /// ```
    #[doc(alias = "BITMAP_MERGE_AREA_SIZE", alias = "CREATE_BITMAP_AREA_SIZE")]
    pub fn unspillable(self) -> Self {
        Self { spillable: false, ..self }
    }

    /// The longest that one request waits for other areas to spill. The default is one second.
    pub fn patience(self, patience: Duration) -> Self {
        Self { patience, ..self }
    }

    /// Opens the area. It is idle, and takes no share of the target until it asks for one.
    ///
    /// # Errors
    /// If the limit or a manual size is 0, a retained size is above the size, or the session is closed.
    pub fn open(self) -> Result<WorkArea, Error> {
        let Self { pga, name, session, policy, limit, spillable, patience } = self;
        let policy = policy.unwrap_or_else(|| *pga.policy.lock());
        policy.check()?;
        if limit == 0 {
            return Err(Error::new(ErrorKind::InvalidInput, "the limit of a work area cannot be 0; give it in bytes"));
        }
        let (fixed, retained) = match policy {
            WorkAreaPolicy::Automatic => (None, usize::MAX),
            WorkAreaPolicy::Manual { size, retained } => (Some(size), retained),
        };
        let (parent, usage) = session.map_or((&pga.account, None), |(session, usage)| (session, Some(usage)));
        if !parent.is_open() {
            return Err(Error::new(ErrorKind::InvalidState, "the session has been closed; open another"));
        }
        let owner = Owner::open(parent, Kind::WorkArea, name, limit)?;
        // Its first request for room looks at the limits.
        owner.allow(|_| (0, None));
        Ok(bookkeeping(|| {
            let grantee = Arc::new(Grantee::new(name, owner, fixed, Spiller::new(pga.temp.clone(), usage)));
            let (grants, parent) = (pga.grants.clone(), parent.tag());
            let core = AreaCore { grantee, grants, parent, retained, spillable, patience, last: LastLook::default() };
            core.grants.open(&core.grantee, core.appetite());
            WorkArea(Arc::new(core))
        }))
    }
}

impl fmt::Debug for WorkAreaBuilder<'_> {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        out.debug_struct("WorkAreaBuilder").field("name", &self.name).finish_non_exhaustive()
    }
}
