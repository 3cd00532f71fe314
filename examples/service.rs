//! A small query service under one target of 256 MiB, through three phases of load.
//!
//! ```text
//! cargo run --release --example service [PAGE]
//! ```
//!
//! Nothing here has a size of its own: the caches, the sorts and the sessions share the one number. The
//! last report is written to PAGE, by default `target/memory.html`.

use std::error::Error;
use std::path::PathBuf;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::{Duration, Instant};
use std::{env, fs, thread};

use granule::{Cache, Granule, KIB, MIB, Session, Sorter};

#[global_allocator]
static ALLOC: Granule = Granule::new();

const TARGET: usize = 256 * MIB;
const PHASE: Duration = Duration::from_secs(4);

struct Service {
    plans: Cache<u64, Vec<u64>>,
    results: Cache<u64, Vec<u64>>,
    draws: AtomicU64,
}

fn mix(value: u64) -> u64 {
    let mixed = (value ^ value >> 31).wrapping_mul(0x9e37_79b9_7f4a_7c15);
    mixed ^ mixed >> 29
}

/// Stands for planning or running a query: `bytes` that each take some `effort`.
fn compute(key: u64, bytes: usize, effort: usize) -> Vec<u64> {
    (0..bytes as u64 / 8).map(|at| (0..effort).fold(key + at, |word, _| mix(word))).collect()
}

impl Service {
    fn draw(&self) -> u64 {
        mix(mix(self.draws.fetch_add(1, Relaxed)))
    }

    /// Runs queries whose plans and results would take so many MiB in all. A plan is dearer to make.
    fn query(&self, count: usize, plans: u64, results: u64) -> Result<(), granule::Error> {
        for _ in 0..count {
            let (plan, result) = (self.draw() % (plans * 128), self.draw() % (results * 64));
            self.plans.get_or_insert_with(&plan, || compute(plan, 8000, 12))?;
            self.results.get_or_insert_with(&result, || compute(result, 16_000, 2))?;
        }
        Ok(())
    }

    fn sort(&self, bytes: usize) -> Result<(), granule::Error> {
        let (mut sorter, mut row) = (Sorter::new(granule::instance().work_area("order by").open()?), [0; 200]);
        for _ in 0..bytes / row.len() {
            row[..8].copy_from_slice(&self.draw().to_be_bytes());
            sorter.push(&row)?;
        }
        let mut sorted = sorter.finish()?;
        while sorted.next_record()?.is_some() {}
        Ok(())
    }

    /// A user logs in, and keeps some state.
    fn log_in(&self, number: usize) -> Result<Session, granule::Error> {
        let session = granule::instance().session(&format!("user {number}")).limit(16 * MIB).open()?;
        let rows = 20 + (40_000 / (20 + self.draw() % 2000)) as usize;
        session.state(|| vec![vec![1u8; KIB]; rows])?;
        Ok(session)
    }
}

/// A request that would grow without end. It alone fails.
fn run_away() -> Result<(), granule::Error> {
    let (session, mut rows) = (granule::instance().session("runaway").limit(16 * MIB).open()?, Vec::new());
    loop {
        session.enter(|| rows.push(vec![1u8; 4 * KIB]));
        session.check()?;
    }
}

/// Repeats `work` on another thread for a phase, and meanwhile shows where the memory is.
fn phase(name: &str, mut work: impl FnMut() -> Result<(), granule::Error> + Send) -> Result<(), granule::Error> {
    let start = Instant::now();
    thread::scope(|scope| {
        let worker = scope.spawn(move || (0..).take_while(|_| start.elapsed() < PHASE).try_for_each(|_| work()));
        for _ in 0..5 {
            thread::sleep(PHASE / 5);
            let report = granule::instance().report();
            let held =
                |name| report.holdings.iter().filter(|one| one.name == name).map(|one| one.bytes / MIB).sum::<usize>();
            let [plans, results, sessions] = ["plans", "results", "sessions"].map(held);
            let (sorts, spilled) = (report.pga.target / MIB, report.pga.temp.spilled >> 20);
            let resident = report.heap.resident.map_or("?".into(), |bytes| (bytes / MIB).to_string());
            println!("{name:9} {plans:6} {results:8} {sorts:6} {sessions:9} {resident:>9} {spilled:8}");
        }
        worker.join().expect("the worker does not panic")
    })
}

fn main() -> Result<(), Box<dyn Error>> {
    let page = env::args_os().nth(1).map_or_else(|| "target/memory.html".into(), PathBuf::from);
    let memory = granule::instance();
    memory.set_target(TARGET)?;
    let service =
        Service { plans: memory.cache("plans").open()?, results: memory.cache("results").open()?, draws: 0.into() };

    println!("MiB        plans  results  sorts  sessions  resident  spilled");
    phase("caches", || service.query(1000, 160, 400))?;
    phase("sorts", || service.query(2000, 40, 20).and_then(|()| service.sort(110 * MIB)))?;
    let mut users = Vec::new();
    phase("sessions", || {
        if users.len() < 1000 {
            users.push(service.log_in(users.len())?);
            if users.len() == 500 {
                run_away().unwrap_or_else(|error| println!("refused: {error}"));
            }
        }
        service.query(50, 160, 400)
    })?;

    let report = memory.report();
    println!("\n{report}");
    if let Some(peak) = report.heap.peak_resident {
        println!("The kernel's peak was {} MiB, for a target of {} MiB.", peak / MIB, TARGET / MIB);
    }
    page.parent().map_or(Ok(()), fs::create_dir_all)?;
    fs::write(&page, report.to_html())?;
    println!("The report is in {}.", page.display());
    Ok(())
}
