//! The session's handle: opening, measuring, limiting and closing.

use std::fmt;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use super::Areas;
use super::admission::Ticket;
use super::parts::{AreaDefaults, Cursors, Location, SessionCore, SessionState, Values};
use crate::budget::{Kind, NO_LIMIT, Refusal};
use crate::error::{Error, ErrorKind, FirstPanic};
use crate::heap::{self, Owner, explain};
use crate::pga::WorkAreaPolicy;
use crate::sync::Lock;

/// The memory of one user, request or task. It is measured and limited as one, on whichever threads it runs.
///
/// A session is an [`Allocator`](allocator_api2::alloc::Allocator), and as such it refuses a request that would pass
/// its limit. Inside [`enter`](Self::enter) and [`track`](Self::track) it also counts every plain `Box`, `Vec` and
/// `String`. Refusing one of those would abort the program, so they succeed past the limit, and [`check`](Self::check)
/// fails from then on.
///
/// ```
/// # #[global_allocator] static ALLOC: granule::Granule = granule::Granule::new();
/// # fn main() -> Result<(), granule::Error> {
/// use granule::MIB;
///
/// let session = granule::instance().session("alice").limit(MIB).open()?;
/// let reply = session.enter(|| "x".repeat(1000));
/// assert!(session.used() >= reply.len() && session.check().is_ok());
///
/// let _oversized = session.enter(|| vec![0u8; 2 * MIB]);
/// assert!(session.check().is_err());
/// # Ok(()) }
/// ```
///
/// A clone is another handle. The session closes with its last handle, or on [`close`](Self::close).
#[derive(Clone)]
#[doc(alias = "UGA")]
pub struct Session(pub(super) Arc<SessionCore>);

static_assertions::assert_impl_all!(Session: Send, Sync);

// A panic leaves a session's counts right, and its state is only ever handed out by `Arc`.
impl std::panic::UnwindSafe for Session {}
impl std::panic::RefUnwindSafe for Session {}

heap::allocator!([] Session, |this| &this.0.owner);

/// The settings of a new [`Session`], from [`Instance::session`](crate::Instance::session).
///
/// ```
/// let session = granule::instance().session("alice").limit(8 * granule::MIB).open()?;
/// # Ok::<(), granule::Error>(())
/// ```
#[must_use = "call `open` or `admit`"]
pub struct SessionBuilder<'a> {
    pub(super) areas: &'a Arc<Areas>,
    pub(super) name: &'a str,
    pub(crate) plan: SessionPlan,
}

/// What a builder has been told.
#[derive(Clone, Copy)]
pub(crate) struct SessionPlan {
    pub(super) limit: usize,
    cursors: Cursors,
    policy: Option<WorkAreaPolicy>,
}

impl SessionPlan {
    pub(super) fn check(self) -> Result<(), Error> {
        self.policy.map_or(Ok(()), WorkAreaPolicy::check)
    }

    /// Opens the session, and moves `ticket` into it.
    #[inline]
    pub(super) fn open(
        self,
        areas: &Arc<Areas>,
        name: Option<Arc<str>>,
        ticket: &mut Option<Arc<Ticket>>,
    ) -> Result<Session, Error> {
        let (parent, pool) = areas.sga.session_pool();
        let owner = Owner::open_named(parent, Kind::Session, name, self.limit)?;
        ticket.iter().for_each(|ticket| ticket.account.set(owner.tag()));
        let (location, work) = (Location::Shared { pool }, AreaDefaults { policy: self.policy, temp: None });
        let inner = Lock::new(SessionState { location, values: Values::default(), cursors: self.cursors, work });
        let core = SessionCore { inner, owner, areas: areas.clone(), ticket: ticket.take(), overflowed: 0.into() };
        Ok(Session(heap::bookkeeping(|| Arc::new(core))))
    }
}

impl<'a> SessionBuilder<'a> {
    pub(crate) fn new(areas: &'a Arc<Areas>, name: &'a str) -> Self {
        let cursors = Cursors::new(areas.open_cursors.load(Relaxed));
        Self { areas, name, plan: SessionPlan { limit: NO_LIMIT, cursors, policy: None } }
    }

    /// The most bytes that the session may hold. By default there is no limit.
    pub fn limit(mut self, bytes: usize) -> Self {
        self.plan.limit = bytes;
        self
    }

