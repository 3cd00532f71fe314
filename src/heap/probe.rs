//! Finding out whether this heap is the program's global allocator.

use super::local::{Local, local};
use super::scope::outside;

/// Whether the program's plain allocations come here.
pub(crate) fn is_global() -> bool {
    static ANSWER: std::sync::OnceLock<bool> = std::sync::OnceLock::new();
    let probe = |local: &Local| {
        // With the fast paths shut, an allocation that comes here leaves a trace.
        local.reached.set(false);
        local.fast_max.set(0);
        local.plain_max.set(0);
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
