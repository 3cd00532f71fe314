//! The counters behind granule's hook: acquisitions by lock, and atomic writes by cache line and thread.

use std::cell::Cell;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicU64, AtomicUsize};

/// The heading of each kind of lock, and the module of granule that defines the type which it guards.
pub const LOCKS: [(&str, &str); 6] = [
    ("depot", "::depot"),
    ("reservoir", "granule::reservoir"),
    ("registry", "::registry"),
    ("ledger", "::budget::ledger"),
    ("lanes", "::budget::lane"),
    ("other locks", ""),
];
const LINE: usize = 64;
const LINES_MAX: usize = 1 << 18;

struct Line {
    /// The address divided by [`LINE`], or 0 while the entry is unused.
    number: AtomicUsize,
    /// A bit for each thread that has written the line.
    writers: AtomicU64,
    writes: AtomicU64,
}

static LINES: [Line; LINES_MAX] =
    [const { Line { number: AtomicUsize::new(0), writers: AtomicU64::new(0), writes: AtomicU64::new(0) } }; _];
static ACQUISITIONS: [AtomicU64; LOCKS.len()] = [const { AtomicU64::new(0) }; _];

thread_local! {
    /// This thread's bit while it is counted, and otherwise 0.
    static WRITER: Cell<u64> = const { Cell::new(0) };
}

/// Counts what `work` does on this thread, whose number must be below 64.
pub fn counted(thread: usize, work: impl FnOnce()) {
    WRITER.set(1 << thread);
    work();
    WRITER.set(0);
}

/// granule calls this for each atomic read-modify-write. If that acquires a lock, `lock` is the type that it guards.
#[unsafe(no_mangle)]
fn granule_count(address: usize, lock: Option<&'static str>) {
    let writer = WRITER.get();
    if writer == 0 {
        return;
    }
    if let Some(kind) = lock.and_then(|guarded| LOCKS.iter().position(|(_, module)| guarded.contains(module))) {
        ACQUISITIONS[kind].fetch_add(1, Relaxed);
    }
    let number = address / LINE;
    let start = (number as u64).wrapping_mul(0x9e37_79b9_7f4a_7c15) >> (u64::BITS - LINES_MAX.ilog2());
    let mut probes = (0..LINES_MAX).map(|step| &LINES[(start as usize + step) % LINES_MAX]);
    let holds =
        |line: &&Line| line.number.compare_exchange(0, number, Relaxed, Relaxed).err().is_none_or(|n| n == number);
    let Some(line) = probes.find(holds) else { std::process::abort() };
    line.writers.fetch_or(writer, Relaxed);
    line.writes.fetch_add(1, Relaxed);
}

/// The acquisitions so far, in the order of [`LOCKS`].
pub fn acquisitions() -> [u64; LOCKS.len()] {
    ACQUISITIONS.each_ref().map(|count| count.load(Relaxed))
}

/// The writes so far to each line that at least `writers` threads have written.
pub fn writes(writers: usize) -> impl Iterator<Item = u64> {
    let is_shared = move |line: &&Line| line.writers.load(Relaxed).count_ones() as usize >= writers;
    LINES.iter().filter(is_shared).map(|line| line.writes.load(Relaxed))
}
