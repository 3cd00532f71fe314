//! What the general paths tell the `checked` feature. Without it, each call compiles to nothing.

#[cfg(feature = "checked")]
mod on;

#[cfg(not(feature = "checked"))]
pub(super) use off::*;
#[cfg(feature = "checked")]
pub(super) use on::*;

/// The bound of the fast paths. They are shut while every call is checked.
pub(super) const FAST_LIMIT: usize = if cfg!(feature = "checked") { 0 } else { super::class::FAST_MAX };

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
