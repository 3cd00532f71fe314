//! What the test binaries share: a process for each scenario, the kernel's figures, seeded random
//! numbers and piles of blocks.

// Each test binary uses a part of this.
#![allow(dead_code)]

pub mod folder;
#[cfg(all(target_os = "linux", target_env = "gnu", target_pointer_width = "64"))]
pub mod host;
#[cfg(target_os = "linux")]
pub mod kernel;
pub mod pile;

use std::cell::Cell;
use std::ffi::OsStr;
use std::io::Read;
use std::process::{Command, ExitStatus, Stdio};
use std::time::{Duration, Instant};
use std::{env, thread};

/// Whether this is the back end that can return part of a mapping, and empty a sleeping thread's bins.
pub const TUNED: bool = cfg!(all(target_os = "linux", not(granule_plain_os)));
/// In a child, the number of the [`Process::run`] call that it is there for.
const CASE: &str = "SCENARIO_CASE";
/// A child's last words, which show that its scenario was found and ran to the end.
const FINISHED: &str = "the scenario has finished";

/// Runs a scenario in a process of its own, with the defaults of [`Process`].
pub fn isolated(scenario: impl FnOnce()) {
    Process::new().run(scenario);
}

/// Runs the test binary again, for the current test alone.
///
/// A test may call [`run`](Self::run) several times, on its own thread. Each call gets a new
/// process, which runs the test from the top and skips the scenarios of the other calls.
pub struct Process {
    command: Command,
    deadline: Duration,
}

/// How a process ended, and what it printed.
pub struct Output {
    pub status: ExitStatus,
    pub stdout: String,
    pub stderr: String,
}

impl Process {
    /// A process with no `GRANULE_` variables and a deadline that only a hang should miss.
    pub fn new() -> Self {
        let mut command = Command::new(env::current_exe().unwrap());
        clear_settings(&mut command);
        Self { command, deadline: Duration::from_secs(120) }
    }

    pub fn env(mut self, name: &str, value: impl AsRef<OsStr>) -> Self {
        self.command.env(name, value);
        self
    }

    pub fn deadline(mut self, deadline: Duration) -> Self {
        self.deadline = deadline;
        self
    }

    /// Sets a resource limit, such as `libc::RLIMIT_AS`, before the program starts.
    #[cfg(unix)]
    pub fn rlimit(mut self, resource: impl Into<i64>, value: usize) -> Self {
        use std::os::unix::process::CommandExt;

        let (resource, limit) = (resource.into(), libc::rlimit { rlim_cur: value as _, rlim_max: value as _ });
        // SAFETY: `limit` is a valid `rlimit`.
        let set = move || match unsafe { libc::setrlimit(resource as _, &limit) } {
            0 => Ok(()),
            _ => Err(std::io::Error::last_os_error()),
        };
        // SAFETY: `set` makes one system call, and neither allocates nor locks.
        unsafe { self.command.pre_exec(set) };
        self
    }

    /// Fails the test unless `scenario` returns in time. The output is `None` in the process of
    /// another call, and if `SKIP_PROCESSES` is set.
    pub fn run(self, scenario: impl FnOnce()) -> Option<Output> {
        let output = self.outcome(scenario)?;
        assert!(output.status.success(), "the scenario failed: {}\n{}{}", output.status, output.stdout, output.stderr);
        assert!(output.stdout.contains(FINISHED), "the scenario did not run:\n{}", output.stdout);
        output.stdout.lines().filter(|line| line.starts_with("measured")).for_each(|line| println!("{line}"));
        Some(output)
    }

    /// As [`run`](Self::run), for a scenario that may end its process.
    pub fn outcome(mut self, scenario: impl FnOnce()) -> Option<Output> {
        thread_local!(static CALLS: Cell<usize> = const { Cell::new(0) });
        let case = CALLS.replace(CALLS.get() + 1).to_string();
        if let Ok(wanted) = env::var(CASE) {
            if wanted == case {
                // The harness allocates after it has started this thread, which would disturb the figures.
                #[cfg(target_os = "linux")]
                within(self.deadline, kernel::main_thread_sleeps);
                scenario();
                println!("{FINISHED}");
                std::process::exit(0);
            }
            return None;
        }
        if env::var_os("SKIP_PROCESSES").is_some() {
            return None;
        }
        let thread = thread::current();
        let test = thread.name().expect("the test's own thread has the test's name");
        self.command.args([test, "--exact", "--nocapture", "--include-ignored"]).env(CASE, &case);
        Some(wait_for(&mut self.command, self.deadline))
    }
}

