//! What the general paths tell the `checked` feature. Without it, each call compiles to nothing.

#[cfg(feature = "checked")]
mod on;

#[cfg(not(feature = "checked"))]
pub(super) use off::*;
#[cfg(feature = "checked")]
pub(super) use on::*;

/// Each item stands for the one of that name in `on`.
#[cfg(not(feature = "checked"))]
mod off {
    use std::alloc::Layout;
    use std::ptr::NonNull;

    use crate::heap::vacant::Vacant;

    #[inline(always)]
    pub(in crate::heap) fn enrol(_: NonNull<u8>, _: Layout) {}

    #[inline(always)]
    pub(in crate::heap) fn withdraw(_: NonNull<u8>, _: Layout) {}

    #[inline(always)]
    pub(in crate::heap) unsafe fn retire(_: NonNull<u8>, _: Layout, vacant: Vacant) {
        vacant.release();
    }

    #[inline(always)]
    pub(in crate::heap) fn drain() {}

    pub(in crate::heap) unsafe fn hold_for_fork(_: bool) {}
}
