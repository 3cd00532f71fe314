//! The HTTP layer, with a router that is called directly.

use std::convert::Infallible;
use std::pin::Pin;
use std::task::{Context, Poll};

use axum::body::{Body, Bytes, HttpBody, to_bytes};
use axum::extract::{DefaultBodyLimit, Extension, Path};
use axum::http::{Request, Response, StatusCode};
use axum::routing::{get, post};
use axum::{BoxError, Router};
use granule::http::MemoryLayer;
use granule::{Config, Instance, KIB, MIB, Session};
use http_body::Frame;
use tower_service::Service;

use crate::{Task, block, holder, now, tenant};

/// A body whose frames are made by a function.
struct Frames<F>(F);

impl<F: FnMut() -> Option<Bytes> + Unpin> HttpBody for Frames<F> {
    type Data = Bytes;
    type Error = Infallible;

    fn poll_frame(mut self: Pin<&mut Self>, _: &mut Context<'_>) -> Poll<Option<Result<Frame<Bytes>, Infallible>>> {
        Poll::Ready(self.0().map(Frame::data).map(Ok))
    }
}

fn upload(path: &str, frames: usize) -> Request<Body> {
    static FRAME: [u8; MIB] = [7; _];
    let mut frames = std::iter::repeat_n(Bytes::from_static(&FRAME), frames);
    Request::post(path).body(Body::new(Frames(move || frames.next()))).unwrap()
}

/// Reads a body without keeping it, and returns its length.
async fn drain(mut body: Body) -> Result<usize, BoxError> {
    let mut length = 0;
    while let Some(frame) = std::future::poll_fn(|context| Pin::new(&mut body).poll_frame(context)).await {
        length += frame?.data_ref().map_or(0, Bytes::len);
    }
    Ok(length)
}

fn routes() -> Router {
    let name =
        async |Extension(session): Extension<Session>| format!("{} {}", session.name(), session.limit().unwrap() / MIB);
    let stream = async |Path((count, keeps)): Path<(usize, bool)>| {
        let (mut sent, mut kept) = (0, Vec::new());
        Body::new(Frames(move || {
            (sent, _) = (sent + 1, keeps.then(|| kept.push(block(MIB))));
            (sent <= count).then(|| vec![0; MIB].into())
        }))
    };
    Router::new()
        .route("/name/{id}", get(name))
        .route(
            "/sleeps/{size}",
            get(async |Path(size): Path<usize>| drop((block(size * MIB), std::future::pending::<()>().await))),
        )
        .route("/finishes", get(async || (StatusCode::CREATED, vec![1u8; 20 * MIB])))
        .route("/stream/{count}/{keeps}", get(stream))
        .route("/collect", post(async |body: Bytes| body.len().to_string()))
        .route("/drain", post(async |body: Body| drain(body).await.unwrap().to_string()))
        .fallback(name)
        .layer(DefaultBodyLimit::disable())
}

fn layer(memory: &Instance, mebibytes: usize) -> MemoryLayer {
    MemoryLayer::new(mebibytes * MIB).instance(memory)
}

fn ask(app: &Router, request: Request<Body>) -> impl Future<Output = Response<Body>> + use<> {
    let reply = app.clone().call(request);
    async { reply.await.unwrap() }
}

fn visit(path: &str) -> Request<Body> {
    Request::get(path).body(Body::empty()).unwrap()
}

fn answer(app: &Router, request: Request<Body>) -> (u16, String) {
    let reply = now(ask(app, request));
    (reply.status().as_u16(), String::from_utf8(now(to_bytes(reply.into_body(), MIB)).unwrap().into()).unwrap())
}

#[test]
fn a_session_is_named_by_its_route_or_else_its_path_and_names_are_bounded() {
    let memory = tenant(Config::new());
    let app = routes().layer(layer(&memory, 8));
    assert_eq!(answer(&app, visit("/missing?token=secret")).1, "/missing 8");
    assert_eq!(answer(&app, visit(&"/long".repeat(100))).1, "other 8");
    (0..1000).for_each(|number| _ = answer(&app, visit(&format!("/scan/{number}"))));
    assert_eq!(answer(&app, visit("/one/more")).1, "other 8");
    assert_eq!(answer(&app, visit("/name/7?token=secret")).1, "/name/{id} 8");
    let report = memory.report();
    assert_eq!((report.admission.routes.len(), report.admission.running), (202, 0));
}

