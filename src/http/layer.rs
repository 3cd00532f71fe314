//! The layer and its settings.

use std::collections::HashMap;
use std::fmt;
use std::sync::Arc;

use bytes::Bytes;
use http::Response;

use super::reply::Replier;
use crate::error::Error;
use crate::uga::Areas;

/// A tower layer that [admits](crate::SessionBuilder::admit) each request into a [`Session`](crate::Session) with a limit.
/// The [module](super) has an example.
///
/// The session is named by axum's matched route, or else by the path, and never by the query. The first 200 paths and
/// 500 names in all are told apart, and the rest are called `other`. The session is in the request's extensions. It is
/// charged for what the handler allocates, for the frames of the request's body that the handler holds, and for making the
/// reply's body.
///
/// | what happens | the client gets |
/// |---|---|
/// | There is no room within `admission_timeout`, the queue is full, or the request is ended to make room | 503, with `Retry-After` |
/// | The request passes its limit, and has not finished | 413 |
/// | The request's body passes the limit. It ends in an error, and the handler replies with a status of 400 or more. | 413 |
/// | The handler passes the limit and finishes before it can be stopped | The handler's reply |
/// | A streamed reply passes the limit | A body that ends in an error |
///
/// The layer's own replies are fixed text. A gRPC client also gets the status `UNAVAILABLE` or `RESOURCE_EXHAUSTED`.
///
/// Inside another `MemoryLayer`, it opens no second session. It gives the request its own limit and replies instead, and
/// the name stays the outer layer's.
#[derive(Clone)]
pub struct MemoryLayer(pub(super) Arc<LayerSettings>);

#[derive(Clone)]
pub(super) struct LayerSettings {
    pub(super) areas: Arc<Areas>,
    usual: RouteSettings,
    routes: HashMap<Box<str>, RouteSettings, foldhash::fast::RandomState>,
}

#[derive(Clone)]
pub(super) struct RouteSettings {
    pub(super) limit: usize,
    pub(super) name: Option<Arc<str>>,
    replier: Option<Replier>,
}

impl LayerSettings {
    /// The settings of a route, and what makes its replies.
    #[inline]
    pub(super) fn of(&self, route: &str) -> (&RouteSettings, Option<&Replier>) {
        let settings = self.routes.get(route).unwrap_or(&self.usual);
        (settings, settings.replier.as_ref().or(self.usual.replier.as_ref()))
    }
}

impl MemoryLayer {
    pub(crate) fn of(areas: Arc<Areas>, limit: usize) -> Self {
        let usual = RouteSettings { limit, name: None, replier: None };
        Self(Arc::new(LayerSettings { areas, usual, routes: HashMap::default() }))
    }

    pub(crate) fn with_areas(self, areas: Arc<Areas>) -> Self {
        self.change(|settings| settings.areas = areas)
    }

    fn change(mut self, change: impl FnOnce(&mut LayerSettings)) -> Self {
        change(Arc::make_mut(&mut self.0));
        self
    }

    /// Gives all of the layer's sessions this name, in place of their route or path.
    #[must_use]
    pub fn name(self, name: &str) -> Self {
        self.change(|settings| settings.usual.name = Some(name.into()))
    }

    /// Has `reply` make the reply to a request that is shed or stopped, in place of the layer's 503 and 413.
    ///
    /// Do not send the error's text to the client. It can name other users' sessions.
    ///
    /// ```
    /// use axum::http::{Response, StatusCode};
    ///
    /// let layer = granule::http::MemoryLayer::new(8 * granule::MIB).reply(|error| {
    ///     let mut reply = Response::new(r#"{"error": "memory"}"#);
    ///     *reply.status_mut() = if error.is_retryable() { StatusCode::TOO_MANY_REQUESTS } else { StatusCode::BAD_REQUEST };
    ///     reply
    /// });
    /// ```
    #[must_use]
    pub fn reply<B: Into<Bytes>>(self, reply: impl Fn(&Error) -> Response<B> + Send + Sync + 'static) -> Self {
        self.change(|settings| settings.usual.replier = Some(Replier(Arc::new(move |error| reply(error).map(B::into)))))
    }

    /// Gives one route the limit, the name and the replies of another layer. If that has no replies of its own, the route
    /// has this layer's. Write `route` as the router has it, with the prefix of any `nest`. Where axum gives no matched route, as under
    /// `nest_service` or without axum, it is a whole path. A route that no request has is ignored.
    ///
    /// ```
    /// use granule::MIB;
    /// use granule::http::MemoryLayer;
    ///
    /// let layer = MemoryLayer::new(8 * MIB).route("/import/{table}", MemoryLayer::new(64 * MIB).name("import"));
    /// ```
    #[must_use]
    pub fn route(self, route: &str, settings: Self) -> Self {
        self.change(|all| _ = all.routes.insert(route.into(), settings.0.usual.clone()))
    }
}

impl fmt::Debug for MemoryLayer {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        let RouteSettings { limit, name, .. } = &self.0.usual;
        out.debug_struct("MemoryLayer").field("limit", limit).field("name", name).finish_non_exhaustive()
    }
}
