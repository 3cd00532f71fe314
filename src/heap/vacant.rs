//! The memory of a block between the refund to its owner and its return to the heap.

use std::ptr::NonNull;

use super::class::Class;
use super::large_block::Large;
use super::local::{Local, local};
use super::{background, depot, overflow_pages};

/// Where a block lives.
#[derive(Clone, Copy)]
pub(super) enum BlockHome {
    Small(Class),
    Large(Large),
    /// A page of the overflow file, of this plain class.
    Overflow(Class),
}

/// Memory that nobody uses, and that only the process is still charged for.
#[must_use]
pub(super) struct Vacant {
    start: NonNull<u8>,
    place: BlockHome,
}

impl Vacant {
    /// # Safety
    /// The caller must give up the block that starts here, and have refunded its owner.
    #[inline(always)]
    pub(super) unsafe fn new(start: NonNull<u8>, place: BlockHome) -> Self {
        Self { start, place }
    }

    #[inline(always)]
    pub(super) fn release(self) {
        // SAFETY: the memory is this value's.
        unsafe {
            match self.place {
                BlockHome::Small(class) => local().put(class, self.start.as_ptr()),
                BlockHome::Large(large) => large.release(Some(local().shard.get())),
                BlockHome::Overflow(class) => {
                    overflow_pages::put(self.start, class);
                    background::note_overflow_free();
                }
            }
        }
    }
}

#[cfg(feature = "checked")]
impl Vacant {
    /// Releases the memory without touching this thread's bins, one of which may be in the middle of a refill.
    pub(super) fn release_past_bins(self) {
        match self.place {
            // SAFETY: the block is this value's.
            BlockHome::Small(class) => unsafe { depot::put(class, &mut [self.start.as_ptr()], None) },
            BlockHome::Large(_) | BlockHome::Overflow(_) => self.release(),
        }
    }
}

impl Local {
    /// Frees a block, wherever it has to.
    ///
    /// # Safety
    /// The caller must give up a block of `class`.
    #[inline]
    unsafe fn put(&self, class: Class, block: *mut u8) {
        // SAFETY: the caller's promise, and this is the heap's thread (BIN-1).
        unsafe {
            match self.record.get().map(|record| &record.heap) {
                Some(heap) if heap.bins.push(class, block) => {}
                Some(heap) => background::note_event(heap.overflow(class, block, self.shard.get())),
                None => depot::put(class, &mut [block], None),
            }
        }
    }
}
