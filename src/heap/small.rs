//! The fast paths of the global allocator.
//!
//! Each does the common case inline and leaves by a tail call for the rest. Those callees are
//! `extern "C"`, so nothing can unwind out of the allocator.
//!
//! A free reads its page's mark only once the process has tagged blocks. The MARK rules in `docs/protocols.md` say why
//! that is enough.
#![allow(improper_ctypes_definitions, reason = "only Rust calls these")]

use std::alloc::Layout;
use std::ptr::{self, NonNull};

use super::block;
use super::class::{Class, last_offset, tag_room};
use super::local::{Local, local};
use crate::budget::{CREDIT_MAX, Tag};
use crate::os;
use crate::reservoir::mark_of;

/// # Safety
/// As for `GlobalAlloc::alloc`.
#[inline(always)]
pub(crate) unsafe fn alloc(layout: Layout) -> *mut u8 {
    let (size, align, local) = (layout.size(), layout.align(), local());
    let last = last_offset(size, align);
    // SAFETY: the comparison shows that there is a heap and bounds `last`; the layout is valid (BIN-1).
    unsafe {
        if last >= local.plain_max.get() {
            return alloc_owned(size, align, local);
        }
        match local.fast_heap.get().bins.pop(Class::fast(last)) {
            Some(block) => block.as_ptr(),
            None => alloc_slow(size, align, false),
        }
    }
}

/// The fast path inside an owner. It is handed `local`: in a library's own code, the compiler saves
/// registers around each use of a thread-local.
#[inline(never)]
unsafe extern "C" fn alloc_owned(size: usize, align: usize, local: &Local) -> *mut u8 {
    // SAFETY: the caller's layout is valid. Below `fast_max`, only an entered owner leads here.
    unsafe {
        match take_tagged(local, size, align) {
            Some(block) => block.as_ptr(),
            None => alloc_slow(size, align, false),
        }
    }
}

/// Takes a block for the entered owner, if that needs no more than the bin and the thread's credit.
///
/// # Safety
/// The layout must be valid and not empty, and an owner be entered if it is below `fast_max`.
#[inline(always)]
pub(super) unsafe fn take_tagged(local: &Local, size: usize, align: usize) -> Option<NonNull<u8>> {
    let (last, room) = (last_offset(size, align), tag_room(align));
    if last >= local.fast_max.get() {
        return None;
    }
    // SAFETY: there is a heap, and the room is at most `FAST_MAX`. The class holds tag and block.
    unsafe {
        let class = Class::fast(last + room).tagged();
        let credit = local.credit.get().checked_sub(class.size())?;
        let block = local.fast_heap.get().bins.pop(class)?;
        local.credit.set(credit);
        block.cast::<Tag>().write(local.owner.get());
        Some(block.add(room))
    }
}

#[cold]
#[inline(never)]
unsafe extern "C" fn alloc_slow(size: usize, align: usize, zeroed: bool) -> *mut u8 {
    let local = local();
    // SAFETY: the parts come from a layout.
    let layout = unsafe { Layout::from_size_align_unchecked(size, align) };
    local.reached.set(true);
    os::keeping_errno(|| block::allocate(local, layout, zeroed, local.payer())).map_or(ptr::null_mut(), NonNull::as_ptr)
}

/// # Safety
/// As for `GlobalAlloc::alloc_zeroed`.
#[inline]
pub(crate) unsafe fn alloc_zeroed(layout: Layout) -> *mut u8 {
    // SAFETY: the caller's promise, and a block has room for its layout.
    unsafe {
        if layout.size() > super::class::FAST_MAX {
            return alloc_slow(layout.size(), layout.align(), true);
        }
        let block = alloc(layout);
        if !block.is_null() {
            block.write_bytes(0, layout.size());
        }
        block
    }
}

/// # Safety
/// As for `GlobalAlloc::dealloc`.
#[inline(always)]
pub(crate) unsafe fn dealloc(block: *mut u8, layout: Layout) {
    let (size, align, heap) = (layout.size(), layout.align(), local().fast_heap.get());
    let last = last_offset(size, align);
    // SAFETY: the comparison shows that the heap is this thread's and bounds `last`. While no mark needs checking,
    // every small block is plain, and its layout gives its class (BIN-1, MARK-3).
    unsafe {
        if last >= heap.plain_max() {
            return dealloc_marked(block, size, align, local().this.get());
        }
        if !heap.bins.push(Class::fast(last), block) {
            dealloc_slow(block, size, align);
        }
    }
}

