//! The memory of the parts' tables.

use std::alloc::Layout;
use std::ptr::NonNull;

use crate::budget;
use crate::heap::{self, Owner};

/// Whether `bytes` more leave `owner` well short of every limit, where a refusal would tell a session
/// to end.
pub(crate) fn has_room(owner: &Owner, bytes: usize) -> bool {
    let process = budget::process();
    bytes <= budget::room(owner.tag()).min(process.limit().saturating_sub(process.total())) / 2
}

/// Allocates for `owner`, under the lock of the table's writer. A table can do without growing, so it gives up
/// short of a limit.
pub(super) fn allocate(owner: &Owner, layout: Layout, zeroed: bool) -> Option<NonNull<u8>> {
    let allocate = || heap::outside(|| owner.allocate(layout, zeroed).ok());
    has_room(owner, layout.size()).then(allocate)?
}

/// Starts to bring a line of a table into the processor's cache.
#[inline(always)]
pub(super) fn prefetch<T>(line: *const T) {
    // SAFETY: the target has SSE, and a prefetch of any address has no effect on the program.
    #[cfg(all(target_arch = "x86_64", target_feature = "sse"))]
    unsafe {
        std::arch::x86_64::_mm_prefetch::<{ std::arch::x86_64::_MM_HINT_T0 }>(line.cast());
    }
    _ = line;
}

/// Frees a table. That may happen inside a load, whose weight it must not lower.
///
/// # Safety
/// The caller must give up a block from [`allocate`], with its layout.
pub(super) unsafe fn free(block: NonNull<u8>, layout: Layout) {
    // SAFETY: the caller's promise.
    heap::outside(|| unsafe { Owner::free(block, layout) });
}
