//! The memory of the parts' tables.

use std::alloc::Layout;
use std::ptr::NonNull;

use crate::budget;
use crate::heap::{self, Owner};

/// Allocates zeros for `owner`, maybe under a lock. A table can do without growing, so it gives up
/// short of a limit, where a refusal would tell a session to end.
pub(super) fn allocate(owner: &Owner, layout: Layout) -> Option<NonNull<u8>> {
    let process = budget::process();
    let room = budget::room(owner.tag()).min(process.limit().saturating_sub(process.total()));
    let allocate = || heap::outside(|| heap::without_waiting(|| owner.allocate(layout, true).ok()));
    (layout.size() <= room / 2).then(allocate)?
}
