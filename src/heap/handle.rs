//! The one place where a handle becomes an `Allocator`, of each version of that trait.

use std::alloc::Layout;
use std::ptr::NonNull;

/// What [`allocator!`] needs of a handle. No layout that it is given is empty.
///
/// # Safety
/// The contract is that of `Allocator`, for blocks of exactly the size that was asked for.
pub(crate) unsafe trait RawAllocator {
    fn raw_allocate(&self, layout: Layout, zeroed: bool) -> Option<NonNull<u8>>;

    /// # Safety
    /// The caller must give up a block of this allocator, with this layout.
    unsafe fn raw_free(&self, block: NonNull<u8>, layout: Layout);

    /// Grows or shrinks a block, maybe to another alignment. After `None` it is as it was.
    ///
    /// # Safety
    /// The caller must have a block of this allocator, with the old layout.
    unsafe fn raw_resize(&self, block: NonNull<u8>, old: Layout, new: Layout) -> Option<NonNull<u8>>;
}

/// The calls of `Allocator` in terms of [`RawAllocator`], with empty layouts taken care of.
pub(crate) mod calls {
    use super::{Layout, NonNull, RawAllocator};

    #[inline(always)]
    pub(crate) fn allocate(handle: &impl RawAllocator, layout: Layout, zeroed: bool) -> Option<NonNull<[u8]>> {
        let block = if layout.size() == 0 { layout.dangling_ptr() } else { handle.raw_allocate(layout, zeroed)? };
        Some(NonNull::slice_from_raw_parts(block, layout.size()))
    }

    /// # Safety
    /// As for `Allocator::deallocate`.
    #[inline(always)]
    pub(crate) unsafe fn free(handle: &impl RawAllocator, block: NonNull<u8>, layout: Layout) {
        if layout.size() != 0 {
            // SAFETY: the caller's promise.
            unsafe { handle.raw_free(block, layout) }
        }
    }

    /// # Safety
    /// As for `Allocator::grow`, or `shrink` if `zeroed` is false.
    #[inline(always)]
    pub(crate) unsafe fn resize(
        handle: &impl RawAllocator,
        block: NonNull<u8>,
        [old, new]: [Layout; 2],
        zeroed: bool,
    ) -> Option<NonNull<[u8]>> {
        // SAFETY: the caller's promise, and the tail lies in the resized block.
        unsafe {
            if old.size() == 0 || new.size() == 0 {
                return allocate(handle, new, zeroed).inspect(|_| free(handle, block, old));
            }
            let block = handle.raw_resize(block, old, new)?;
            if zeroed {
                block.add(old.size()).write_bytes(0, new.size() - old.size());
            }
            Some(NonNull::slice_from_raw_parts(block, new.size()))
        }
    }
}

/// `allocator!([generics] Type, |this| expression)` implements every `Allocator` trait for a type.
/// The expression borrows a [`RawAllocator`] from `this`.
///
/// Blocks must stay valid while the value is moved or any clone of it lives, and each clone must
/// be able to free the blocks of the others.
macro_rules! allocator {
    ([$($generics:tt)*] $type:ty, |$this:ident| $raw:expr) => {
        $crate::heap::allocator!(@one allocator_api2, [$($generics)*] $type, $this, $raw);
        #[cfg(feature = "allocator-api2-04")]
        $crate::heap::allocator!(@one allocator_api2_04, [$($generics)*] $type, $this, $raw);
        #[cfg(feature = "nightly")]
        $crate::heap::allocator!(@one core, [$($generics)*] $type, $this, $raw);
    };
    (@one $api:ident, [$($generics:tt)*] $type:ty, $this:ident, $raw:expr) => {
        const _: () = {
            use ::std::alloc::Layout;
            use ::std::ptr::NonNull;

            use ::$api::alloc::{AllocError, Allocator};
            use $crate::heap::calls;

            // SAFETY: `RawAllocator` has the same contract, and the macro's user promises the rest.
            unsafe impl<$($generics)*> Allocator for $type {
                #[inline]
                fn allocate(&self, layout: Layout) -> Result<NonNull<[u8]>, AllocError> {
                    let $this = self;
                    calls::allocate($raw, layout, false).ok_or(AllocError)
                }

                #[inline]
                fn allocate_zeroed(&self, layout: Layout) -> Result<NonNull<[u8]>, AllocError> {
                    let $this = self;
                    calls::allocate($raw, layout, true).ok_or(AllocError)
                }

                #[inline]
                unsafe fn deallocate(&self, block: NonNull<u8>, layout: Layout) {
                    let $this = self;
                    let raw = $raw;
                    // SAFETY: the caller's promise.
                    unsafe { calls::free(raw, block, layout) }
                }

                $crate::heap::allocator!(@resize grow, false, $this, $raw);
                $crate::heap::allocator!(@resize grow_zeroed, true, $this, $raw);
                $crate::heap::allocator!(@resize shrink, false, $this, $raw);
            }
        };
    };
    (@resize $name:ident, $zeroed:literal, $this:ident, $raw:expr) => {
        #[inline]
        unsafe fn $name(&self, block: NonNull<u8>, old: Layout, new: Layout) -> Result<NonNull<[u8]>, AllocError> {
            let $this = self;
            let raw = $raw;
            // SAFETY: the caller's promise.
            unsafe { calls::resize(raw, block, [old, new], $zeroed) }.ok_or(AllocError)
        }
    };
}

pub(crate) use allocator;
