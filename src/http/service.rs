//! The way of one request through the layer.

use std::fmt;
use std::pin::Pin;
use std::sync::atomic::Ordering::Relaxed;
use std::task::{Context, Poll, ready};

use axum::extract::MatchedPath;
use http::{Request, Response};
use http_body::Body;
use tower_layer::Layer;
use tower_service::Service;

use super::layer::MemoryLayer;
use super::reply::{Manner, Replier};
use super::request::RequestBody;
use super::response::ResponseBody;
use crate::error::Error;
use crate::heap;
use crate::uga::admission::Naming;
use crate::uga::{Entrant, Pace, Session, SessionBuilder};

/// The service that [`MemoryLayer`] makes. It has the inner service's error, and adds none.
#[derive(Clone, Debug)]
pub struct MemoryService<S> {
    inner: S,
    layer: MemoryLayer,
}

impl<S> Layer<S> for MemoryLayer {
    type Service = MemoryService<S>;

    fn layer(&self, inner: S) -> Self::Service {
        MemoryService { inner, layer: self.clone() }
    }
}

impl<S, B, R> Service<Request<B>> for MemoryService<S>
where
    S: Service<Request<RequestBody<B>>, Response = Response<R>> + Clone,
    B: Body,
    R: Body,
{
    type Response = Response<ResponseBody<R>>;
    type Error = S::Error;
    type Future = ResponseFuture<S, B>;

    #[inline]
    fn poll_ready(&mut self, context: &mut Context<'_>) -> Poll<Result<(), S::Error>> {
        self.inner.poll_ready(context)
    }

    fn call(&mut self, request: Request<B>) -> Self::Future {
        let matched = request.extensions().get::<MatchedPath>().map(MatchedPath::as_str);
        let (route, areas) = (matched.unwrap_or_else(|| request.uri().path()), &self.layer.0.areas);
        let (settings, replier) = self.layer.0.of(route);
        let manner = Manner::new(replier, request.headers());
        if let Some(session) = session_of_outer_layer(&request) {
            take_over(&session, settings.limit, replier);
            let future = self.inner.call(request.map(|body| RequestBody::new(body, None)));
            return ResponseFuture { phase: Phase::Running { future, is_new: true }, pace: None, manner };
        }
        let name = settings.name.as_deref().unwrap_or(route);
        let naming = if settings.name.is_some() || matched.is_some() { Naming::Program } else { Naming::Client };
        let plan = SessionBuilder::new(areas, name).limit(settings.limit).plan;
        let mut pace = None;
        let phase = match Entrant::enter(areas.clone(), name, naming, plan, false) {
            Err(error) => Phase::Refused { error },
            Ok(mut waiter) => match waiter.open_if_due() {
                Some(session) => start(&mut self.inner, request, session, &mut pace),
                None => {
                    // The service that was found ready goes with the request.
                    let spare = self.inner.clone();
                    let service = std::mem::replace(&mut self.inner, spare);
                    Phase::Waiting { queued: Some(heap::outside(|| Box::new(Queued { waiter, service, request }))) }
                }
            },
        };
        ResponseFuture { phase, pace, manner }
    }
}

#[inline]
fn session_of_outer_layer<B>(request: &Request<B>) -> Option<Session> {
    let is_its_own = |current: &Session| request.extensions().get::<Session>().is_some_and(|own| own.is(current));
    Session::current().filter(|current| current.ticket().is_some() && is_its_own(current))
}

/// Gives the session of an outer layer an inner layer's settings.
#[cold]
fn take_over(session: &Session, limit: usize, replier: Option<&Replier>) {
    session.set_limit(limit);
    let _closed_already = replier.map(|replier| session.state(|| replier.clone()));
}

#[inline]
fn start<S: Service<Request<RequestBody<B>>>, B: Body>(
    service: &mut S,
    request: Request<B>,
    session: Result<Session, Error>,
    pace: &mut Option<Pace>,
) -> Phase<S, B> {
    let session = match session {
        Ok(session) => session,
        Err(error) => return Phase::Refused { error },
    };
    let mut request = request.map(|body| RequestBody::new(body, Some(&session)));
    request.extensions_mut().insert(session.clone());
    let future = session.enter(|| service.call(request));
    *pace = Some(Pace::new(session));
    Phase::Running { future, is_new: true }
}

