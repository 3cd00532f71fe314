//! Opening a session once there is room for it.

use std::fmt;
use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll, Waker};

use super::admission::{Applicant, Naming, Refused, Ticket, WakerSlot};
use super::session::{Session, SessionBuilder, SessionPlan};
use super::{Areas, blocking};
use crate::error::{Error, ErrorKind};
use crate::heap;

impl SessionBuilder<'_> {
    /// Waits until the instance has room for the session, and then opens it. The future works on any executor, and
    /// dropping it gives up its place in the queue.
    ///
    /// The session is expected to take what recent ones of its name took, or its limit if there were none. So give one
    /// name to each kind of work, and not to each user. Sessions of one name are admitted in the order in which they
    /// came, and cheap names pass while dear ones queue.
    ///
    /// An admitted session also gives way later. A future that it [tracks](Session::track) is paused if it is about
    /// to grow and there is no room. If the target is passed all the same, the largest admitted sessions are ended.
    ///
    /// ```
    /// # #[global_allocator] static ALLOC: granule::Granule = granule::Granule::new();
    /// # #[tokio::main] async fn main() -> Result<(), granule::Error> {
    /// let session = granule::instance().session("import").limit(8 * granule::MIB).admit().await?;
    /// let rows = session.track(async { vec![0u8; 1000] }).await?;
    /// # Ok(()) }
    /// ```
    ///
    /// # Errors
    /// [`ErrorKind::Overloaded`] if the session is *shed*: it has waited for the parameter `admission_timeout`, or the
    /// queue already has `admission_queue` waiters. Otherwise as for [`open`](Self::open).
    pub fn admit(self) -> Admission {
        let name = heap::bookkeeping(|| Arc::from(self.name));
        Admission(Step::New(self.areas.clone(), name, self.plan))
    }

    /// [`admit`](Self::admit) for a thread, which sleeps meanwhile.
    ///
    /// ```
    /// let session = granule::instance().session("import").limit(8 * granule::MIB).admit_blocking()?;
    /// let rows = session.enter(|| vec![0u8; 1000]);
    /// # Ok::<(), granule::Error>(())
    /// ```
    ///
    /// # Errors
    /// As for `admit`.
    pub fn admit_blocking(self) -> Result<Session, Error> {
        let mut waiter = Entrant::enter(self.areas.clone(), self.name, Naming::Program, self.plan, true)?;
        waiter.open_if_due().unwrap_or_else(|| blocking::wait(|waker| waiter.poll(waker)))
    }
}

/// A session that has asked to be admitted. Dropping it gives up its place.
pub(crate) struct Entrant {
    areas: Arc<Areas>,
    /// `None` once it has passed to the session.
    ticket: Option<Arc<Ticket>>,
    name: Arc<str>,
    plan: SessionPlan,
    outcome: Option<Result<(), Refused>>,
    slot: WakerSlot,
}

impl Entrant {
    /// A session whose name is one too many for the gate is called `other`, unless it `keeps_name`.
    pub(crate) fn enter(
        areas: Arc<Areas>,
        name: &str,
        naming: Naming,
        plan: SessionPlan,
        keeps_name: bool,
    ) -> Result<Self, Error> {
        plan.check()?;
        let parent = Session::current().filter(|parent| Arc::ptr_eq(&parent.0.areas, &areas));
        let parent = parent.as_ref().and_then(|parent| parent.0.ticket.as_deref());
        let (ticket, route, outcome) = areas.porch.gate().enter(Applicant { name, naming, limit: plan.limit, parent });
        let name = if keeps_name && *route != *name { heap::bookkeeping(|| name.into()) } else { route };
        Ok(Self { areas, ticket: Some(ticket), name, plan, outcome, slot: None })
    }

    /// The result, if the gate had decided when it was last asked.
    pub(crate) fn open_if_due(&mut self) -> Option<Result<Session, Error>> {
        let (outcome, ticket) = (self.outcome?, self.ticket.as_ref()?);
        ticket.unregister(&mut self.slot);
        let name = Some(self.name.clone()).filter(|name| !name.is_empty());
        let opened = outcome.map_err(|why| shed(&self.name, why));
        Some(opened.and_then(|()| self.plan.open(&self.areas, name, &mut self.ticket)))
    }

    pub(crate) fn poll(&mut self, waker: &Waker) -> Poll<Result<Session, Error>> {
        let ticket = self.ticket.as_ref().expect("an admission is not polled after its end");
        if self.outcome.is_none() {
            ticket.register(&mut self.slot, waker);
            self.outcome = self.areas.porch.gate().outcome(ticket);
        }
        self.open_if_due().map_or(Poll::Pending, Poll::Ready)
    }
}

impl Drop for Entrant {
    fn drop(&mut self) {
        if let Some(ticket) = &self.ticket {
            ticket.unregister(&mut self.slot);
            self.areas.porch.gate().leave(ticket, None);
        }
    }
}

#[cold]
fn shed(name: &str, why: Refused) -> Error {
    let error = |cause: fmt::Arguments<'_>| {
        heap::error(ErrorKind::Overloaded, format_args!("session {name:?} was not admitted: {cause}; try again later"))
    };
    match why {
        Refused::Deadline(timeout) => error(format_args!("there was no room for it within {timeout:?}")),
        Refused::QueueFull(most) => error(format_args!("there is no room, and the queue has its {most} waiters")),
    }
}

/// The future of [`SessionBuilder::admit`], which has an example. It joins the queue when it is first polled.
#[must_use = "futures do nothing unless they are polled"]
pub struct Admission(Step);

enum Step {
    New(Arc<Areas>, Arc<str>, SessionPlan),
    Waiting(Entrant),
    Done,
}

static_assertions::assert_impl_all!(Admission: Send, Sync, Unpin);

impl Future for Admission {
    type Output = Result<Session, Error>;

    fn poll(mut self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<Self::Output> {
        let mut waiter = match std::mem::replace(&mut self.0, Step::Done) {
            Step::New(areas, name, plan) => Entrant::enter(areas, &name, Naming::Program, plan, true)?,
            Step::Waiting(waiter) => waiter,
            Step::Done => panic!("an admission is not polled after its end"),
        };
        let polled = waiter.poll(context.waker());
        if polled.is_pending() {
            self.0 = Step::Waiting(waiter);
        }
        polled
    }
}

impl fmt::Debug for Admission {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        out.debug_struct("Admission").finish_non_exhaustive()
    }
}
