//! A child of `fork` has a working allocator, whatever the other threads were doing.

use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::Mutex;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::thread;

use granule::{KIB, MIB};

use crate::common::pile::{Pile, Shape};
use crate::common::{Rng, isolated};

/// Runs `work` in a forked child and waits for it to succeed.
fn in_a_child(work: impl FnOnce()) {
    // SAFETY: the child uses only the allocator and system calls unless it fails, and leaves by `_exit`.
    let child = unsafe { libc::fork() };
    assert!(child >= 0, "fork failed");
    if child == 0 {
        // SAFETY: no precondition. The signal ends a child that hangs.
        unsafe { libc::alarm(30) };
        let failed = catch_unwind(AssertUnwindSafe(work)).is_err();
        // SAFETY: no precondition.
        unsafe { libc::_exit(failed.into()) };
    }
    let mut status = 0;
    // SAFETY: `status` is valid for the write.
    assert_eq!(unsafe { libc::waitpid(child, &mut status, 0) }, child);
    assert!(!libc::WIFSIGNALED(status) || libc::WTERMSIG(status) != libc::SIGALRM, "a child hung");
    assert_eq!(status, 0, "a child failed");
}

/// Runs `work` while other threads allocate, free each other's blocks, start, exit and trim.
fn amid_allocation(work: impl FnOnce()) {
    static STOP: AtomicBool = AtomicBool::new(false);
    static TRAY: Mutex<Option<Pile>> = Mutex::new(None);

    // No thread is then in the first call, which a child would wait for.
    granule::instance();
    let threads = [0, 1].map(|seed| {
        thread::spawn(move || {
            let mut rng = Rng::new(seed);
            while !STOP.load(Relaxed) {
                let pile = Pile::new(Shape::mixed(16, 256 * KIB), 128 * KIB, rng.next_u64());
                let other = TRAY.lock().unwrap().replace(pile);
                match rng.below(64) {
                    0 => granule::instance().trim(),
                    1..4 => thread::spawn(move || drop(other)).join().unwrap(),
                    4..8 => drop(std::hint::black_box(Vec::<u8>::with_capacity(rng.size(MIB, 64 * MIB)))),
                    _ => thread::yield_now(),
                }
            }
        })
    });
    work();
    STOP.store(true, Relaxed);
    threads.into_iter().for_each(|thread| thread.join().unwrap());
}

#[test]
fn no_child_hangs() {
    isolated(|| {
        let mut inherited = thread::spawn(|| Some(Pile::new(Shape::mixed(16, KIB), 16 * KIB, 1))).join().unwrap();
        amid_allocation(|| {
            for seed in 0..1000 {
                in_a_child(|| {
                    drop(inherited.take());
                    drop(Pile::new(Shape::mixed(16, 32 * KIB), 64 * KIB, seed));
                    drop(std::hint::black_box([MIB, 40 * MIB].map(Vec::<u8>::with_capacity)));
                    if seed % 8 == 0 {
                        granule::instance().trim();
                    }
                });
            }
        });
        granule::instance().verify().unwrap();
    });
}

#[cfg(not(granule_plain_os))]
#[test]
fn a_child_still_returns_memory() {
    use std::time::Duration;

    use crate::common::kernel::Baseline;
    use crate::common::{assert_at_most, within};

    isolated(|| {
        let use_memory = || drop(Pile::new(Shape::mixed(16, 64 * KIB).shuffled(), 64 * MIB, 1));
        let baseline = Baseline::now();
        // This starts the parent's background thread, which a child does not inherit.
        use_memory();
        amid_allocation(|| {
            in_a_child(|| {
                use_memory();
                granule::instance().trim();
                assert_at_most(baseline.resident(), 16 * MIB, "resident in a child after trim");
            });
            in_a_child(|| {
                use_memory();
                within(Duration::from_secs(3), || baseline.resident() <= 16 * MIB);
                assert_at_most(baseline.resident(), 16 * MIB, "resident in a child within 3 s");
            });
        });
    });
}
