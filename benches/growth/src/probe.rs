//! What the cases share: the clock, and threads that do nothing.

use std::sync::mpsc;
use std::thread;

use granule::MIB;

fn thread_nanoseconds() -> f64 {
    let mut time = libc::timespec { tv_sec: 0, tv_nsec: 0 };
    // SAFETY: the call only writes to `time`.
    unsafe { libc::clock_gettime(libc::CLOCK_THREAD_CPUTIME_ID, &mut time) };
    time.tv_sec as f64 * 1e9 + time.tv_nsec as f64
}

/// Prints this thread's CPU time for each of the `count` operations that `work` does.
#[inline(never)]
pub fn timed(label: &str, count: usize, work: &mut dyn FnMut()) {
    let start = thread_nanoseconds();
    work();
    println!("{label}, ns\t{}", (thread_nanoseconds() - start) / count as f64);
}

pub fn print_mib(label: &str, bytes: usize) {
    println!("{label}, MiB\t{}", bytes as f64 / MIB as f64);
}

/// Starts threads that each run `first` and then sleep until the process ends.
pub fn park(threads: usize, first: impl Fn() + Clone + Send + 'static) {
    let (done, wait) = mpsc::channel();
    for _ in 0..threads {
        let (first, done) = (first.clone(), done.clone());
        let sleeper = move || {
            first();
            done.send(()).unwrap();
            loop {
                thread::park();
            }
        };
        thread::Builder::new().stack_size(128 << 10).spawn(sleeper).unwrap();
        wait.recv().unwrap();
    }
}

/// A number that looks random.
pub fn mix(number: usize) -> usize {
    let product = (number as u64 + 1).wrapping_mul(0x9e37_79b9_7f4a_7c15);
    ((product ^ product >> 32).wrapping_mul(0xd6e8_feb8_6659_fd93) >> 32) as usize
}
