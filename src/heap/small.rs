//! The fast paths of the global allocator.
//!
//! Each does the common case inline and leaves by a tail call for the rest. Those callees are
//! `extern "C"`, so nothing can unwind out of the allocator.
#![allow(improper_ctypes_definitions, reason = "only Rust calls these")]

use std::alloc::Layout;
use std::ptr::{self, NonNull};

use super::class::{Class, last_offset};
use super::label::Label;
use super::local::{Local, local};
use super::vacant::{BlockHome, Vacant};
use super::{block, upcalls};
use crate::budget::{CREDIT_MAX, Refusal, Tag};
use crate::os;

/// # Safety
/// As for `GlobalAlloc::alloc`.
#[inline(always)]
pub(crate) unsafe fn alloc(layout: Layout) -> *mut u8 {
    let (size, align, local) = (layout.size(), layout.align(), local());
    let last = last_offset(size, align);
    // SAFETY: each comparison shows that there is a heap and bounds `last`. Between the two bounds an owner is entered.
    // The layout is valid (BIN-1).
    unsafe {
        if last < local.plain_max.get() {
            let class = Class::fast(last);
            return local.fast_heap.get().bins.pop(class).map_or_else(|| alloc_small(class), NonNull::as_ptr);
        }
        if last >= local.fast_max.get() {
            return alloc_slow(size, align, false);
        }
        let class = Class::fast(last);
        match take_owned(local, class) {
            Taken::Ready(block) => block.as_ptr(),
            Taken::Foreign(block) => alloc_foreign(block, class),
            Taken::Nothing => alloc_small(class),
        }
    }
}

impl Local {
    /// The plain class of a layout that is not empty, if this thread's fast paths serve it.
    #[inline(always)]
    pub(super) fn fast_class(&self, layout: Layout) -> Option<Class> {
        let last = last_offset(layout.size(), layout.align());
        // SAFETY: the comparison bounds `last`.
        (last < self.fast_max.get()).then(|| unsafe { Class::fast(last) })
    }
}

/// What [`take_owned`] has got.
pub(super) enum Taken {
    Ready(NonNull<u8>),
    /// A block that is paid for, of a page that is private to another owner. It must go to [`settle_foreign`].
    Foreign(NonNull<u8>),
    Nothing,
}

/// Takes a block for the entered owner, if that needs no more than the bin and the thread's credit.
///
/// # Safety
/// An owner must be entered, and `class` have come from [`Local::fast_class`].
#[inline(always)]
pub(super) unsafe fn take_owned(local: &Local, class: Class) -> Taken {
    let class = class.owned();
    // SAFETY: the fast paths are open, so there is a heap. A popped block is this thread's (BIN-1).
    unsafe {
        let Some(credit) = local.credit.get().checked_sub(class.size()) else { return Taken::Nothing };
        let Some(block) = local.fast_heap.get().bins.pop(class) else { return Taken::Nothing };
        local.credit.set(credit);
        match Label::of(block.as_ptr()).assign(block.as_ptr(), class, local.owner.get()) {
            true => Taken::Ready(block),
            false => Taken::Foreign(block),
        }
    }
}

/// # Safety
/// This thread must have just got the block as a [`Taken::Foreign`], for this plain class.
#[cold]
pub(super) unsafe fn settle_foreign(block: NonNull<u8>, class: Class) -> Result<NonNull<u8>, Refusal> {
    let (local, owner) = (local(), local().owner.get());
    // SAFETY: the caller's promise.
    let joined = unsafe { block::join_page(local, block, class.owned(), owner) };
    let block = joined.inspect_err(|refusal| refusal.settle(owner))?;
    upcalls::wait_if_pressed();
    Ok(block)
}

#[cold]
#[inline(never)]
unsafe extern "C" fn alloc_foreign(block: NonNull<u8>, class: Class) -> *mut u8 {
    // SAFETY: the caller passes on a `Taken::Foreign`.
    os::keeping_errno(|| unsafe { settle_foreign(block, class) }).map_or(ptr::null_mut(), NonNull::as_ptr)
}

/// The way on from a fast path that has failed. It takes only the class, so that the fast path need not keep the layout.
#[cold]
#[inline(never)]
extern "C" fn alloc_small(class: Class) -> *mut u8 {
    // SAFETY: a class's size is small and not 0, and a block of that class has the alignment of each of its layouts.
    unsafe { alloc_slow(class.size(), 1, false) }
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
    let local = local();
    // SAFETY: with a fast class there is a heap, and the block is small (BIN-1).
    unsafe {
        let Some(class) = local.fast_class(layout) else { return dealloc_slow(block, layout.size(), layout.align()) };
        let label = Label::of(block);
        if !label.is_plain() {
            // This only keeps the plain path in a straight line.
            std::hint::cold_path();
            return dealloc_owned(block, class, label, local);
        }
        if !local.fast_heap.get().bins.push(class, block) {
            make_room_for(block, class);
        }
    }
}

/// The fast path for an owned block, which is of the owned twin of `class`.
#[inline(always)]
unsafe fn dealloc_owned(block: *mut u8, class: Class, label: Label, local: &Local) {
    let (class, entered) = (class.owned(), local.owner.get());
    // SAFETY: the caller gives up the block, has read its label, and has a heap (BIN-1).
    unsafe {
        let owner = label.owner(block, class);
        let credit = local.credit.get() + class.size();
        if owner != entered || credit > CREDIT_MAX || !local.fast_heap.get().bins.push(class, block) {
            return dealloc_and_refund(block, class, owner);
        }
        local.credit.set(credit);
    }
}

/// The way on for an owned block that needs more than the bin and the thread's credit.
#[inline(never)]
unsafe extern "C" fn dealloc_and_refund(block: *mut u8, class: Class, owner: Tag) {
    let local = local();
    // SAFETY: the caller gives up a block of this class and owner, and has a heap (BIN-1). Any layout of the class will do.
    unsafe {
        if owner == Tag::OVERFLOW {
            return dealloc_slow(block, class.size(), 1);
        } else if !local.fast_heap.get().bins.push(class, block) {
            return make_room_for_owned(block, class, owner);
        }
    }
    local.refund(owner, class.size());
}

#[cold]
#[inline(never)]
unsafe extern "C" fn make_room_for(block: *mut u8, class: Class) {
    // SAFETY: the caller gives up a block of this class, for which no owner is charged.
    os::keeping_errno(|| unsafe { Vacant::new(NonNull::new_unchecked(block), BlockHome::Small(class)) }.release());
}

#[cold]
#[inline(never)]
unsafe extern "C" fn make_room_for_owned(block: *mut u8, class: Class, owner: Tag) {
    local().refund(owner, class.size());
    // SAFETY: the caller gives up a block of this class and owner.
    unsafe { make_room_for(block, class) }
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
    // to give up, and a new one does not overlap it.
    unsafe {
        if last | new_last >= local.fast_max.get() {
            return realloc_slow(block, size, align, new_size);
        }
        if Class::fast(last) == Class::fast(new_last) {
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
