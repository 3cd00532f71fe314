//! The crate on the hosts that people run it on: in containers, under filters and limits, and across forks.
#![cfg(all(target_os = "linux", target_env = "gnu", target_pointer_width = "64"))]

#[path = "../common/mod.rs"]
mod common;

mod background;
mod filter;
mod groups;
mod huge_pages;
mod locking;
mod resizing;
mod series;
mod temp;
mod variables;

use std::panic::{AssertUnwindSafe, catch_unwind};
use std::time::Duration;

#[global_allocator]
static ALLOC: granule::Granule = granule::Granule::new();

/// How long a test waits for timed work, which takes a second or two on an idle machine.
const PATIENCE: Duration = Duration::from_secs(30);

/// Runs `work` in a forked child and waits for it to succeed.
fn in_a_child(work: impl FnOnce()) {
    // A child must not find a lock held that belongs to a thread which it does not have.
    assert!(common::within(PATIENCE, others_sleep));
    // SAFETY: the other threads are asleep, and the child leaves by `_exit`. The alarm ends one that hangs.
    unsafe {
        let (child, mut status) = (libc::fork(), 0);
        if child == 0 {
            libc::alarm(2 * PATIENCE.as_secs() as u32);
            libc::_exit(catch_unwind(AssertUnwindSafe(work)).is_err().into());
        }
        assert!(
            child > 0 && libc::waitpid(child, &mut status, 0) == child && status == 0,
            "the child ended with {status}"
        );
    }
}

fn others_sleep() -> bool {
    let tasks = std::fs::read_dir("/proc/self/task").unwrap();
    let states = tasks.filter_map(|task| std::fs::read_to_string(task.ok()?.path().join("status")).ok());
    states.filter(|status| !status.contains("State:\tS")).count() == 1
}
