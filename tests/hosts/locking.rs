//! Locked memory that the crate did not ask for, or that it has lost. A test ends early where the system forbids the lock.
#![cfg(not(granule_plain_os))]

use std::hint::black_box;

use granule::{Config, MIB, instance};

use crate::common::{isolated, kernel};
use crate::in_a_child;

fn warns_of(words: &str) -> bool {
    instance().report().warnings.iter().any(|warning| warning.contains(words))
}

#[test]
fn a_forked_child_says_that_it_is_not_locked_and_can_lock_again() {
    isolated(|| {
        let lock = || instance().configure(Config::new().target(128 * MIB).lock_memory(true));
        let setting = || instance().config().get("lock_memory").unwrap();
        if lock().is_err() {
            return;
        }
        in_a_child(|| {
            assert!(warns_of("lock_memory") && setting() == "off" && kernel::locked() == 0);
            lock().unwrap();
            let _held = black_box(vec![1u8; 8 * MIB]);
            assert!(!warns_of("lock") && setting() == "on" && kernel::locked() >= 8 * MIB);
        });
        in_a_child(|| {
            instance().configure(Config::new().lock_memory(false)).unwrap();
            assert!(!warns_of("lock"));
        });
        assert!(!warns_of("lock") && setting() == "on");
    });
}

fn can_lock_much() -> bool {
    let (len, flags) = (512 * MIB, libc::MAP_PRIVATE | libc::MAP_ANONYMOUS | libc::MAP_NORESERVE);
    // SAFETY: the mapping is new, and nobody else sees it.
    unsafe {
        let start = libc::mmap(std::ptr::null_mut(), len, libc::PROT_READ, flags, -1, 0);
        let is_locked = libc::mlock2(start, len, libc::MLOCK_ONFAULT) == 0;
        libc::munmap(start, len);
        is_locked
    }
}

#[test]
fn pages_that_mlockall_keeps_count_as_free() {
    for on_fault in [libc::MCL_ONFAULT, 0] {
        isolated(|| {
            // SAFETY: locking changes no contents.
            if !can_lock_much() || unsafe { libc::mlockall(libc::MCL_CURRENT | libc::MCL_FUTURE | on_fault) } != 0 {
                return;
            }
            let baseline = kernel::Baseline::now();
            let mut blocks = black_box(vec![vec![1u8; MIB]; 100]);
            blocks = blocks.into_iter().step_by(10).collect();
            instance().trim();
            let (free, resident) = (instance().report().heap.free, baseline.resident());
            assert!(free >= 80 * MIB && free + 16 * MIB >= resident, "{free} of {resident} bytes");
            assert!(free <= kernel::resident() && warns_of("mlockall"));
            // SAFETY: as above.
            assert_eq!(unsafe { libc::munlockall() }, 0);
            instance().trim();
            assert!(instance().report().heap.free < 4 * MIB && !warns_of("mlockall") && blocks.len() == 10);
            instance().verify().unwrap();
        });
    }
}