#[test]
fn a_request_past_its_limit_gets_413_and_a_shed_one_503_both_with_fixed_text() {
    let memory = tenant(Config::new().admission_queue(0));
    let app = routes().layer(layer(&memory, 8));
    assert_eq!(answer(&app, visit("/sleeps/9")), (413, "This request needs more memory than it may have.\n".into()));

    let _full = holder(&memory, "secret name", 60 * MIB);
    assert_eq!(answer(&app, visit("/sleeps/1")), (503, "The service is busy. Try again later.\n".into()));
    assert_eq!(now(ask(&app, visit("/sleeps/1"))).headers()["retry-after"], "1");
    let call = Request::get("/sleeps/1").header("content-type", "application/grpc+proto").body(Body::empty());
    assert_eq!(now(ask(&app, call.unwrap())).headers()["grpc-status"], "14");
}

#[test]
fn a_request_waits_for_room_and_one_that_is_dropped_leaves_the_queue() {
    let memory = tenant(Config::new());
    let (app, full) = (routes().layer(layer(&memory, 8)), holder(&memory, "full", 60 * MIB));
    let [dropped, served] = [(); 2].map(|()| Task::pending(ask(&app, upload("/collect", 2))));
    drop(dropped);
    assert_eq!(memory.report().admission.waiting, 1);
    drop(full);
    assert_eq!(now(to_bytes(served.finish().into_body(), KIB)).unwrap(), (2 * MIB).to_string());
}

#[test]
fn a_request_that_is_ended_in_its_sleep_gets_503() {
    let memory = tenant(Config::new());
    let sleeper = Task::pending(ask(&routes().layer(layer(&memory, 60)), visit("/sleeps/50")));
    memory.set_target(32 * MIB).unwrap();
    assert_eq!(sleeper.finish().status(), 503);
}

#[test]
fn a_handler_that_has_finished_keeps_its_reply_and_its_overrun_is_counted() {
    let memory = tenant(Config::new());
    let reply = now(ask(&routes().layer(layer(&memory, 8)), visit("/finishes")));
    assert_eq!((reply.status().as_u16(), now(drain(reply.into_body())).unwrap()), (201, 20 * MIB));
    let counts = memory.report().admission;
    assert!(counts.over_limit == 1 && counts.routes[0].peak >= 20 * MIB);
}

#[test]
fn an_upload_is_charged_for_the_frames_that_the_handler_holds() {
    let memory = tenant(Config::new());
    let app = routes().layer(layer(&memory, 1));
    assert_eq!(answer(&app, upload("/drain", 100)), (200, (100 * MIB).to_string()));
    assert_eq!(answer(&app, upload("/collect", 400)).0, 413);
    assert!(memory.peak() < 4 * MIB);
}

#[test]
fn a_streamed_reply_is_tracked_and_ends_in_an_error_past_the_limit() {
    let memory = tenant(Config::new());
    let app = routes().layer(layer(&memory, 8));
    let stream = |path| now(drain(now(ask(&app, visit(path))).into_body()));
    assert_eq!(stream("/stream/100/false").unwrap(), 100 * MIB);
    assert!(stream("/stream/100/true").is_err() && memory.peak() < 12 * MIB);
    assert_eq!((memory.report().admission.running, memory.used()), (0, 0));
}

#[test]
fn a_route_can_have_its_own_limit_name_and_reply_by_either_way() {
    let memory = tenant(Config::new());
    let teapot = |_: &granule::Error| Response::builder().status(418).body("tea").unwrap();
    let listed = layer(&memory, 8)
        .route("/name/{id}", MemoryLayer::new(16 * MIB).name("named"))
        .route("/sleeps/{size}", MemoryLayer::new(MIB).reply(teapot));
    let app = routes().layer(listed);
    assert_eq!(answer(&app, visit("/name/1")).1, "named 16");
    assert_eq!(answer(&app, visit("/sleeps/2")), (418, "tea".into()));
    assert_eq!(answer(&app, upload("/collect", 9)).0, 413);

    let admitted = memory.report().admission.admitted;
    let nested = routes().route_layer(layer(&memory, 32).reply(teapot)).layer(layer(&memory, 8));
    assert_eq!(answer(&nested, upload("/collect", 9)), (200, (9 * MIB).to_string()));
    assert_eq!(answer(&nested, visit("/sleeps/33")).0, 418);
    assert_eq!(memory.report().admission.admitted, admitted + 2);
}
