//! The memory of a block between the refund to its owner and its return to the heap.

use std::ptr::NonNull;

use super::class::Class;
use super::large::Large;
use super::local::local;

/// Where a block lives.
#[derive(Clone, Copy)]
pub(super) enum Place {
    Small(Class),
    Large(Large),
}

/// Memory that nobody uses, and that only the process is still charged for.
#[must_use]
pub(super) struct Vacant {
    start: NonNull<u8>,
    place: Place,
}

impl Vacant {
    /// # Safety
    /// The caller must give up the block that starts here, tag included, and have refunded its owner.
    #[inline(always)]
    pub(super) unsafe fn new(start: NonNull<u8>, place: Place) -> Self {
        Self { start, place }
    }

    #[inline(always)]
    pub(super) fn release(self) {
        // SAFETY: the memory is this value's.
        unsafe {
            match self.place {
                Place::Small(class) => local().put(class, self.start.as_ptr()),
                Place::Large(large) => large.release(),
            }
        }
    }
}
