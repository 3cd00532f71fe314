//! The global allocator.

use std::alloc::{GlobalAlloc, Layout};

use crate::heap;

/// The allocator. One line installs it:
///
/// ```
/// #[global_allocator]
/// static ALLOC: granule::Granule = granule::Granule::new();
///
/// fn main() {
///     let numbers = vec![0u64; 1 << 20];
///     assert!(granule::Granule::is_global());
///     assert!(granule::instance().used() >= size_of_val(&numbers[..]));
/// }
/// ```
#[derive(Clone, Copy, Debug, Default)]
#[non_exhaustive]
pub struct Granule;

static_assertions::assert_impl_all!(Granule: Send, Sync);
static_assertions::assert_eq_size!(Granule, ());

impl Granule {
    /// The allocator. All values stand for the same heap.
    pub const fn new() -> Self {
        Self
    }

    /// Whether `Granule` is the program's global allocator, directly or under a wrapper.
    ///
    /// If it is not, only what is allocated through a handle is counted. A plain `Box`, `Vec` or
    /// `String` is not, even inside `enter`.
    pub fn is_global() -> bool {
        heap::is_global()
    }

    /// Turns granule's background thread on or off, as the variable `GRANULE_BACKGROUND` does at the start.
    ///
    /// That thread returns idle memory to the system, and shrinks the caches under pressure. Without it, an idle
    /// process keeps its free memory until you call [`Instance::trim`](crate::Instance::trim), and a cache shrinks only
    /// when it is next used.
    ///
    /// ```
    /// granule::Granule::set_background(false);
    /// // Later, when the program is about to go idle:
    /// granule::instance().trim();
    /// ```
    pub fn set_background(enabled: bool) {
        heap::startup();
        heap::set_background(enabled);
    }
}

// SAFETY: the heap hands out each block once, with the layout's size and alignment, and never unwinds.
unsafe impl GlobalAlloc for Granule {
    #[inline(always)]
    unsafe fn alloc(&self, layout: Layout) -> *mut u8 {
        // SAFETY: the caller's promise.
        unsafe { heap::alloc(layout) }
    }

    #[inline(always)]
    unsafe fn dealloc(&self, block: *mut u8, layout: Layout) {
        // SAFETY: the caller's promise.
        unsafe { heap::dealloc(block, layout) }
    }

    #[inline]
    unsafe fn alloc_zeroed(&self, layout: Layout) -> *mut u8 {
        // SAFETY: the caller's promise.
        unsafe { heap::alloc_zeroed(layout) }
    }

    #[inline]
    unsafe fn realloc(&self, block: *mut u8, layout: Layout, new_size: usize) -> *mut u8 {
        // SAFETY: the caller's promise.
        unsafe { heap::realloc(block, layout, new_size) }
    }
}
