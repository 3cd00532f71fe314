//! The start of the process, and its forks.

use std::sync::OnceLock;

use super::{background, checks, overflow_pages, registry};
use crate::budget::{self, Account};
use crate::config::{Startup, Value, default_target};
use crate::{os, reservoir};

/// Applies the environment's settings on the first call, and returns them.
pub(crate) fn startup() -> &'static Startup {
    static STARTUP: OnceLock<Startup> = OnceLock::new();
    STARTUP.get().unwrap_or_else(|| {
        os::prepare();
        STARTUP.get_or_init(|| {
            let startup = Startup::read();
            // The models' statics are new in each execution, which this cell is not.
            if !cfg!(granule_loom) {
                apply(&startup);
            }
            startup
        })
    })
}

fn apply(startup: &Startup) {
    let process = Account::process();
    let bytes = |value: &Option<Value>| value.as_ref()?.amount(startup.memory.bytes);
    process.set_target(bytes(&startup.target).unwrap_or(default_target(&startup.memory)));
    process.set_limit(bytes(&startup.limit).unwrap_or(budget::NO_LIMIT));
    background::set_background(startup.background.unwrap_or(true));
    reservoir::allow_huge_pages(startup.huge_pages.unwrap_or(true));
    os::at_fork(before_fork, after_fork, after_fork_in_child);
}

/// Takes or gives up every lock of the allocator, in the order in which they nest.
unsafe fn hold_for_fork(held: bool) {
    // SAFETY: the caller pairs the calls.
    unsafe {
        checks::hold_for_fork(held);
        registry::hold_for_fork(held);
        overflow_pages::hold_for_fork(held);
        reservoir::hold_for_fork(held);
        budget::hold_for_fork(held);
    }
}

extern "C" fn before_fork() {
    // SAFETY: taking the locks needs no earlier call.
    unsafe { hold_for_fork(true) }
}

extern "C" fn after_fork() {
    // SAFETY: the C library calls this after `before_fork`, on the same thread.
    unsafe { hold_for_fork(false) }
}

/// The other threads' heaps now look like those of sleeping threads, and are swept as such.
extern "C" fn after_fork_in_child() {
    background::forget_thread();
    after_fork();
    reservoir::forget_lock();
    reservoir::overflow::fence_off_parent();
}
