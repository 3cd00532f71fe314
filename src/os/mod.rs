//! The seam to the system. Nothing here allocates through the global allocator, unless it says so.
//!
//! `linux` is the tuned back end. `plain` stands on the standard library, serves every other
//! system, and is selected on Linux by `--cfg granule_plain_os`.

mod available;
#[cfg(target_os = "linux")]
mod cgroup;
#[cfg(granule_counting)]
pub(crate) mod counting;

#[cfg(target_os = "linux")]
mod kernel_file;
#[cfg(all(target_os = "linux", not(granule_plain_os)))]
mod linux;
pub(crate) mod lock;
mod looks;
mod machine;
#[cfg(any(not(target_os = "linux"), granule_plain_os))]
mod plain;
#[cfg(target_os = "linux")]
mod scheduling;
mod usage;
use std::sync::atomic::AtomicU32;
use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, Instant};

pub(crate) use available::Memory;
#[cfg(all(target_os = "linux", not(granule_plain_os)))]
pub(crate) use linux::memory::*;
#[cfg(all(target_os = "linux", not(granule_plain_os)))]
pub(crate) use linux::threads::*;
pub(crate) use looks::{look_number, next_look, recent_memory};
pub(crate) use machine::{
    LISTS_VARIABLES, cpus, each_variable, env, held_by_group, locked_bytes, memory, resident_bytes, warn,
};
#[cfg(any(not(target_os = "linux"), granule_plain_os))]
pub(crate) use plain::*;
#[cfg(target_os = "linux")]
pub(crate) use scheduling::is_demoted;
#[cfg(target_os = "linux")]
pub(crate) use scheduling::undo_demotion;
pub(crate) use usage::{activity, held_by_process, resident_in_files};

/// What a mapping is for.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Purpose {
    /// Handed out piece by piece, so the kernel need not reserve swap for all of it.
    Pieces,
    /// One block: the kernel should refuse a size that it could never back.
    Block,
}

/// Has `before` run ahead of each `fork`, and the other two after it.
pub(crate) fn at_fork(before: extern "C" fn(), parent: extern "C" fn(), child: extern "C" fn()) {
    #[cfg(unix)]
    // SAFETY: the handlers are functions of this library, and glibc drops them if it is unloaded.
    // The call fails only without memory, and then nothing can be done.
    unsafe {
        libc::pthread_atfork(Some(before), Some(parent), Some(child));
    }
    #[cfg(not(unix))]
    let _ = (before, parent, child);
}

/// The process in which something was made. A forked child has a copy of it, but not its threads, and
/// must leave its files to the parent.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Origin(u32);

impl Origin {
    pub(crate) fn here() -> Self {
        Self(std::process::id())
    }

    pub(crate) fn is_parent(self) -> bool {
        self.0 != std::process::id()
    }
}

/// Sleeps until `word` no longer holds `value`, or for `most` if that comes first.
pub(crate) fn wait_for_change(word: &AtomicU32, value: u32, most: Duration) {
    let start = Instant::now();
    while let Some(left) = most.checked_sub(start.elapsed()).filter(|_| word.load(Relaxed) == value) {
        wait(word, value, Some(left));
    }
}
