//! A tower layer that runs each request in a session of its own.

use std::fmt;
use std::pin::Pin;
use std::task::{Context, Poll};

use tower_layer::Layer;
use tower_service::Service;

use super::{Session, Tracked};
use crate::error::{Error, with_reserve};

type BoxError = Box<dyn std::error::Error + Send + Sync>;

/// A tower layer that gives each request a session, and fails it alone if it passes the limit.
///
/// A closure opens the session. It sees the request, so it can choose a name and a limit from it,
/// and put a handle into its extensions.
///
/// ```
/// use axum::error_handling::HandleErrorLayer;
/// use axum::{BoxError, Router, extract::Request, http::StatusCode, routing::get};
/// use granule::{MIB, SessionLayer};
///
/// let sessions = SessionLayer::new(|request: &mut Request| {
///     granule::instance().session(request.uri().path()).limit(8 * MIB).open()
/// });
/// let refuse = HandleErrorLayer::new(async |_: BoxError| StatusCode::SERVICE_UNAVAILABLE);
/// let app: Router = Router::new().route("/", get(async || "hello")).layer((refuse, sessions));
/// ```
///
/// The session covers the inner service's `call` and its future, as [`Session::track`] does. A body
/// that is streamed afterwards is outside it. Errors are boxed, and a refusal downcasts to [`Error`].
///
/// Do not send that error's text to the client, since it can name other users' sessions. This layer never makes a request
/// wait. For HTTP, `MemoryLayer` of the `http` feature does that too.
#[derive(Clone)]
pub struct SessionLayer<F> {
    open: F,
}

impl<F> SessionLayer<F> {
    /// A layer that calls `open` for each request. An error from it fails that request.
    pub fn new<Request>(open: F) -> Self
    where
        F: FnMut(&mut Request) -> Result<Session, Error>,
    {
        Self { open }
    }
}

impl<S, F: Clone> Layer<S> for SessionLayer<F> {
    type Service = SessionService<S, F>;

    fn layer(&self, inner: S) -> Self::Service {
        SessionService { inner, open: self.open.clone() }
    }
}

/// The service that [`SessionLayer`] makes, which has an example.
#[derive(Clone)]
pub struct SessionService<S, F> {
    inner: S,
    open: F,
}

impl<S, F, Request> Service<Request> for SessionService<S, F>
where
    S: Service<Request, Error: Into<BoxError>>,
    F: FnMut(&mut Request) -> Result<Session, Error>,
{
    type Response = S::Response;
    type Error = BoxError;
    type Future = SessionFuture<S::Future>;

    fn poll_ready(&mut self, context: &mut Context<'_>) -> Poll<Result<(), BoxError>> {
        self.inner.poll_ready(context).map_err(Into::into)
    }

    fn call(&mut self, mut request: Request) -> Self::Future {
        let state = match (self.open)(&mut request).and_then(|session| session.check().map(|()| session)) {
            Ok(session) => State::Running { future: session.track(session.enter(|| self.inner.call(request))) },
            Err(error) => State::Refused { error },
        };
        SessionFuture { state }
    }
}

pin_project_lite::pin_project! {
    /// The future of a [`SessionService`]. [`SessionLayer`] has an example.
    #[must_use = "futures do nothing unless they are polled"]
    pub struct SessionFuture<F> {
        #[pin]
        state: State<F>,
    }
}

pin_project_lite::pin_project! {
    #[project = Projected]
    enum State<F> {
        Running { #[pin] future: Tracked<F> },
        Refused { error: Error },
    }
}

impl<F, Response, E> Future for SessionFuture<F>
where
    F: Future<Output = Result<Response, E>>,
    E: Into<BoxError>,
{
    type Output = Result<Response, BoxError>;

    fn poll(self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<Self::Output> {
        let polled = match self.project().state.project() {
            Projected::Running { future } => future.poll(context),
            Projected::Refused { error } => Poll::Ready(Err(error.clone())),
        };
        polled.map(|result| match result {
            Ok(response) => response.map_err(Into::into),
            Err(refusal) => Err(with_reserve(|| refusal.into())),
        })
    }
}

impl<F> fmt::Debug for SessionLayer<F> {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        out.debug_struct("SessionLayer").finish_non_exhaustive()
    }
}

impl<S: fmt::Debug, F> fmt::Debug for SessionService<S, F> {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        out.debug_struct("SessionService").field("inner", &self.inner).finish_non_exhaustive()
    }
}

impl<F> fmt::Debug for SessionFuture<F> {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        out.debug_struct("SessionFuture").finish_non_exhaustive()
    }
}