    /// The most [cursors](Session::cursor) that may be open at once. The default is the parameter `open_cursors`, which
    /// is 50 unless you set it.
    ///
    /// ```
    /// let session = granule::instance().session("alice").max_cursors(1).open()?;
    /// let _first = session.cursor(|| "select 1")?;
    /// assert!(session.cursor(|| "select 2").is_err());
    /// # Ok::<(), granule::Error>(())
    /// ```
    #[doc(alias = "OPEN_CURSORS")]
    pub fn max_cursors(mut self, count: usize) -> Self {
        self.plan.cursors.most = count;
        self
    }

    /// The policy of the session's [work areas](Session::work_area), in place of the instance's.
    pub fn work_area_policy(mut self, policy: WorkAreaPolicy) -> Self {
        self.plan.policy = Some(policy);
        self
    }

    /// Opens the session at once, whether or not there is room. It starts as a shared session, which counts in the SGA
    /// and is tied to no thread.
    ///
    /// # Errors
    /// If the work-area policy is invalid, or the system refuses the memory for the account.
    pub fn open(self) -> Result<Session, Error> {
        self.plan.check()?;
        let name = (!self.name.is_empty()).then(|| heap::bookkeeping(|| self.name.into()));
        self.plan.open(self.areas, name, &mut None)
    }
}

impl fmt::Debug for SessionBuilder<'_> {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        out.debug_struct("SessionBuilder").field("name", &self.name).finish_non_exhaustive()
    }
}

impl Session {
    /// Runs `work` with this thread's plain allocations charged to the session, those of other
    /// crates included. Calls nest, and several threads may be inside at once.
    ///
    /// Plain allocations are counted only if [`Granule::is_global`](crate::Granule::is_global).
    ///
    /// ```
    /// # #[global_allocator] static ALLOC: granule::Granule = granule::Granule::new();
    /// # fn main() -> Result<(), granule::Error> {
    /// let session = granule::instance().session("alice").open()?;
    /// let reply = session.enter(|| "x".repeat(100_000));
    /// assert!(session.used() >= 100_000);
    ///
    /// // The block is credited to its session, wherever it is freed.
    /// drop(reply);
    /// assert!(session.used() < 100_000);
    /// # Ok(()) }
    /// ```
    #[inline]
    pub fn enter<R>(&self, work: impl FnOnce() -> R) -> R {
        heap::work_for(self, || self.0.owner.enter(work))
    }

    /// Checks whether the session may go on. It costs two loads, so a long loop can call it often.
    ///
    /// ```
    /// # #[global_allocator] static ALLOC: granule::Granule = granule::Granule::new();
    /// # fn main() -> Result<(), granule::Error> {
    /// use granule::MIB;
    ///
    /// let session = granule::instance().session("alice").limit(MIB).open()?;
    /// let mut rows = Vec::new();
    /// while session.check().is_ok() {
    ///     session.enter(|| rows.push(vec![0u8; 1000]));
    /// }
    /// assert!(rows.len() < 1100);
    /// # Ok(()) }
    /// ```
    ///
    /// # Errors
    /// If plain allocations have taken the session past its limit, or if it was told to end because it was the largest
    /// session under a wider limit or, if it was [admitted](SessionBuilder::admit), under a target. Both errors last
    /// until the next [`set_limit`](Self::set_limit). It also fails once
    /// the session is closed.
    #[inline]
    pub fn check(&self) -> Result<(), Error> {
        self.ensure_open()?;
        self.0.owner.alarm().map_or(Ok(()), |alarm| Err(self.explain(alarm)))
    }

    #[cold]
    fn explain(&self, refusal: Refusal) -> Error {
        let is_ended = self.0.ticket.as_ref().is_some_and(|ticket| ticket.is_ended.load(Relaxed));
        if !is_ended || refusal.by == self.0.owner.tag() {
            return explain(refusal);
        }
        let name = heap::bookkeeping(|| self.name());
        let cause = "it was among the largest when memory was short; try again later";
        heap::error(ErrorKind::Overloaded, format_args!("session {name:?} was ended: {cause}"))
    }

    /// The name that the session was given.
    pub fn name(&self) -> String {
        self.0.owner.name().as_deref().unwrap_or("").to_owned()
    }

    #[inline]
    pub(super) fn ensure_open(&self) -> Result<(), Error> {
        if self.0.owner.is_open() { Ok(()) } else { Err(explain(Refusal::closed(self.0.owner.tag()))) }
    }

