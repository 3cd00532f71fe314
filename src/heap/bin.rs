//! A thread's free blocks: for each class a stack of addresses, so that no free block is touched.
//!
//! The owner pushes and pops with plain loads and stores, while a sweeper on another thread may empty the bin. The
//! sweeper pays for the fence that keeps the two from taking the same block. The BIN rules in `docs/protocols.md` state
//! the protocol.

use std::ptr::{self, NonNull};

use super::class::{BINS, Class};
use crate::sync::atomic::AtomicPtr;
use crate::sync::atomic::Ordering::{Acquire, Relaxed, Release};
use crate::sync::{array_of, const_fn, light_fence};

/// A place in a stack. Those below the top hold free blocks.
pub(super) type BinSlot = *mut u8;

/// The bounds of each stack. Only the owner writes a top. Whoever writes a floor or an end holds
/// the heap's lock.
///
/// ```text
/// open:    the blocks are in floor..top, and the room is top..end
/// closed:  floor = MAX and end = null, so every push and pop fails
/// ```
#[repr(C)]
pub(super) struct Bins {
    tops: [AtomicPtr<BinSlot>; BINS],
    floors: [AtomicPtr<BinSlot>; BINS],
    ends: [AtomicPtr<BinSlot>; BINS],
}

impl Bins {
    const_fn! {
        /// Bins with no blocks and no room.
        pub(super) fn new() -> Self {
            Self {
                tops: array_of!(AtomicPtr::new(ptr::null_mut())),
                floors: array_of!(AtomicPtr::new(ptr::null_mut())),
                ends: array_of!(AtomicPtr::new(ptr::null_mut())),
            }
        }
    }

    /// # Safety
    /// Only the owner may call this.
    #[inline(always)]
    pub(super) unsafe fn pop(&self, class: Class) -> Option<NonNull<u8>> {
        let top = class.of_table(&self.tops);
        let above = top.load(Relaxed);
        top.store(above.wrapping_sub(1), Release);
        light_fence();
        if above <= class.of_table(&self.floors).load(Relaxed) {
            std::hint::cold_path();
            top.store(above, Release);
            return None;
        }
        #[cfg(granule_loom)]
        crate::sync::models::note_access(above.wrapping_sub(1));
        // SAFETY: the slot is above the floor, and a sweeper now sees a top that leaves it out (BIN-2, BIN-3).
        Some(unsafe { NonNull::new_unchecked(above.sub(1).read()) })
    }

    /// Adds a block, if there is room.
    ///
    /// # Safety
    /// Only the owner may call this, and on success it gives up a block of `class`.
    #[inline(always)]
    pub(super) unsafe fn push(&self, class: Class, block: *mut u8) -> bool {
        let top = class.of_table(&self.tops);
        let slot = top.load(Relaxed);
        if slot >= class.of_table(&self.ends).load(Relaxed) {
            std::hint::cold_path();
            return false;
        }
        #[cfg(granule_loom)]
        crate::sync::models::note_access(slot);
        // SAFETY: the slot is in the stack, and only the owner touches those from the top up (BIN-1).
        unsafe {
            slot.write(block);
            top.store(slot.add(1), Release);
        }
        true
    }

    /// While a pop is failing, this is one too low.
    pub(super) fn top(&self, class: Class) -> *mut BinSlot {
        class.of_table(&self.tops).load(Acquire)
    }

    /// # Safety
    /// Only the owner may call this. The slots from the stack's bottom to `top` must hold its blocks.
    pub(super) unsafe fn set_top(&self, class: Class, top: *mut BinSlot) {
        class.of_table(&self.tops).store(top, Release);
    }

    /// # Safety
    /// Only the owner may call this, with the bounds of the stack that the top is in.
    pub(super) unsafe fn open(&self, class: Class, floor: *mut BinSlot, end: *mut BinSlot) {
        class.of_table(&self.floors).store(floor, Relaxed);
        class.of_table(&self.ends).store(end, Relaxed);
    }

    pub(super) fn close(&self, class: Class) {
        class.of_table(&self.floors).store(ptr::without_provenance_mut(usize::MAX), Relaxed);
        class.of_table(&self.ends).store(ptr::null_mut(), Relaxed);
    }
}
