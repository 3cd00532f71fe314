//! The way of one task through a session: each poll is checked, and waits for room if the session was admitted.

use std::task::{Poll, Waker};

use super::Session;
use super::admission::WakerSlot;
use crate::error::Error;

/// One task's handle of a session.
pub(crate) struct Pace {
    pub(crate) session: Session,
    slot: WakerSlot,
    /// Whether the gate has given leave for the present poll, and wants to hear of its end.
    has_leave: bool,
}

impl Pace {
    pub(crate) fn new(session: Session) -> Self {
        Self { session, slot: None, has_leave: false }
    }

    #[inline]
    pub(crate) fn is_alarmed(&self) -> bool {
        self.session.0.owner.is_alarmed()
    }

    /// Comes before a poll. It is pending while the session is paused, and fails if that may not go on.
    #[inline]
    fn begin(&mut self, waker: &Waker) -> Poll<Result<(), Error>> {
        let core = &*self.session.0;
        if let Some(ticket) =
            core.ticket.as_ref().filter(|ticket| ticket.lacks_room(|| core.areas.porch.gate().is_overrun()))
        {
            ticket.register(&mut self.slot, waker);
            self.session.check()?;
            self.has_leave = core.areas.porch.gate().may_poll(ticket);
            if !self.has_leave {
                return Poll::Pending;
            }
        }
        Poll::Ready(self.session.check())
    }

    /// Comes after a poll. With a `waker`, the task is woken if the session is ended while it sleeps. The caller must
    /// check the session afterwards (ADMIT-2).
    #[inline]
    fn end(&mut self, waker: Option<&Waker>) {
        let Some(ticket) = &self.session.0.ticket else { return };
        match waker {
            Some(waker) => ticket.register(&mut self.slot, waker),
            None => ticket.unregister(&mut self.slot),
        }
        if std::mem::take(&mut self.has_leave)
            || ticket.has_changed_to(self.session.0.owner.in_use() + ticket.loading())
        {
            self.session.0.areas.porch.gate().note_polled(ticket);
        }
        // Its other tasks should stop too.
        if self.is_alarmed() {
            ticket.wake();
        }
    }

    /// Runs one poll inside the session. A poll that is ready is not checked afterwards.
    #[inline]
    pub(crate) fn poll<T>(&mut self, waker: &Waker, poll: impl FnOnce() -> Poll<T>) -> Poll<Result<T, Error>> {
        std::task::ready!(self.begin(waker))?;
        self.poll_at_once(waker, poll)
    }

    /// [`Pace::poll`], with no pause or check before the poll.
    #[inline]
    pub(crate) fn poll_at_once<T>(&mut self, waker: &Waker, poll: impl FnOnce() -> Poll<T>) -> Poll<Result<T, Error>> {
        let polled = self.session.enter(poll);
        self.end(polled.is_pending().then_some(waker));
        match polled {
            Poll::Ready(output) => Poll::Ready(Ok(output)),
            Poll::Pending => self.session.check().map_or_else(|error| Poll::Ready(Err(error)), |()| Poll::Pending),
        }
    }

    /// Runs a closure as if it were one poll. It is never paused: a thread that slept here could be one that the older
    /// sessions need.
    pub(crate) fn run<T>(&mut self, work: impl FnOnce() -> T) -> T {
        let result = self.session.enter(work);
        self.end(None);
        result
    }
}

impl Drop for Pace {
    #[inline]
    fn drop(&mut self) {
        self.session.0.ticket.iter().for_each(|ticket| ticket.unregister(&mut self.slot));
    }
}
