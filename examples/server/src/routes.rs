//! The service's handlers. Most of them take far too much memory, each in its own way.

use std::convert::Infallible;
use std::sync::{Arc, Mutex, mpsc};
use std::time::Duration;

use axum::body::{Body, Bytes};
use axum::extract::{DefaultBodyLimit, Path, State};
use axum::http::StatusCode;
use axum::routing::{get, post};
use axum::{Json, Router};
use granule::{KIB, inherit, inherit_fn};
use rayon::prelude::*;
use serde_json::{Value, json};
use tokio::task::{spawn, spawn_blocking, yield_now};

/// Rows of 1 KiB each.
pub type Rows = Vec<Vec<u8>>;

/// Makes `count` rows, and checks nothing on the way.
pub fn rows(count: usize) -> Rows {
    std::hint::black_box((0..count).map(|number| vec![number as u8 | 1; KIB]).collect())
}

/// The service's cache.
pub trait Pages: Clone + Send + Sync + 'static {
    /// The length of a page, which is loaded with `count` rows if it is missing. `None` if that failed.
    fn page(&self, id: u64, count: usize) -> Option<usize>;
}

/// The rows of a page that the bystanders ask for.
pub const PAGE_ROWS: usize = 16;

type Reply = Result<String, StatusCode>;

fn failed<E>(_: E) -> StatusCode {
    StatusCode::INTERNAL_SERVER_ERROR
}

async fn page<P: Pages>(State(pages): State<P>, Path(id): Path<u64>) -> Result<Json<Value>, StatusCode> {
    Ok(Json(json!({ "id": id, "rows": pages.page(id, PAGE_ROWS).ok_or(StatusCode::INTERNAL_SERVER_ERROR)? })))
}

/// Holds its rows while it waits, as if for a database.
async fn query(Path((count, millis)): Path<(usize, u64)>) -> String {
    let rows = rows(count);
    tokio::time::sleep(Duration::from_millis(millis)).await;
    rows.len().to_string()
}

async fn parse(text: Bytes) -> Reply {
    Ok(serde_json::from_slice::<Value>(&text).map_err(failed)?.as_array().map_or(0, Vec::len).to_string())
}

async fn in_a_task(Path(count): Path<usize>) -> Reply {
    let work = async move {
        let mut batches = Vec::new();
        for _ in 0..count / KIB {
            batches.push(rows(KIB));
            yield_now().await;
        }
        batches.len().to_string()
    };
    spawn(inherit(work)).await.map_err(failed)?.map_err(failed)
}

async fn on_a_thread(Path(count): Path<usize>) -> Reply {
    spawn_blocking(inherit_fn(move || rows(count).len().to_string())).await.map_err(failed)
}

async fn on_rayon(Path(count): Path<usize>) -> Reply {
    let jobs: Vec<_> = (0..count / KIB).map(|_| inherit_fn(|| rows(KIB))).collect();
    let work = || jobs.into_par_iter().map(|job| job()).collect::<Vec<_>>().len().to_string();
    spawn_blocking(inherit_fn(work)).await.map_err(failed)
}

/// Sends a line for each batch of rows, and keeps the rows.
async fn stream(Path(count): Path<usize>) -> Body {
    Body::from_stream(futures_util::stream::unfold(Vec::new(), move |mut batches| async move {
        yield_now().await;
        batches.push(rows(KIB));
        (batches.len() <= count / KIB).then_some((Ok::<_, Infallible>("a batch\n"), batches))
    }))
}

async fn upload(body: Bytes) -> String {
    body.len().to_string()
}

async fn load<P: Pages>(State(pages): State<P>, Path(count): Path<usize>) -> Reply {
    let length = spawn_blocking(inherit_fn(move || pages.page(u64::MAX, count))).await.map_err(failed)?;
    length.map(|length| length.to_string()).ok_or(StatusCode::INTERNAL_SERVER_ERROR)
}

/// The routes, with no layer.
pub fn router<P: Pages>(pages: P) -> Router {
    // Nobody reads from this channel.
    let (sender, receiver) = mpsc::channel();
    let receiver = Arc::new(Mutex::new(receiver));
    let enqueue = async move |Path(count): Path<usize>| (receiver.clone(), sender.send(rows(count))).1.map_err(failed);
    Router::new()
        .route("/page/{id}", get(page::<P>))
        .route("/small", get(async || Json(json!({ "id": 7, "name": "granule", "tags": ["fast", "bounded"] }))))
        .route("/query/{count}/{millis}", get(query))
        .route("/search/{count}/{millis}", get(query))
        .route("/lookup/{count}/{millis}", get(query))
        .route("/parse", post(parse))
        .route("/task/{count}", get(in_a_task))
        .route("/thread/{count}", get(on_a_thread))
        .route("/rayon/{count}", get(on_rayon))
        .route("/stream/{count}", get(stream))
        .route("/upload", post(upload))
        .route("/load/{count}", get(load::<P>))
        .route("/enqueue/{count}", get(enqueue))
        .layer(DefaultBodyLimit::disable())
        .with_state(pages)
}
