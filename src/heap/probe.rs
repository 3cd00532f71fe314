//! Watching this thread's calls with the fast paths shut: whether they come to this heap at all, and what they free.

use std::alloc::Layout;

use super::class::Class;
use super::local::{Local, local};
use super::scope::outside;
use crate::reservoir::SLICE;

/// Whether the program's plain allocations come here.
pub(crate) fn is_global() -> bool {
    static ANSWER: std::sync::OnceLock<bool> = std::sync::OnceLock::new();
    let probe = |local: &Local| {
        // With the fast paths shut, an allocation that comes here leaves a trace.
        local.reached.set(false);
        local.shut_fast_paths();
        let mut bytes = Vec::<u8>::new();
        let _ = std::hint::black_box(&mut bytes).try_reserve(1);
        std::hint::black_box(&mut bytes);
        local.set_record(local.record.get());
        local.reached.get()
    };
    ANSWER.get().copied().unwrap_or_else(|| {
        let answer = outside(|| probe(local()));
        *ANSWER.get_or_init(|| answer)
    })
}

/// Runs `work`, and returns by how many bytes it has made the heap's blocks fewer, whoever was charged for them.
pub(crate) fn freed_by(work: impl FnOnce()) -> isize {
    struct Reopen(Option<isize>);
    impl Drop for Reopen {
        fn drop(&mut self) {
            local().freed.set(self.0);
            local().set_record(local().record.get());
        }
    }
    let _reopen = Reopen(local().freed.replace(Some(0)));
    local().shut_fast_paths();
    work();
    local().freed.get().unwrap_or(0)
}

impl Local {
    fn shut_fast_paths(&self) {
        self.fast_max.set(0);
        self.plain_max.set(0);
    }

    /// Counts a block that is freed, or with a `sign` of -1 one that is allocated, if [`freed_by`] is running.
    #[inline]
    pub(super) fn note_freed(&self, layout: Layout, sign: isize) {
        if let Some(freed) = self.freed.get() {
            let bytes = Class::of(layout).map_or(layout.size().next_multiple_of(SLICE), Class::size);
            self.freed.set(Some(freed.saturating_add(sign.saturating_mul(bytes as isize))));
        }
    }
}
