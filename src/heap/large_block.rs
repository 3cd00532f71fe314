//! A block that is too large for a page, once it exists: how it is found and how it is released.

use std::alloc::Layout;
use std::ptr::NonNull;

use super::{background, depot};
use crate::budget::{self, Tag};
use crate::reservoir::{EXTENT_ALIGN_MAX, EXTENT_MAX, Extent, Huge, overflow};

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
        unsafe {
            if is_huge(layout) { Self::Huge(Huge::of(block)) } else { Self::Extent(Extent::of_large(block.as_ptr())) }
        }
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

    /// Whether it is in the overflow file, and so charged to nobody.
    pub(super) fn is_in_file(self) -> bool {
        self.owner_and_bytes().0 == Tag::OVERFLOW
    }

    /// Frees the block. The shard `keeper`, if there is one, may keep its extent as a spare.
    ///
    /// # Safety
    /// The caller must give the block up, and no owner be charged for it.
    pub(super) unsafe fn release(self, keeper: Option<usize>) {
        // SAFETY: the caller's promise.
        unsafe {
            match self {
                Self::Extent(extent) if self.is_in_file() => overflow::free_extent(extent),
                Self::Huge(huge) if self.is_in_file() => overflow::free_huge(huge),
                Self::Extent(extent) => depot::free_extent(extent, keeper),
                Self::Huge(huge) => {
                    let bytes = huge.bytes();
                    huge.free();
                    budget::discharge(bytes);
                }
            }
        }
        background::note_free();
    }
}
