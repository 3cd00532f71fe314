//! Locking the heap in physical memory. Each case has its own process, and its own `RLIMIT_MEMLOCK`.

use std::hint::black_box;

use granule::{Config, ErrorKind, KIB, MIB, instance};

use crate::common::kernel::{Baseline, locked};
use crate::common::{Process, assert_at_most, isolated};

/// Gives up this thread's capabilities, since the limit does not bind one with `CAP_IPC_LOCK`.
fn drop_privileges() {
    const VERSION_3: u32 = 0x2008_0522;
    let (mut header, none) = ([VERSION_3, 0], [0u32; 6]);
    // SAFETY: these are the header and the two sets that the call reads.
    assert_eq!(unsafe { libc::syscall(libc::SYS_capset, header.as_mut_ptr(), none.as_ptr()) }, 0);
}

fn under_a_low_limit() -> Process {
    Process::new().rlimit(libc::RLIMIT_MEMLOCK, 64 * KIB)
}

#[test]
fn a_refusal_names_the_limit_and_changes_nothing() {
    under_a_low_limit().run(|| {
        drop_privileges();
        let before = instance().config();
        let error = instance().configure(Config::new().target(64 * MIB).lock_memory(true)).unwrap_err();
        assert_eq!(error.kind(), ErrorKind::LimitExceeded);
        let message = error.to_string();
        assert!(message.contains("cannot lock 64 MiB") && message.contains("RLIMIT_MEMLOCK is 64 KiB"), "{message}");
        black_box(vec![1u8; 48 * MIB]);
        assert_eq!((instance().config(), locked()), (before, 0));
    });
}

#[test]
fn a_refused_variable_is_reported_and_the_program_runs() {
    let output = under_a_low_limit().env("GRANULE_LOCK_MEMORY", "on").run(|| {
        drop_privileges();
        assert_eq!((instance().config().get("lock_memory").unwrap(), locked()), ("off".into(), 0));
        instance().set_target(64 * MIB).unwrap();
    });
    assert!(output.is_none_or(|output| output.stderr.contains("RLIMIT_MEMLOCK is 64 KiB")));
}

/// Whether the system lets this process lock 256 MiB. Where it does not, the refusal is checked.
fn try_to_lock() -> bool {
    let result = instance().configure(Config::new().target(256 * MIB).lock_memory(true));
    result.inspect_err(|error| assert!(error.to_string().contains("RLIMIT_MEMLOCK"), "{error}")).is_ok()
}

#[test]
fn locked_pages_stay_in_memory_until_they_are_returned() {
    isolated(|| {
        let early = black_box(vec![1u8; 4 * MIB]);
        let baseline = Baseline::now();
        if !try_to_lock() {
            return;
        }
        assert_at_most(baseline.resident(), 4 * MIB, "locking, before any use");
        let later = black_box((vec![vec![1u8; 1000]; 40_000], vec![1u8; 40 * MIB]));
        assert!(locked() >= 80 * MIB, "{} bytes are locked", locked());
        drop(later);
        instance().trim();
        assert_at_most(baseline.resident(), 8 * MIB, "locked memory after trim");
        assert!(black_box(vec![0u8; 2 * MIB]).iter().all(|&byte| byte == 0) && locked() >= early.len());
        instance().configure(Config::new().lock_memory(false)).unwrap();
        assert_eq!(locked(), 0);
    });
}

#[test]
fn a_heap_that_outgrows_the_limit_says_so_once_and_goes_on() {
    let output = under_a_low_limit().run(|| {
        if try_to_lock() {
            drop_privileges();
            assert_eq!(instance().set_target(512 * MIB).unwrap_err().kind(), ErrorKind::LimitExceeded);
            assert_eq!(instance().target(), 256 * MIB);
            black_box([40, 50].map(|mib| vec![1u8; mib * MIB]));
            println!("it was locked");
        }
    });
    if let Some(output) = output.filter(|output| output.stdout.contains("it was locked")) {
        assert_eq!(output.stderr.matches("outgrown RLIMIT_MEMLOCK").count(), 1, "{}", output.stderr);
    }
}
