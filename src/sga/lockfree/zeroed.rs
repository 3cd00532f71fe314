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

/// Allocates zeros for `owner`, under the lock of the table's writer. A table can do without growing, so it gives up
/// short of a limit.
pub(super) fn allocate(owner: &Owner, layout: Layout) -> Option<NonNull<u8>> {
    let allocate = || heap::outside(|| owner.allocate(layout, true).ok());
    has_room(owner, layout.size()).then(allocate)?
}
