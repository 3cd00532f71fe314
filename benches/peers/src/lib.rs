//! The workloads. They are compiled once and linked into one binary for each allocator.
//!
//! `on-granule WORKLOAD` runs one of them and prints seconds, peak resident KiB and a checksum.
//! `on-granule MIX` times the single calls of a mix of [`latency`].
//! `on-granule SHAPE LIVE OPERATIONS` runs a loop of [`scaling`] for an instruction counter.

pub mod host;
mod http;
pub mod inputs;
pub mod latency;
mod patterns;
mod programs;
pub mod scaling;
mod support;

use std::process::ExitCode;
use std::time::Instant;

use host::Host;
use inputs::{Input, Text};

/// What a workload runs.
#[derive(Clone, Copy)]
pub enum Body {
    /// Public crates at work on real input, which is loaded before the clock starts.
    Program(Input, fn(&[Text]) -> u64),
    /// A program that needs no input.
    Computation(fn() -> u64),
    /// A program that runs outside the [`Host`], and passes each request to it.
    Server(Input, fn(&[Text]) -> u64),
    /// A loop that does little but allocate, touch and free.
    Pattern(fn() -> u64),
}

/// One measured job. It returns a checksum that depends on no address and no schedule.
pub struct Workload {
    pub name: &'static str,
    pub body: Body,
}

impl Workload {
    const fn program(name: &'static str, input: Input, run: fn(&[Text]) -> u64) -> Self {
        let body = Body::Program(input, run);
        Self { name, body }
    }

    const fn pattern(name: &'static str, run: fn() -> u64) -> Self {
        let body = Body::Pattern(run);
        Self { name, body }
    }

    /// `programs` or `patterns`.
    pub fn group(&self) -> &'static str {
        match self.body {
            Body::Program(..) | Body::Computation(_) | Body::Server(..) => "programs",
            Body::Pattern(_) => "patterns",
        }
    }

    fn measure(&self) -> Result<String, String> {
        let texts = match self.body {
            Body::Program(input, _) | Body::Server(input, _) => input.load()?,
            Body::Computation(_) | Body::Pattern(_) => Vec::new(),
        };
        let start = Instant::now();
        let checksum = match self.body {
            Body::Program(_, run) => host::enter(|| run(&texts)),
            Body::Computation(run) | Body::Pattern(run) => host::enter(run),
            Body::Server(_, run) => run(&texts),
        };
        let seconds = start.elapsed().as_secs_f64();
        let peak = peak_kib().ok_or("no VmHWM in /proc/self/status: this needs Linux")?;
        Ok(format!("{seconds:.6} {peak} {checksum:016x}"))
    }
}

/// Every workload, in the order of the report.
pub static WORKLOADS: &[Workload] = &[
    Workload::program("syn", Input::Sources, programs::syntax_trees),
    Workload::program("serde-json", Input::Metadata, programs::json),
    Workload::program("toml-edit", Input::Manifests, programs::toml),
    Workload::program("markdown", Input::Markdown, programs::markdown),
    Workload::program("regex", Input::RegexTests, programs::regexes),
    Workload::program("rhai", Input::Markdown, programs::interpreter),
    Workload::program("string-maps", Input::Sources, programs::string_maps),
    Workload::program("rayon", Input::Sources, programs::map_reduce),
    Workload::program("tokio", Input::Metadata, programs::service),
    Workload { name: "http", body: Body::Server(Input::Metadata, http::registry) },
    Workload::program("persistent-maps", Input::Sources, programs::persistent_maps),
    Workload { name: "big-numbers", body: Body::Computation(programs::big_numbers) },
    Workload::pattern("pairs", patterns::pairs),
    Workload::pattern("trees", patterns::trees),
    Workload::pattern("replacement", patterns::replacement),
    Workload::pattern("larson", patterns::larson),
    Workload::pattern("producer-consumer", patterns::producer_consumer),
    Workload::pattern("short-threads", patterns::short_threads),
    Workload::pattern("growing-vectors", patterns::growing_vectors),
    Workload::pattern("buffers", patterns::buffers),
    Workload::pattern("64-threads", patterns::many_threads),
];

fn peak_kib() -> Option<u64> {
    let status = std::fs::read_to_string("/proc/self/status").ok()?;
    let line = status.lines().find(|line| line.starts_with("VmHWM:"))?;
    line.split_whitespace().nth(1)?.parse().ok()
}

fn measure(name: &str) -> Result<String, String> {
    if let Some(mix) = latency::MIXES.iter().find(|mix| mix.name == name) {
        return Ok(mix.measure());
    }
    let workload = WORKLOADS.iter().find(|workload| workload.name == name);
    workload.ok_or_else(|| format!("no workload is named {name}"))?.measure()
}

fn run(args: &[String]) -> Result<(), String> {
    match args {
        [name] => {
            let figures = measure(name)?;
            host::get().check()?;
            println!("{figures}");
            Ok(())
        }
        [shape, live, operations] => {
            let count = |text: &str| text.parse().map_err(|_| format!("{text} is not a count"));
            let (live, operations) = (count(live)?, count(operations)?);
            host::enter(|| scaling::run(shape, live, operations))?;
            host::get().check()
        }
        _ => Err("expected WORKLOAD, MIX, or SHAPE LIVE OPERATIONS".into()),
    }
}

/// The `main` of each allocator's binary.
pub fn main() -> ExitCode {
    exit_code(run(&std::env::args().skip(1).collect::<Vec<_>>()))
}

/// The `main` of a binary that puts the work inside `host`.
pub fn main_with(host: impl Host + 'static, args: &[String]) -> ExitCode {
    host::install(host);
    exit_code(run(args))
}

fn exit_code(result: Result<(), String>) -> ExitCode {
    match result {
        Ok(()) => ExitCode::SUCCESS,
        Err(message) => {
            eprintln!("error: {message}");
            ExitCode::FAILURE
        }
    }
}
