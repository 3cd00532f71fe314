//! tcmalloc as a Rust allocator, with sized frees wherever they are sound.

use std::alloc::{GlobalAlloc, Layout};
use std::ffi::{c_int, c_void};

// These are declared in `gperftools/tcmalloc.h` and `gperftools/nallocx.h`. The library is linked statically, as the
// other peers are. It replaces the C library's `malloc` too.
#[link(name = "tcmalloc_minimal", kind = "static", modifiers = "-bundle")]
unsafe extern "C" {
    safe fn tc_malloc(size: usize) -> *mut c_void;
    safe fn tc_calloc(count: usize, size: usize) -> *mut c_void;
    safe fn tc_nallocx(size: usize, flags: c_int) -> usize;
    fn tc_memalign(alignment: usize, size: usize) -> *mut c_void;
    fn tc_realloc(block: *mut c_void, size: usize) -> *mut c_void;
    fn tc_free(block: *mut c_void);
    fn tc_free_sized(block: *mut c_void, size: usize);
}

#[link(name = "stdc++")]
unsafe extern "C" {}

/// The largest size class. `tc_free_sized` ignores a size above it, and looks the block up.
const LARGEST_CLASS: usize = 256 << 10;

/// Whether `tc_malloc` aligns such a block well enough. It aligns to 16 bytes, but for the class of 8 bytes.
#[inline]
fn is_natural(size: usize, align: usize) -> bool {
    align <= 16 && align <= size
}

pub struct TcMalloc;

// SAFETY: each block comes from tcmalloc with the layout's size and alignment. A block is freed by size only if it is
// in the class that `tc_malloc` picks for that size, or if the size is above every class.
unsafe impl GlobalAlloc for TcMalloc {
    #[inline]
    unsafe fn alloc(&self, layout: Layout) -> *mut u8 {
        if is_natural(layout.size(), layout.align()) {
            return tc_malloc(layout.size()).cast();
        }
        // SAFETY: a layout's alignment is a power of two.
        unsafe { tc_memalign(layout.align(), layout.size()).cast() }
    }

    #[inline]
    unsafe fn alloc_zeroed(&self, layout: Layout) -> *mut u8 {
        if is_natural(layout.size(), layout.align()) {
            return tc_calloc(1, layout.size()).cast();
        }
        // SAFETY: the caller's layout is passed on, and a new block has room for it.
        unsafe {
            let block = self.alloc(layout);
            if !block.is_null() {
                block.write_bytes(0, layout.size());
            }
            block
        }
    }

    #[inline]
    unsafe fn dealloc(&self, block: *mut u8, layout: Layout) {
        // SAFETY: the block is live. One from `tc_memalign` may be in a larger class, so its size is not passed.
        unsafe {
            if is_natural(layout.size(), layout.align()) {
                tc_free_sized(block.cast(), layout.size());
            } else {
                tc_free(block.cast());
            }
        }
    }

    /// `tc_realloc` leaves slack when it grows or shrinks a block, so its result may be in another class than its size
    /// says. A sized free would put that block on the wrong list. It is therefore used only above the classes.
    #[inline]
    unsafe fn realloc(&self, block: *mut u8, layout: Layout, size: usize) -> *mut u8 {
        if is_natural(layout.size().min(size), layout.align()) {
            if size > LARGEST_CLASS {
                // SAFETY: the block is live.
                return unsafe { tc_realloc(block.cast(), size).cast() };
            }
            if layout.size() <= LARGEST_CLASS && tc_nallocx(size, 0) == tc_nallocx(layout.size(), 0) {
                return block;
            }
        }
        // SAFETY: the caller vouches for the new layout and the old block, and both blocks hold the bytes copied.
        unsafe {
            let moved = self.alloc(Layout::from_size_align_unchecked(size, layout.align()));
            if !moved.is_null() {
                moved.copy_from_nonoverlapping(block, layout.size().min(size));
                self.dealloc(block, layout);
            }
            moved
        }
    }
}
