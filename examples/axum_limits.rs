//! An axum server on loopback gives each request 8 MiB. One request wants 1 GiB and is refused,
//! while the others are served.
//!
//! ```text
//! cargo run --release --features tower --example axum_limits
//! ```

use std::collections::HashMap;
use std::net::{Ipv4Addr, SocketAddr};

use axum::error_handling::HandleErrorLayer;
use axum::extract::{Query, Request};
use axum::http::StatusCode;
use axum::routing::get;
use axum::{BoxError, Router};
use granule::{Granule, MIB, SessionLayer};
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::{TcpListener, TcpStream};

#[global_allocator]
static ALLOC: Granule = Granule::new();

/// Builds `count` rows of 1 KiB. It knows nothing of sessions.
async fn rows(Query(query): Query<HashMap<String, usize>>) -> String {
    let mut rows = Vec::new();
    for number in 0..query.get("count").copied().unwrap_or(0) {
        rows.push(format!("{number:>1024}"));
        if number % 256 == 0 {
            // A request can be stopped only where it yields, as it would to read from a database.
            tokio::task::yield_now().await;
        }
    }
    format!("{} rows", rows.len())
}

/// The error's text can name other users' sessions, so it goes to the log and never to the client.
async fn refuse(error: BoxError) -> (StatusCode, &'static str) {
    eprintln!("a request failed: {error}");
    (StatusCode::SERVICE_UNAVAILABLE, "not enough memory for this request")
}

/// Returns the status and the body.
async fn fetch(server: SocketAddr, count: usize) -> Result<(String, String), BoxError> {
    let (mut stream, mut response) = (TcpStream::connect(server).await?, String::new());
    stream.write_all(format!("GET /rows?count={count} HTTP/1.0\r\n\r\n").as_bytes()).await?;
    stream.read_to_string(&mut response).await?;
    let (head, body) = response.split_once("\r\n\r\n").ok_or("the response has no body")?;
    Ok((head.split(' ').nth(1).ok_or("the response has no status")?.to_owned(), body.to_owned()))
}

#[tokio::main]
async fn main() -> Result<(), BoxError> {
    let sessions = SessionLayer::new(|request: &mut Request| {
        // The query may hold secrets, so it stays out of the name.
        granule::instance().session(request.uri().path()).limit(8 * MIB).open()
    });
    let app = Router::new().route("/rows", get(rows)).layer((HandleErrorLayer::new(refuse), sessions));
    let listener = TcpListener::bind((Ipv4Addr::LOCALHOST, 0)).await?;
    let server = listener.local_addr()?;
    tokio::spawn(axum::serve(listener, app).into_future());

    let counts = [1000, 4000, 1 << 20, 2000, 6000];
    for (count, client) in counts.map(|count| (count, tokio::spawn(fetch(server, count)))) {
        let (status, body) = client.await??;
        println!("{count:>8} rows: {status} {body}");
        assert_eq!(status, if count < 8000 { "200" } else { "503" });
    }
    println!("the process held at most {} MiB", granule::instance().peak().div_ceil(MIB));
    Ok(())
}