/// Keeps the developer's own settings out of a child.
pub fn clear_settings(command: &mut Command) -> &mut Command {
    for (name, _) in env::vars_os().filter(|(name, _)| name.as_encoded_bytes().starts_with(b"GRANULE_")) {
        command.env_remove(name);
    }
    command
}

/// Runs a command, and fails the test unless it succeeds within the deadline.
pub fn finish(command: &mut Command, deadline: Duration) -> Output {
    let output = wait_for(command, deadline);
    assert!(output.status.success(), "{command:?} failed: {}\n{}{}", output.status, output.stdout, output.stderr);
    output
}

fn wait_for(command: &mut Command, deadline: Duration) -> Output {
    fn drain(mut pipe: impl Read + Send + 'static) -> thread::JoinHandle<String> {
        thread::spawn(move || {
            let mut bytes = Vec::new();
            pipe.read_to_end(&mut bytes).unwrap();
            String::from_utf8_lossy(&bytes).into_owned()
        })
    }

    let mut child = command.stdin(Stdio::null()).stdout(Stdio::piped()).stderr(Stdio::piped()).spawn().unwrap();
    let (stdout, stderr) = (drain(child.stdout.take().unwrap()), drain(child.stderr.take().unwrap()));
    let in_time = within(deadline, || child.try_wait().unwrap().is_some());
    if !in_time {
        child.kill().unwrap();
    }
    let status = child.wait().unwrap();
    let (stdout, stderr) = (stdout.join().unwrap(), stderr.join().unwrap());
    assert!(in_time, "{command:?} hung for {deadline:?}\n{stdout}{stderr}");
    Output { status, stdout, stderr }
}

/// Whether `condition` comes true before the deadline. The wait does not allocate.
pub fn within(deadline: Duration, mut condition: impl FnMut() -> bool) -> bool {
    let start = Instant::now();
    while !condition() {
        if start.elapsed() >= deadline {
            return false;
        }
        thread::sleep(Duration::from_millis(5));
    }
    true
}

/// Parks this thread until the process ends.
pub fn sleep_for_good() -> ! {
    loop {
        thread::park();
    }
}

/// Asserts that a count of bytes is within its bound. `--nocapture` shows the figure. The bounds are
/// those of the tuned back end, and the plain one only runs the scenario.
#[track_caller]
pub fn assert_at_most(bytes: usize, bound: usize, what: impl std::fmt::Display) {
    let (kib, most) = (bytes.div_ceil(1024), bound / 1024);
    assert!(bytes <= bound || !TUNED, "{what}: {kib} KiB, over the bound of {most} KiB");
    println!("\nmeasured {what}: {kib} KiB of {most} KiB");
}

/// A seeded generator (SplitMix64).
#[derive(Clone)]
pub struct Rng(u64);

impl Rng {
    pub fn new(seed: u64) -> Self {
        Self(seed)
    }

    pub fn next_u64(&mut self) -> u64 {
        self.0 = self.0.wrapping_add(0x9e37_79b9_7f4a_7c15);
        let mixed = (self.0 ^ (self.0 >> 30)).wrapping_mul(0xbf58_476d_1ce4_e5b9);
        let mixed = (mixed ^ (mixed >> 27)).wrapping_mul(0x94d0_49bb_1331_11eb);
        mixed ^ (mixed >> 31)
    }

    /// A number in `0..bound`.
    pub fn below(&mut self, bound: usize) -> usize {
        ((u128::from(self.next_u64()) * bound as u128) >> 64) as usize
    }

    /// A size in `least..most`, where `most` is `least` times a power of two. Each doubling is as
    /// likely as the next.
    pub fn size(&mut self, least: usize, most: usize) -> usize {
        let base = least << self.below((most / least).ilog2() as usize);
        base + self.below(base)
    }
}
