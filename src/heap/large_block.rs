//! A block that is too large for a page, once it exists: how it is found and how it is released.

use std::alloc::Layout;
use std::ptr::NonNull;

use super::background;
use crate::budget::Tag;
use crate::reservoir::{EXTENT_ALIGN_MAX, EXTENT_MAX, Extent, Huge};
use crate::{budget, reservoir};

/// A large block in use. Its layout says which kind it is.
#[derive(Clone, Copy)]
pub(super) enum Large {
    Extent(Extent),
    Huge(Huge),
}

pub(super) fn is_huge(layout: Layout) -> bool {
    layout.size() > EXTENT_MAX || layout.align() > EXTENT_ALIGN_MAX
}

impl Large {
    /// # Safety
    /// `block` must be a large block in use, with this layout.
    pub(super) unsafe fn of(block: NonNull<u8>, layout: Layout) -> Self {
        // SAFETY: the caller's promise.
        unsafe { if is_huge(layout) { Self::Huge(Huge::of(block)) } else { Self::Extent(Extent::of(block.as_ptr())) } }
    }

    pub(super) fn start(self) -> NonNull<u8> {
        match self {
            Self::Extent(extent) => extent.start(),
            Self::Huge(huge) => huge.start(),
        }
    }

    pub(super) fn owner_and_bytes(self) -> (Tag, usize) {
        match self {
            Self::Extent(extent) => (extent.owner(), extent.bytes()),
            Self::Huge(huge) => (huge.owner(), huge.bytes()),
        }
    }

    /// # Safety
    /// The caller must give the block up, and no owner be charged for it.
    pub(super) unsafe fn release(self) {
        let (_, bytes) = self.owner_and_bytes();
        // SAFETY: the caller's promise.
        unsafe {
            match self {
                Self::Extent(extent) => reservoir::free(extent),
                Self::Huge(huge) => huge.free(),
            }
        }
        budget::discharge(bytes);
        background::note_free();
    }
}
