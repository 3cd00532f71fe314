//! A package registry that speaks JSON over HTTP, with its clients in the same process.

use std::collections::BTreeMap;
use std::net::{Ipv4Addr, SocketAddr};
use std::sync::Arc;

use axum::extract::{Path, Request, State};
use axum::http::{StatusCode, header};
use axum::middleware::{self, Next};
use axum::routing::{get, post};
use axum::serve::ListenerExt;
use axum::{Json, Router};
use http_body_util::{BodyExt, Full};
use hyper::body::Bytes;
use hyper_util::rt::TokioIo;
use serde::{Deserialize, Serialize};
use serde_json::{Value, json};
use tokio::net::{TcpListener, TcpStream};

use crate::host;
use crate::inputs::Text;
use crate::support::{Rng, WORKERS, mix};

const CLIENTS: u64 = 16;
const REQUESTS: usize = 120;

#[derive(Clone, Deserialize, Serialize)]
struct Package {
    name: String,
    version: String,
    description: Option<String>,
    keywords: Vec<String>,
    features: BTreeMap<String, Vec<String>>,
    dependencies: Vec<Dependency>,
}

#[derive(Clone, Deserialize, Serialize)]
struct Dependency {
    name: String,
    req: String,
    optional: bool,
    features: Vec<String>,
}

#[derive(Deserialize)]
struct Metadata {
    packages: Vec<Package>,
}

type Registry = Arc<BTreeMap<String, Package>>;

async fn show(State(registry): State<Registry>, Path(name): Path<String>) -> Result<Json<Package>, StatusCode> {
    registry.get(&name).cloned().map(Json).ok_or(StatusCode::NOT_FOUND)
}

/// Says which version the registry has of each dependency, and what the features asked for turn on.
async fn resolve(State(registry): State<Registry>, Json(wanted): Json<Vec<Dependency>>) -> Json<Value> {
    let (mut found, mut missing) = (Vec::new(), Vec::new());
    for dependency in wanted {
        let Some(package) = registry.get(&dependency.name) else {
            missing.push(format!("{} {}", dependency.name, dependency.req));
            continue;
        };
        let enables: Vec<_> = dependency.features.iter().filter_map(|it| package.features.get(it)).flatten().collect();
        let id = format!("{}@{}", package.name, package.version);
        found.push(json!({ "id": id, "keywords": package.keywords, "enables": enables }));
    }
    Json(json!({ "found": found, "missing": missing }))
}

/// Sends its requests one after another on one connection, and parses each response.
async fn client(server: SocketAddr, packages: Arc<[Package]>, seed: u64) -> u64 {
    let stream = TcpStream::connect(server).await.expect("the server listens");
    stream.set_nodelay(true).expect("a socket takes options");
    let handshake = hyper::client::conn::http1::handshake(TokioIo::new(stream));
    let (mut sender, connection) = handshake.await.expect("the server speaks HTTP");
    tokio::spawn(connection);
    let (mut rng, mut sum) = (Rng::new(seed), 0);
    for turn in 0..REQUESTS {
        let package = &packages[rng.below(packages.len())];
        let (request, body) = if turn % 2 == 0 {
            (Request::get(format!("/packages/{}", package.name)), Vec::new())
        } else {
            let body = serde_json::to_vec(&package.dependencies).expect("dependencies print");
            (Request::post("/resolve").header(header::CONTENT_TYPE, "application/json"), body)
        };
        let request = request.header(header::HOST, "localhost").body(Full::new(Bytes::from(body)));
        sender.ready().await.expect("the connection stays open");
        let response = sender.send_request(request.expect("the request is valid")).await.expect("the server answers");
        assert_eq!(response.status(), StatusCode::OK);
        let body = response.into_body().collect().await.expect("the body arrives").to_bytes();
        let reply: Value = serde_json::from_slice(&body).expect("the server sends JSON");
        sum = mix(mix(sum, body.len()), reply["found"].as_array().map_or(0, Vec::len));
    }
    sum
}

/// Serves keep-alive clients on the loopback interface.
pub fn registry(metadata: &[Text]) -> u64 {
    let Metadata { packages } = serde_json::from_str(&metadata[0]).expect("cargo prints JSON");
    let registry: Registry = Arc::new(packages.iter().map(|it| (it.name.clone(), it.clone())).collect());
    let packages: Arc<[Package]> = packages.into();
    let hosted = |request: Request, next: Next| host::get().request(Box::pin(next.run(request)));
    let routes = Router::new().route("/packages/{name}", get(show)).route("/resolve", post(resolve));
    let app = routes.layer(middleware::from_fn(hosted)).with_state(registry);

    let runtime = tokio::runtime::Builder::new_multi_thread().worker_threads(WORKERS).enable_all().build();
    runtime.expect("threads start").block_on(async {
        let listener = TcpListener::bind((Ipv4Addr::LOCALHOST, 0)).await.expect("a loopback port is free");
        let server = listener.local_addr().expect("a listener has an address");
        let listener = listener.tap_io(|stream| stream.set_nodelay(true).expect("a socket takes options"));
        tokio::spawn(axum::serve(listener, app).into_future());
        let clients: Vec<_> = (0..CLIENTS).map(|seed| tokio::spawn(client(server, packages.clone(), seed))).collect();
        let mut sum = 0;
        for client in clients {
            sum = mix(sum, client.await.expect("the client finishes") as usize);
        }
        sum
    })
}
