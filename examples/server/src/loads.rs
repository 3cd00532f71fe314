//! The loads, and the running of one beside bystanders.

use std::io;
use std::net::SocketAddr;
use std::sync::LazyLock;
use std::time::{Duration, Instant};

use granule::{KIB, MIB};
use tokio::task::JoinSet;

use crate::client::{Connection, Payload};

/// Requests that are all sent at once.
#[derive(Clone, Copy)]
pub struct Load {
    /// What the table calls it.
    pub name: &'static str,
    path: &'static str,
    count: usize,
    payload: Option<fn() -> Payload<'static>>,
}

const fn one(name: &'static str, path: &'static str) -> Load {
    Load { name, path, count: 1, payload: None }
}

/// 4 MB of JSON, in objects so small that their tree is eighty times as large.
static JSON: LazyLock<String> = LazyLock::new(|| format!("[{}{{}}]", r#"{"a":1},"#.repeat(500_000)));
static FILLER: [u8; 64 * KIB] = [0; _];

/// Each load of the example.
pub const LOADS: [Load; 9] = [
    Load { count: 300, ..one("300 requests of 4 MiB", "/query/4096/100") },
    Load { payload: Some(|| (JSON.as_bytes(), 1)), ..one("a 4 MB JSON body", "/parse") },
    one("400 MiB in spawn", "/task/409600"),
    one("400 MiB in spawn_blocking", "/thread/409600"),
    one("400 MiB in rayon", "/rayon/409600"),
    one("400 MiB in a streamed reply", "/stream/409600"),
    Load { payload: Some(|| (&FILLER, 400 * MIB / FILLER.len())), ..one("400 MiB in an upload", "/upload") },
    one("400 MiB in a cache's loader", "/load/409600"),
    Load { count: 400, ..one("400 x 1 MiB left in a channel", "/enqueue/1024") },
];

/// What became of the requests.
#[derive(Default)]
pub struct Outcome {
    /// Those that got 200.
    pub served: usize,
    /// Those that got 503.
    pub busy: usize,
    /// Those that got 413, or whose reply was cut off.
    pub stopped: usize,
    /// The time of each bystander that was served, shortest first.
    pub latencies: Vec<Duration>,
    /// The bystanders that were not.
    pub bystanders_failed: usize,
}

impl Outcome {
    /// The time that this share of the bystanders stayed within, in milliseconds.
    pub fn latency(&self, share: f64) -> f64 {
        let at = (self.latencies.len().saturating_sub(1) as f64 * share).round() as usize;
        self.latencies.get(at).map_or(f64::NAN, |time| time.as_secs_f64() * 1e3)
    }
}

/// Sends `loads` at once. Meanwhile a bystander asks for a cached page every 2 ms.
pub async fn run(server: SocketAddr, loads: &[Load]) -> io::Result<Outcome> {
    let (mut outcome, mut requests) = (Outcome::default(), JoinSet::new());
    let mut bystander = Connection::open(server).await?;
    bystander.send("/page/0", None).await?;
    for load in loads.iter().flat_map(|load| std::iter::repeat_n(*load, load.count)) {
        let (mut connection, payload) = (Connection::open(server).await?, load.payload.map(|payload| payload()));
        requests.spawn(async move { connection.send(load.path, payload).await.map(|(status, _)| status) });
    }
    // A request that has been answered may still be running on a thread.
    let mut last_reply = Instant::now();
    while !requests.is_empty() || last_reply.elapsed() < Duration::from_millis(700) {
        let start = Instant::now();
        match bystander.send(&format!("/page/{}", outcome.latencies.len() % 100), None).await? {
            (200, _) => outcome.latencies.push(start.elapsed()),
            _ => outcome.bystanders_failed += 1,
        }
        while let Some(status) = requests.try_join_next() {
            last_reply = Instant::now();
            match status? {
                Ok(200) => outcome.served += 1,
                Ok(503) => outcome.busy += 1,
                Ok(413) | Err(_) => outcome.stopped += 1,
                Ok(status) => return Err(io::Error::other(format!("a request got the status {status}"))),
            }
        }
        tokio::time::sleep(Duration::from_millis(2)).await;
    }
    outcome.latencies.sort();
    Ok(outcome)
}
