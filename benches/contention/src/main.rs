//! Counts the locks and the atomic writes that threads share. It times nothing, so it needs few cores.
//!
//! ```text
//! RUSTFLAGS="--cfg granule_counting" cargo run --release -p contention --target-dir target/counting -- [FILTER]
//! ```

mod counts;
mod workloads;

use std::process::{Command, ExitCode};
use std::sync::Barrier;
use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::Relaxed;

use workloads::{Mailbox, WORKLOADS, Worker, Workload};

#[global_allocator]
static ALLOC: granule::Granule = granule::Granule::new();

const THREADS: [usize; 2] = [2, 64];
/// Tells a child process which workload to run, and on how many threads.
const CASE: &str = "CONTENTION_CASE";

/// Stands in for the C library's function, so that granule makes as many shards and lanes as it would on 64 cores.
///
/// # Safety
/// `set` must point to `size` writable bytes, and those must be at least 8.
#[cfg(target_os = "linux")]
#[unsafe(no_mangle)]
unsafe extern "C" fn sched_getaffinity(_: libc::pid_t, size: usize, set: *mut u8) -> libc::c_int {
    // SAFETY: the caller's promise.
    unsafe {
        set.write_bytes(0, size);
        set.write_bytes(u8::MAX, 8);
    }
    0
}

/// Prints one row. As many rounds as are counted run first, to reach the steady state.
fn run((name, round, rounds): Workload, threads: usize) -> ExitCode {
    let mailboxes: Vec<_> = (0..threads).map(|_| Mailbox::default()).collect();
    let (in_step, operations) = (Barrier::new(threads), AtomicUsize::new(0));
    let work = |thread| {
        let mut worker = Worker::new(thread, &mailboxes);
        // The barrier keeps all threads active together, as they would be with a core for each.
        let mut run_rounds = || (0..rounds).map(|_| (round(&mut worker), in_step.wait()).0).sum();
        run_rounds();
        counts::counted(thread, || _ = operations.fetch_add(run_rounds(), Relaxed));
    };
    std::thread::scope(|scope| (0..threads).for_each(|thread| _ = scope.spawn(move || work(thread))));

    if counts::writes(1).next().is_none() {
        eprintln!("nothing was counted: build with RUSTFLAGS=\"--cfg granule_counting\"");
        return ExitCode::FAILURE;
    }
    let most = (threads / 2 + 1).max(2);
    let writes = [counts::writes(2).sum(), counts::writes(most).sum(), counts::writes(2).max().unwrap_or(0)];
    let cell = |count: u64| format!(" {:.0} |", count as f64 * 1e6 / operations.load(Relaxed) as f64);
    println!(
        "| {name} | {threads} |{}",
        counts::acquisitions().into_iter().chain(writes).map(cell).collect::<String>()
    );
    ExitCode::SUCCESS
}

fn main() -> ExitCode {
    let cases = || WORKLOADS.into_iter().flat_map(|workload| THREADS.map(|threads| (workload, threads)));
    if let Some((workload, threads)) = std::env::var(CASE).ok().and_then(|case| cases().nth(case.parse().ok()?)) {
        return run(workload, threads);
    }
    println!("Counts for each million operations. An operation is an allocation, a free, or a whole request.\n");
    let locks = counts::LOCKS.map(|(heading, _)| heading).join(" | ");
    println!("| workload | threads | {locks} | shared writes | common writes | busiest line |");
    println!("|---|{}", "--:|".repeat(counts::LOCKS.len() + 4));
    let program = std::env::current_exe().expect("the program has a path");
    for (case, _) in cases().enumerate().filter(|(_, ((name, ..), _))| measure::wanted(name)) {
        if !Command::new(&program).env(CASE, case.to_string()).status().is_ok_and(|status| status.success()) {
            return ExitCode::FAILURE;
        }
    }
    ExitCode::SUCCESS
}