/// The fast path once there are owners.
#[inline(never)]
unsafe extern "C" fn dealloc_marked(block: *mut u8, size: usize, align: usize, local: Option<&Local>) {
    let last = last_offset(size, align);
    // SAFETY: the comparison shows that there is a heap and that the block is small. It is in use, so its page's mark
    // says whether a tag precedes it (MARK-1).
    unsafe {
        let Some(local) = local.filter(|local| last < local.fast_max.get()) else {
            return dealloc_slow(block, size, align);
        };
        let bins = &local.fast_heap.get().bins;
        if !mark_of(block).is_tagged() {
            if !bins.push(Class::fast(last), block) {
                dealloc_slow(block, size, align);
            }
            return;
        }
        let room = tag_room(align);
        let (start, class) = (block.sub(room), Class::fast(last + room).tagged());
        let tag = start.cast::<Tag>().read();
        if !bins.push(class, start) {
            return dealloc_slow(block, size, align);
        }
        let credit = local.credit.get() + class.size();
        if tag != local.owner.get() || credit > CREDIT_MAX {
            return refund(tag, class.size());
        }
        local.credit.set(credit);
    }
}

#[inline(never)]
extern "C" fn refund(tag: Tag, bytes: usize) {
    local().refund(tag, bytes);
}

#[cold]
#[inline(never)]
unsafe extern "C" fn dealloc_slow(block: *mut u8, size: usize, align: usize) {
    // SAFETY: the caller gives up a block of this layout.
    os::keeping_errno(|| unsafe {
        block::free(local(), NonNull::new_unchecked(block), Layout::from_size_align_unchecked(size, align));
    });
}

/// # Safety
/// As for `GlobalAlloc::realloc`.
#[inline(always)]
pub(crate) unsafe fn realloc(block: *mut u8, layout: Layout, new_size: usize) -> *mut u8 {
    let (size, align, local) = (layout.size(), layout.align(), local());
    let (last, new_last) = (last_offset(size, align), last_offset(new_size, align));
    // SAFETY: the comparison shows that there is a heap and that both layouts are small. The old block is the caller's
    // to give up, and a new one does not overlap it (MARK-1, MARK-3).
    unsafe {
        if last | new_last >= local.fast_max.get() {
            return realloc_slow(block, size, align, new_size);
        }
        let tagged = local.fast_heap.get().plain_max() == 0 && mark_of(block).is_tagged();
        let room = if tagged { tag_room(align) } else { 0 };
        if Class::fast(last + room) == Class::fast(new_last + room) {
            return block;
        }
        let moved = alloc(Layout::from_size_align_unchecked(new_size, align));
        if !moved.is_null() {
            copy_small(block, moved, size.min(new_size));
            dealloc(block, layout);
        }
        moved
    }
}

/// Copies between two small blocks. Their classes are whole words, so short ones need no call.
#[inline(always)]
unsafe fn copy_small(from: *mut u8, to: *mut u8, len: usize) {
    // SAFETY: both blocks hold `len` bytes, rounded up to 8.
    unsafe {
        match len {
            ..=8 => from.copy_to_nonoverlapping(to, 8),
            9..=16 => from.copy_to_nonoverlapping(to, 16),
            _ => from.copy_to_nonoverlapping(to, len),
        }
    }
}

#[inline(never)]
unsafe extern "C" fn realloc_slow(block: *mut u8, size: usize, align: usize, new_size: usize) -> *mut u8 {
    let local = local();
    // SAFETY: the caller has a block of the old layout, and promises that the new one is valid.
    let moved = os::keeping_errno(|| unsafe {
        let [old, new] = [size, new_size].map(|size| Layout::from_size_align_unchecked(size, align));
        block::resize(local, NonNull::new_unchecked(block), old, new, local.payer())
    });
    moved.map_or(ptr::null_mut(), NonNull::as_ptr)
}
