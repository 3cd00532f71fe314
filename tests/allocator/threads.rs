//! What a thread costs while it lives, and what it leaves behind.

use std::cell::RefCell;
use std::ffi::c_void;
use std::hint::black_box;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::sync::{Arc, Barrier, OnceLock};
use std::{ptr, thread};

use granule::{KIB, MIB};

use crate::common::kernel::Baseline;
use crate::common::pile::{Pile, Shape};
use crate::common::{assert_at_most, isolated, sleep_for_good};

#[test]
fn a_thread_with_few_blocks_is_cheap() {
    // In the second case the large heap keeps growing between the threads' first blocks.
    for growth in [0, 256 * KIB] {
        isolated(|| {
            let mut heap = Pile::new(Shape::fixed(4 * KIB), 128 * MIB, 1);
            let baseline = Baseline::now();
            let ready = Arc::new(Barrier::new(2));
            for _ in 0..200 {
                let theirs = ready.clone();
                thread::spawn(move || {
                    let blocks: [Vec<u8>; 10] = std::array::from_fn(|power| vec![1; 16 << power]);
                    black_box(&blocks);
                    theirs.wait();
                    sleep_for_good()
                });
                ready.wait();
                assert!(heap.grow(growth));
            }
            let each = (baseline.resident() / 200).saturating_sub(growth);
            assert_at_most(each, 80 * KIB, format_args!("a thread and its stack, heap growing by {growth}"));
        });
    }
}

#[test]
fn threads_that_park_after_a_burst_keep_little() {
    const THREADS: usize = 1000;
    isolated(|| {
        let (baseline, ready) = (Baseline::now(), Arc::new(Barrier::new(2)));
        for _ in 0..THREADS {
            let theirs = ready.clone();
            let work = move || {
                black_box((1..200).map(|step| vec![1u8; step * 37]).collect::<Vec<_>>());
                let _kept = black_box(vec![1u8; 1000]);
                theirs.wait();
                sleep_for_good()
            };
            thread::Builder::new().stack_size(64 * KIB).spawn(work).unwrap();
            ready.wait();
        }
        assert_at_most(baseline.peak() / THREADS, 80 * KIB, "a parked thread and its stack");
    });
}

static KEY: OnceLock<libc::pthread_key_t> = OnceLock::new();
static DESTRUCTORS: AtomicUsize = AtomicUsize::new(0);

fn allocate_in_a_destructor() {
    black_box([24, 200, 3000, 40_000].map(|size| vec![1u8; size]));
    DESTRUCTORS.fetch_add(1, Relaxed);
}

/// Asks for the key's destructor to run `rounds` times as this thread exits.
fn arm_key(rounds: usize) {
    // SAFETY: the key is never deleted, and its value is never dereferenced.
    assert_eq!(unsafe { libc::pthread_setspecific(*KEY.get().unwrap(), ptr::without_provenance(rounds)) }, 0);
}

extern "C" fn key_destructor(rounds: *mut c_void) {
    allocate_in_a_destructor();
    arm_key(rounds.addr() - 1);
}

/// Allocates in a `thread_local!` destructor, and in all four rounds of key destructors.
fn run_a_rust_thread() {
    struct Local(Vec<String>);

    impl Drop for Local {
        fn drop(&mut self) {
            allocate_in_a_destructor();
        }
    }

    thread_local!(static LOCAL: RefCell<Local> = const { RefCell::new(Local(Vec::new())) });
    let thread = thread::spawn(|| {
        LOCAL.with_borrow_mut(|local| local.0.push("kept to the end".repeat(10)));
        arm_key(4);
    });
    thread.join().unwrap();
}

/// Meets the allocator for the first time in a key destructor.
fn run_a_foreign_thread() {
    extern "C" fn start(_: *mut c_void) -> *mut c_void {
        arm_key(1);
        ptr::null_mut()
    }

    // SAFETY: `pthread_create` fills in `thread`, which is joined once.
    unsafe {
        let mut thread = std::mem::zeroed();
        assert_eq!(libc::pthread_create(&mut thread, ptr::null(), start, ptr::null_mut()), 0);
        assert_eq!(libc::pthread_join(thread, ptr::null_mut()), 0);
    }
}

#[test]
fn short_threads_allocate_in_their_destructors() {
    isolated(|| {
        let mut key = 0;
        // SAFETY: `key` is valid for the write, and the destructor accepts any value.
        assert_eq!(unsafe { libc::pthread_key_create(&mut key, Some(key_destructor)) }, 0);
        KEY.set(key).unwrap();
        let baseline = Baseline::now();
        thread::scope(|scope| {
            for run in [run_a_rust_thread, run_a_rust_thread, run_a_rust_thread, run_a_foreign_thread] {
                scope.spawn(move || (0..5000).for_each(|_| run()));
            }
        });
        assert_eq!(DESTRUCTORS.load(Relaxed), 15_000 * 5 + 5000);
        assert_at_most(baseline.resident(), 2 * MIB, "growth over 20,000 threads");
    });
}
