//! A `fork` while the background thread is at work.

use std::hint::black_box;
use std::sync::Mutex;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::SeqCst;
use std::time::Duration;

use granule::{Config, MIB, instance};

use crate::PATIENCE;
use crate::common::{isolated, within};
use crate::{Blobs, request};

#[test]
fn a_child_that_was_forked_during_a_look_at_the_kernel_can_use_caches() {
    isolated(|| {
        instance().set_target(32 * MIB).unwrap();
        let caches: Vec<Blobs> = (0..2000).map(|_| instance().cache("rows").open().unwrap()).collect();
        caches.iter().for_each(|cache| request(cache, 0..2, 2000));
        // The process is near its target, so the looks are frequent, but nothing has to give way.
        instance().set_target(instance().used() + instance().report().heap.unaccounted + 8 * MIB).unwrap();
        for number in 0..300 {
            std::thread::sleep(Duration::from_micros(number * 977 % 3000));
            in_a_child(|| instance().cache::<u8, u8>("new").open().is_ok());
        }
    });
}

#[test]
fn a_child_that_was_forked_while_the_background_thread_tunes_and_evicts_can_use_caches() {
    isolated(|| {
        instance().configure(Config::new().target(32 * MIB).tuning_interval(Duration::from_millis(1))).unwrap();
        let caches: Vec<Blobs> = (0..500).map(|_| instance().cache("rows").open().unwrap()).collect();
        for _ in 0..40 {
            caches.iter().for_each(|cache| request(cache, 0..30, 2000));
            // Each of these is too small for this thread to wait until the caches have given way.
            let mut taken = Vec::new();
            for _ in 0..10 {
                taken.push(black_box(vec![1u8; 100_000]));
                in_a_child(|| {
                    caches.iter().step_by(10).for_each(|cache| request(cache, 30..31, 2000));
                    instance().report().caches.len() == caches.len()
                });
            }
        }
    });
}

#[test]
fn a_fork_does_not_wait_for_a_drop_that_needs_the_forking_threads_lock() {
    static LOCK: Mutex<()> = Mutex::new(());
    static BLOCKED: AtomicBool = AtomicBool::new(false);
    struct Locking(#[expect(dead_code)] Vec<u8>);
    impl Drop for Locking {
        fn drop(&mut self) {
            BLOCKED.store(true, SeqCst);
            drop(LOCK.lock());
        }
    }
    isolated(|| {
        instance().set_target(64 * MIB).unwrap();
        let cache = instance().cache("rows").open().unwrap();
        (0..200).for_each(|key| drop(cache.get_or_insert_with(&key, || Locking(vec![1; 100_000])).unwrap()));
        let _held = LOCK.lock();
        let _taken = black_box(vec![1u8; 60 * MIB]);
        assert!(within(PATIENCE, || BLOCKED.load(SeqCst)));
        in_a_child(|| black_box(vec![1u8; 1000]).len() == 1000);
    });
}

/// Forks, and fails the test unless `work` returns true in the child.
fn in_a_child(work: impl FnOnce() -> bool) {
    // SAFETY: the child uses only the crate, and then exits without running handlers.
    unsafe {
        let (child, mut status) = (libc::fork(), 0);
        if child == 0 {
            libc::alarm(PATIENCE.as_secs() as u32);
            libc::_exit((!work()).into());
        }
        assert_eq!((libc::waitpid(child, &mut status, 0), status), (child, 0));
    }
}
