//! A future that is charged to a session on whichever thread polls it.

use std::fmt;
use std::pin::Pin;
use std::task::{Context, Poll};

use super::Session;
use crate::error::Error;

pin_project_lite::pin_project! {
    /// The future of [`Session::track`], which has an example.
    #[must_use = "futures do nothing unless they are polled"]
    pub struct Tracked<F> {
        #[pin]
        future: Option<F>,
        session: Session,
    }
}

impl Session {
    /// Runs each poll of `future` inside the session, and [checks](Self::check) the session before
    /// and after. If that fails, the future is dropped and the error is the result.
    ///
    /// A future that never yields cannot be stopped, and one that sleeps stops when it next wakes.
    /// Tasks that it spawns are not tracked unless they are wrapped too.
    ///
    /// ```
    /// # #[global_allocator] static ALLOC: granule::Granule = granule::Granule::new();
    /// # #[tokio::main] async fn main() -> Result<(), granule::Error> {
    /// let session = granule::instance().session("request").limit(granule::MIB).open()?;
    /// assert!(session.track(async { vec![0u8; 1000] }).await.is_ok());
    /// assert!(session.track(async { vec![0u8; 8 << 20] }).await.is_err());
    /// # Ok(()) }
    /// ```
    pub fn track<F: IntoFuture>(&self, future: F) -> Tracked<F::IntoFuture> {
        Tracked { future: Some(self.enter(|| future.into_future())), session: self.clone() }
    }
}

impl<F: Future> Future for Tracked<F> {
    type Output = Result<F::Output, Error>;

    fn poll(self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<Self::Output> {
        let this = self.project();
        let (mut slot, session) = (this.future, &*this.session);
        let future = slot.as_mut().as_pin_mut().expect("a tracked future is not polled after its end");
        let polled = session.check().map(|()| session.enter(|| future.poll(context)));
        let result = match polled.and_then(|polled| session.check().map(|()| polled)) {
            Ok(Poll::Pending) => return Poll::Pending,
            Ok(Poll::Ready(output)) => Ok(output),
            Err(error) => Err(error),
        };
        session.enter(|| slot.set(None));
        Poll::Ready(result)
    }
}

impl<F> fmt::Debug for Tracked<F> {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        out.debug_struct("Tracked").field("session", &self.session).finish_non_exhaustive()
    }
}
