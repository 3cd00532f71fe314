//! A list of free blocks, linked through their first words.

use std::ptr::{self, NonNull};

/// A free block.
#[repr(transparent)]
pub(super) struct Block {
    pub(super) next: *mut Block,
}

/// Owns `len` free blocks of one class. The last one links to null.
#[must_use]
pub(super) struct Chain {
    head: *mut Block,
    len: usize,
}

// SAFETY: free blocks belong to whoever has the chain.
unsafe impl Send for Chain {}

impl Chain {
    pub(super) const EMPTY: Self = Self { head: ptr::null_mut(), len: 0 };

    /// # Safety
    /// The caller must own a list from `head` that is as the type describes.
    #[inline]
    pub(super) unsafe fn from_raw(head: *mut Block, len: usize) -> Self {
        Self { head, len }
    }

    /// Links `len` blocks that lie side by side, lowest first.
    ///
    /// # Safety
    /// The caller must own them, and `len` must not be 0.
    pub(super) unsafe fn carve(start: NonNull<u8>, size: usize, len: usize) -> Self {
        let head = start.as_ptr().cast::<Block>();
        let mut block = head;
        // SAFETY: each write is to the first word of one of the caller's blocks.
        unsafe {
            for _ in 1..len {
                (*block).next = block.byte_add(size);
                block = block.byte_add(size);
            }
            (*block).next = ptr::null_mut();
        }
        Self { head, len }
    }

    #[inline]
    pub(super) fn head(&self) -> *mut Block {
        self.head
    }

    #[inline]
    pub(super) fn len(&self) -> usize {
        self.len
    }

    #[inline]
    pub(super) fn pop(&mut self) -> Option<NonNull<u8>> {
        let block = NonNull::new(self.head)?;
        // SAFETY: the chain owns its blocks.
        self.head = unsafe { block.as_ref().next };
        self.len -= 1;
        Some(block.cast())
    }

    /// Puts a run of blocks at the front.
    #[inline]
    pub(super) fn prepend(&mut self, run: Run) {
        // SAFETY: the run owns its blocks.
        unsafe { (*run.last).next = self.head };
        (self.head, self.len) = (run.first, self.len + run.len);
    }

    /// Takes the first block, and those after it for as long as `same` holds for them and the count
    /// so far. `same` must not hold for null.
    #[inline]
    pub(super) fn take_run(&mut self, same: impl Fn(*mut Block, usize) -> bool) -> Option<Run> {
        let first = NonNull::new(self.head)?.as_ptr();
        let (mut last, mut len) = (first, 1);
        // SAFETY: the chain owns its blocks, and the loop stops before null.
        unsafe {
            while same((*last).next, len) {
                (last, len) = ((*last).next, len + 1);
            }
            (self.head, self.len) = ((*last).next, self.len - len);
        }
        Some(Run { first, last, len })
    }
}

/// Owns one or more linked blocks. The link of the last one means nothing.
#[must_use]
pub(super) struct Run {
    first: *mut Block,
    last: *mut Block,
    len: usize,
}

impl Run {
    /// # Safety
    /// The caller must own `len` free blocks that are linked from `first` to `last`.
    #[inline]
    pub(super) unsafe fn from_raw(first: *mut Block, last: *mut Block, len: usize) -> Self {
        Self { first, last, len }
    }

    #[inline]
    pub(super) fn last(&self) -> *mut Block {
        self.last
    }
}

impl From<Run> for Chain {
    #[inline]
    fn from(run: Run) -> Self {
        let mut chain = Self::EMPTY;
        chain.prepend(run);
        chain
    }
}
