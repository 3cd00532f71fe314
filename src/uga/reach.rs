//! Taking the current session along to other tasks and threads, and leaving it behind.

use std::any::Any;
use std::future::poll_fn;
use std::pin::pin;
use std::task::Poll;

use super::Session;
use super::pace::Pace;
use crate::error::Error;
use crate::heap::{self, LoadPart, outside};

impl Session {
    /// The session that this thread is inside, if there is one. A cache's loader is still inside the session that
    /// called it, though the cache pays for what it allocates.
    ///
    /// ```
    /// use granule::Session;
    ///
    /// let session = granule::instance().session("alice").open()?;
    /// assert_eq!(session.enter(Session::current).unwrap().name(), "alice");
    /// assert!(Session::current().is_none());
    /// # Ok::<(), granule::Error>(())
    /// ```
    #[inline]
    pub fn current() -> Option<Self> {
        heap::with_patron(|patron| (patron as &dyn Any).downcast_ref().cloned())?
    }
}

/// [Checks](Session::check) the session that this thread is inside. It succeeds outside any session.
///
/// Call it in a long loop that does not yield, so that the loop stops once its request may not go on.
///
/// ```
/// # #[global_allocator] static ALLOC: granule::Granule = granule::Granule::new();
/// # fn main() -> Result<(), granule::Error> {
/// fn expand(count: usize) -> Result<Vec<String>, granule::Error> {
///     (0..count).map(|number| granule::check().map(|()| format!("row {number:>100}"))).collect()
/// }
///
/// let session = granule::instance().session("alice").limit(granule::MIB).open()?;
/// assert!(session.enter(|| expand(usize::MAX)).is_err());
/// assert!(expand(100_000).is_ok());
/// # Ok(()) }
/// ```
///
/// # Errors
/// As for [`Session::check`].
#[inline]
pub fn check() -> Result<(), Error> {
    heap::with_patron(|patron| patron.check()).unwrap_or(Ok(()))
}

fn in_load<R>(load: Option<&LoadPart>, work: impl FnOnce() -> R) -> R {
    match load {
        Some(load) => load.run(work),
        None => work(),
    }
}

/// Makes `future` a part of the current session, so that it can be spawned. It is then measured, paused and stopped as
/// [`Session::track`] says, and it keeps the session open until it ends.
///
/// Inside a cache's loader, what the future allocates while the load lasts is weighed with the entry. Outside any session
/// and loader, the future just runs.
///
/// ```
/// # #[global_allocator] static ALLOC: granule::Granule = granule::Granule::new();
/// # #[tokio::main] async fn main() -> Result<(), Box<dyn std::error::Error>> {
/// let session = granule::instance().session("alice").open()?;
/// let task = session.enter(|| tokio::spawn(granule::inherit(async { vec![0u8; 100_000] })));
/// let rows = task.await??;
/// assert!(session.used() >= rows.len());
/// # Ok(()) }
/// ```
///
/// # Errors
/// The future's result is an error if the session may not go on.
pub fn inherit<F: IntoFuture>(future: F) -> impl Future<Output = Result<F::Output, Error>> {
    let (pace, load, future) = (Session::current().map(Pace::new), LoadPart::current(), future.into_future());
    async move {
        // The future is dropped before the session's handle, which may be the last.
        let mut pace = pace;
        let mut future = pin!(future);
        poll_fn(|context| {
            let waker = context.waker();
            let poll = || in_load(load.as_ref(), || future.as_mut().poll(context));
            let Some(pace) = &mut pace else { return outside(poll).map(Ok) };
            let output = std::task::ready!(pace.poll(waker, poll))?;
            Poll::Ready(pace.session.check().map(|()| output))
        })
        .await
    }
}

/// Makes `work` a part of the current session, on whichever thread it is called. It suits `spawn_blocking`,
/// `std::thread::spawn` and rayon, and keeps the session open until it ends.
///
/// A closure cannot be paused or stopped from outside, so long work should call [`check`]. Inside a cache's loader, what
/// `work` allocates is weighed with the entry.
///
/// ```
/// # #[global_allocator] static ALLOC: granule::Granule = granule::Granule::new();
/// # fn main() -> Result<(), granule::Error> {
/// let session = granule::instance().session("alice").open()?;
/// let thread = session.enter(|| std::thread::spawn(granule::inherit_fn(|| vec![0u8; 100_000])));
/// let rows = thread.join().unwrap();
/// assert!(session.used() >= rows.len());
/// # Ok(()) }
/// ```
pub fn inherit_fn<R>(work: impl FnOnce() -> R) -> impl FnOnce() -> R {
    let (session, load) = (Session::current(), LoadPart::current());
    move || {
        let work = || in_load(load.as_ref(), work);
        match session {
            Some(session) => Pace::new(session).run(work),
            // A pool's thread may be inside another session while it takes this job.
            None => outside(work),
        }
    }
}

/// [`outside`] for a future: each poll of it is charged to the thread, and not to the session that awaits it. It is for
/// what belongs to the process, such as a connection pool or a table that is filled on first use.
///
/// ```
/// # #[global_allocator] static ALLOC: granule::Granule = granule::Granule::new();
/// # #[tokio::main] async fn main() -> Result<(), granule::Error> {
/// static TABLE: tokio::sync::OnceCell<Vec<u8>> = tokio::sync::OnceCell::const_new();
///
/// let session = granule::instance().session("alice").limit(granule::MIB).open()?;
/// let fill = TABLE.get_or_init(async || vec![0; 4 * granule::MIB]);
/// assert_eq!(session.track(granule::outside_async(fill)).await?.len(), 4 * granule::MIB);
/// # Ok(()) }
/// ```
pub fn outside_async<F: IntoFuture>(future: F) -> impl Future<Output = F::Output> {
    let future = outside(|| future.into_future());
    async move {
        let mut future = pin!(future);
        poll_fn(|context| outside(|| future.as_mut().poll(context))).await
    }
}
