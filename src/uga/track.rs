//! A future that is charged to a session on whichever thread polls it.

use std::fmt;
use std::pin::Pin;
use std::task::{Context, Poll};

use super::Session;
use super::pace::Pace;
use crate::error::Error;

pin_project_lite::pin_project! {
    /// The future of [`Session::track`], which has an example.
    #[must_use = "futures do nothing unless they are polled"]
    pub struct Tracked<F> {
        #[pin]
        future: Option<F>,
        pace: Pace,
    }
}

impl Session {
    /// Runs each poll of `future` inside the session, and [checks](Self::check) the session before
    /// and after. If that fails, the future is dropped and the error is the result.
    ///
    /// A future that never yields cannot be stopped. One that sleeps stops when it next wakes, and it is woken for that
    /// if the session was [admitted](crate::SessionBuilder::admit). Tasks that it spawns are in the session only if they
    /// are wrapped in [`inherit`](crate::inherit).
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
        Tracked { future: Some(self.enter(|| future.into_future())), pace: Pace::new(self.clone()) }
    }
}

impl<F: Future> Future for Tracked<F> {
    type Output = Result<F::Output, Error>;

    fn poll(self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<Self::Output> {
        let this = self.project();
        let (mut slot, pace, waker) = (this.future, this.pace, context.waker());
        let future = slot.as_mut().as_pin_mut().expect("a tracked future is not polled after its end");
        let result = std::task::ready!(pace.poll(waker, || future.poll(context)));
        let result = result.and_then(|output| pace.session.check().map(|()| output));
        pace.session.enter(|| slot.set(None));
        Poll::Ready(result)
    }
}

impl<F> fmt::Debug for Tracked<F> {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        out.debug_struct("Tracked").field("session", &self.pace.session).finish_non_exhaustive()
    }
}