    /// Why the session last returned `AllocError` or failed [`check`](Self::check), if it has.
    ///
    /// ```
    /// use granule::MIB;
    /// use granule::allocator_api2::vec::Vec as VecIn;
    ///
    /// let session = granule::instance().session("alice").limit(MIB).open()?;
    /// assert!(VecIn::<u8, _>::new_in(&session).try_reserve(2 * MIB).is_err());
    /// assert_eq!(session.last_refusal().unwrap().shortage().unwrap().limit, MIB);
    /// # Ok::<(), granule::Error>(())
    /// ```
    pub fn last_refusal(&self) -> Option<Error> {
        self.0.owner.refusal().map(|refusal| self.explain(refusal))
    }

    /// The bytes that the session holds: its live blocks, each rounded up to its size class. Each other thread that is
    /// inside the session, or that it is dedicated to, may add up to 32 KiB that it has charged in advance. A closed
    /// session holds nothing but its open work areas.
    pub fn used(&self) -> usize {
        self.0.owner.used()
    }

    /// The most that the session has been charged.
    pub fn peak(&self) -> usize {
        self.0.owner.peak()
    }

    /// The most bytes that the session may hold, if there is a limit.
    pub fn limit(&self) -> Option<usize> {
        Some(self.0.owner.limit()).filter(|&limit| limit != NO_LIMIT)
    }

    /// Changes the limit. If the session holds more than the new limit, [`check`](Self::check) fails from now on.
    /// Otherwise `check` succeeds, even if it failed before. Memory that the session's work areas can spill does not
    /// count here: they are told to spill it.
    ///
    /// ```
    /// use granule::MIB;
    ///
    /// let session = granule::instance().session("alice").limit(MIB).open()?;
    /// let _rows = granule::allocator_api2::vec![in &session; 0u8; MIB / 2];
    /// session.set_limit(MIB / 4);
    /// assert!(session.check().is_err());
    /// session.set_limit(MIB);
    /// assert!(session.check().is_ok());
    /// # Ok::<(), granule::Error>(())
    /// ```
    pub fn set_limit(&self, bytes: usize) {
        if let Some(ticket) = &self.0.ticket {
            ticket.limit.store(bytes, Relaxed);
        }
        self.0.owner.settle();
        self.0.owner.set_limit(bytes);
    }

    /// Removes the limit.
    pub fn remove_limit(&self) {
        self.set_limit(NO_LIMIT);
    }

    /// Closes the session for all of its handles, and drops its [`state`](Self::state).
    ///
    /// Whatever is still allocated stays valid, and counts in the instance until it is freed. The
    /// handle refuses new blocks, and a tracked future fails at its next poll. A work area that is still open goes on
    /// working.
    ///
    /// ```
    /// let session = granule::instance().session("alice").open()?;
    /// let reply = granule::allocator_api2::vec![in session.clone(); 7u8; 1000];
    /// session.close();
    /// assert!(session.check().is_err());
    /// assert_eq!((session.used(), reply[0]), (0, 7));
    /// # Ok::<(), granule::Error>(())
    /// ```
    pub fn close(&self) {
        let mut inner = self.0.inner.lock();
        let (was_open, left) = (self.0.owner.is_open(), self.0.owner.in_use());
        self.0.owner.close();
        let (values, mut panic) = (std::mem::take(&mut inner.values), FirstPanic::default());
        drop(inner);
        panic.run(|| drop(values));
        if was_open {
            self.0.report_close(left);
            self.0.ticket.iter().for_each(|ticket| ticket.wake());
        }
        panic.finish();
    }
}

/// What the HTTP layer needs.
#[cfg(feature = "http")]
impl Session {
    /// The ticket of an admitted session.
    pub(crate) fn ticket(&self) -> Option<&Ticket> {
        self.0.ticket.as_deref()
    }

    pub(crate) fn is(&self, other: &Self) -> bool {
        Arc::ptr_eq(&self.0, &other.0)
    }

    /// Whether its alarm was raised by its own limit.
    pub(crate) fn is_over_limit(&self) -> bool {
        self.0.owner.alarm().is_some_and(|alarm| alarm.by == self.0.owner.tag())
    }
}

impl fmt::Debug for Session {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        let mut out = out.debug_struct("Session");
        out.field("used", &self.used()).field("limit", &self.limit()).field("location", &self.location()).finish()
    }
}
