//! The example's service under overload, beside the same on mimalloc with moka.
//!
//! ```text
//! cargo build --release --manifest-path benches/Cargo.toml -p overload
//! benches/target/release/overload [peaks] [crowd] [layer] [parse]
//! ```

use std::process::Command;
use std::time::{Duration, Instant};

use granule::MIB;
use measure::{interleaved, wanted};
use server::client::Connection;
use server::loads::{self, LOADS};
use server::process::Server;
use tokio::runtime::Runtime;
use tokio::task::JoinSet;

/// The peer's cache when it is bare, and when it makes way for as many requests as it can.
const FULL_CACHE: &str = "200";
const SMALL_CACHE: &str = "2";

fn program(arguments: &[&str]) -> Command {
    let mut command = Command::new(std::env::current_exe().unwrap().with_file_name(arguments[0]));
    command.args(&arguments[1..]);
    command
}

async fn peak_mib(server: &Server) -> f64 {
    server.figures().await.unwrap()["peak"].as_f64().unwrap() / MIB as f64
}

/// The time that the server's threads have run for.
fn cpu_seconds(server: &Server) -> f64 {
    let tasks = std::fs::read_dir(format!("/proc/{}/task", server.child.id())).unwrap();
    let times = tasks.filter_map(|task| std::fs::read_to_string(task.ok()?.path().join("schedstat")).ok());
    times.filter_map(|line| line.split(' ').next()?.parse::<f64>().ok()).sum::<f64>() / 1e9
}

/// What a closed loop of requests came to.
struct Run {
    served: usize,
    failed: usize,
    peak: f64,
    cpu: f64,
}

/// Each connection sends one request after another, for `time`. It draws each from `paths`.
async fn closed_loop(arguments: &[&str], connections: usize, paths: &'static [&str], time: Duration) -> Run {
    let (server, mut clients) = (Server::start(&mut program(arguments)).await.unwrap(), JoinSet::new());
    let (cpu, end) = (cpu_seconds(&server), Instant::now() + time);
    for number in 0..connections {
        let (mut connection, mut seed) = (Connection::open(server.address).await.unwrap(), number as u64);
        clients.spawn(async move {
            let mut counts = [0, 0];
            while Instant::now() < end {
                seed = seed.wrapping_mul(0x5851_f42d_4c95_7f2d).wrapping_add(0x1405_7b7e_f767_814f);
                let (status, _) = connection.send(paths[(seed >> 33) as usize % paths.len()], None).await.unwrap();
                counts[usize::from(status != 200)] += usize::from(status != 200 || Instant::now() < end);
            }
            counts
        });
    }
    let [served, failed] = clients.join_all().await.iter().fold([0, 0], |sum, one| [sum[0] + one[0], sum[1] + one[1]]);
    Run { served, failed, cpu: cpu_seconds(&server) - cpu, peak: peak_mib(&server).await }
}

async fn peaks() {
    println!(
        "| load | granule, MiB | mimalloc, bare | mimalloc, 48 at once | bystanders' 99%, ms, in the same order |"
    );
    let alone = LOADS.iter().map(|load| (load.name, std::slice::from_ref(load)));
    for (name, loads) in alone.chain([("all at once", &LOADS[..])]) {
        let (mut peaks, mut waits) = (Vec::new(), Vec::new());
        for arguments in
            [&["serve_granule", "layer"][..], &["serve_mimalloc", FULL_CACHE], &["serve_mimalloc", SMALL_CACHE, "48"]]
        {
            let server = Server::start(&mut program(arguments)).await.unwrap();
            let outcome = loads::run(server.address, loads).await.unwrap();
            assert_eq!(outcome.bystanders_failed, 0);
            peaks.push(format!("{:.0}", peak_mib(&server).await));
            waits.push(format!("{:.1}", outcome.latency(0.99)));
        }
        println!("| {name} | {} | {} |", peaks.join(" | "), waits.join(", "));
    }
}

fn crowd(runtime: &Runtime, name: &str, paths: &'static [&str]) {
    const TIME: Duration = Duration::from_secs(3);
    const CONNECTIONS: usize = 600;
    let run = |arguments: &[&str]| runtime.block_on(closed_loop(arguments, CONNECTIONS, paths, TIME));
    let limited = |limit: usize| run(&["serve_mimalloc", SMALL_CACHE, &limit.to_string()]);
    let ours = run(&["serve_granule", "layer"]);
    let (mut fits, mut too_many) = (1, CONNECTIONS);
    while too_many - fits > 1.max(fits / 32) {
        let limit = (fits + too_many) / 2;
        let peak = limited(limit).peak;
        eprintln!("a limit of {limit} peaks at {peak:.0} MiB");
        *if peak <= ours.peak { &mut fits } else { &mut too_many } = limit;
    }
    let rate = |run: Run| {
        assert_eq!(run.failed, 0);
        run.served as f64 / TIME.as_secs_f64()
    };
    let [granule, peer] = interleaved(3, [&mut || rate(run(&["serve_granule", "layer"])), &mut || rate(limited(fits))]);
    let (ratio, peak) = (granule / peer, ours.peak);
    println!(
        "{name}: {granule:.0} a second at a peak of {peak:.0} MiB; the best limit, {fits}, gives {peer:.0}; {ratio:.2}"
    );
}

fn layer(runtime: &Runtime) {
    let each = |mode| {
        let run = runtime.block_on(closed_loop(&["serve_granule", mode], 32, &["/small"], Duration::from_secs(1)));
        run.cpu / run.served as f64 * 1e6
    };
    let [with, empty, bare] = interleaved(15, [&mut || each("layer"), &mut || each("empty"), &mut || each("bare")]);
    let (over_bare, over_empty) = (with / bare, with / empty);
    println!(
        "a small JSON route: {with:.2} µs of CPU; {over_bare:.3} of no layer's, {over_empty:.3} of an empty layer's"
    );
}

fn parse() {
    let figures = |limit| {
        let output = program(&["serve_granule", "parse", limit]).output().unwrap().stdout;
        String::from_utf8(output).unwrap().split_whitespace().map(|one| one.parse().unwrap()).collect::<Vec<f64>>()
    };
    let [file, memory] = interleaved(7, [&mut || figures("8")[0], &mut || figures("2048")[0]]);
    let [small, large] = ["8", "2048"].map(|limit| figures(limit)[1] / MIB as f64);
    println!(
        "a parse: {file:.2} s and {small:.0} MiB in the file, {memory:.2} s and {large:.0} MiB in memory; {:.2}",
        file / memory
    );
}

fn main() {
    const DEAR: &str = "/query/6144/100";
    const MIDDLING: &str = "/search/512/100";
    const CHEAP: &str = "/lookup/32/100";
    let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build().unwrap();
    if wanted("peaks") {
        runtime.block_on(peaks());
    }
    if wanted("crowd") {
        crowd(&runtime, "one kind", &["/query/4096/100"]);
        crowd(&runtime, "a mix", &[DEAR, MIDDLING, MIDDLING, MIDDLING, CHEAP, CHEAP, CHEAP, CHEAP, CHEAP, CHEAP]);
    }
    if wanted("layer") {
        layer(&runtime);
    }
    if wanted("parse") {
        parse();
    }
}