struct Queued<S, B> {
    waiter: Entrant,
    service: S,
    request: Request<B>,
}

pin_project_lite::pin_project! {
    #[project = PhaseParts]
    enum Phase<S: Service<Request<RequestBody<B>>>, B> {
        Waiting { queued: Option<Box<Queued<S, B>>> },
        Running { #[pin] future: S::Future, is_new: bool },
        Refused { error: Error },
        Over,
    }
}

pin_project_lite::pin_project! {
    /// The future of a [`MemoryService`].
    #[must_use = "futures do nothing unless they are polled"]
    pub struct ResponseFuture<S: Service<Request<RequestBody<B>>>, B> {
        #[pin]
        phase: Phase<S, B>,
        // `None` before the request is admitted, and inside another layer.
        pace: Option<Pace>,
        manner: Manner,
    }
}

impl<S, B, R> Future for ResponseFuture<S, B>
where
    S: Service<Request<RequestBody<B>>, Response = Response<R>>,
    B: Body,
    R: Body,
{
    type Output = Result<Response<ResponseBody<R>>, S::Error>;

    #[inline]
    fn poll(self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<Self::Output> {
        let (mut this, waker) = (self.project(), context.waker());
        let outcome = loop {
            match this.phase.as_mut().project() {
                PhaseParts::Waiting { queued } => {
                    let session = ready!(queued.as_mut().expect("a waiting request is there").waiter.poll(waker));
                    let Queued { mut service, request, .. } = *queued.take().expect("a waiting request is there");
                    this.phase.set(start(&mut service, request, session, this.pace));
                }
                PhaseParts::Running { future, is_new } => {
                    let poll = || future.poll(context);
                    break match this.pace {
                        None => Ok(ready!(poll())),
                        // The inner service may have done all of its work in `call`.
                        Some(pace) if std::mem::take(is_new) && pace.is_alarmed() => {
                            ready!(pace.poll_at_once(waker, poll))
                        }
                        Some(pace) => ready!(pace.poll(waker, poll)),
                    };
                }
                PhaseParts::Refused { error } => break Err(error.clone()),
                PhaseParts::Over => panic!("a response's future is not polled after its end"),
            }
        };
        this.phase.set(Phase::Over);
        Poll::Ready(conclude(outcome, this.pace.take(), this.manner))
    }
}

#[inline]
fn conclude<R: Body, E>(
    mut outcome: Result<Result<Response<R>, E>, Error>,
    pace: Option<Pace>,
    manner: &mut Manner,
) -> Result<Response<ResponseBody<R>>, E> {
    let alarmed = pace.as_ref().filter(|pace| pace.is_alarmed()).map(|pace| &pace.session);
    if let (Some(session), Ok(reply)) = (alarmed, &outcome) {
        let has_failed = reply.as_ref().map_or(true, |reply| reply.status().as_u16() >= 400);
        match session.check() {
            Err(error) if has_failed && session.ticket().is_some_and(|ticket| ticket.is_cut_off.load(Relaxed)) => {
                outcome = Err(error);
            }
            _ => pardon(session),
        }
    }
    match outcome {
        Ok(reply) => reply.map(|reply| reply.map(|body| ResponseBody::new(body, pace))),
        Err(error) => {
            let inner = pace.and_then(|pace| pace.session.existing_state::<Replier>());
            manner.replier = inner.as_deref().cloned().or(manner.replier.take());
            Ok(manner.refuse(&error).map(ResponseBody::fixed))
        }
    }
}

/// Lets the reply of a handler that has finished go out, though its session has passed the limit. The body may have that
/// limit again.
#[cold]
fn pardon(session: &Session) {
    session.ticket().inspect(|ticket| ticket.overran.store(session.is_over_limit(), Relaxed));
    session.set_limit(session.used().saturating_add(session.limit().unwrap_or(usize::MAX)));
}

impl<S: Service<Request<RequestBody<B>>>, B> fmt::Debug for ResponseFuture<S, B> {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        out.debug_struct("ResponseFuture").finish_non_exhaustive()
    }
}
