//! Raw memory that threads share by a protocol of their own.

use std::alloc::Layout;
use std::ops::Range;
use std::ptr::NonNull;

use crate::budget::Refusal;
use crate::heap::Owner;

/// Initialised bytes from an owner. In the models, loom sees each access to each of them.
pub(super) struct SharedBytes {
    start: NonNull<u8>,
    layout: Layout,
    #[cfg(granule_loom)]
    shadow: Vec<crate::sync::UnsafeCell<()>>,
}

// SAFETY: it owns plain bytes, and each way to them is `unsafe`.
unsafe impl Send for SharedBytes {}
// SAFETY: as above.
unsafe impl Sync for SharedBytes {}

impl SharedBytes {
    /// `len` zeros, which must be at least one.
    pub(super) fn new(owner: &Owner, len: usize) -> Result<Self, Refusal> {
        let layout = Layout::from_size_align(len, 8).map_err(|_| Refusal::system(len))?;
        Ok(Self {
            start: owner.allocate(layout, true)?,
            layout,
            #[cfg(granule_loom)]
            shadow: (0..len).map(|_| crate::sync::UnsafeCell::new(())).collect(),
        })
    }

    #[inline]
    pub(super) fn len(&self) -> usize {
        self.layout.size()
    }

    #[inline]
    fn part(&self, range: &Range<usize>) -> NonNull<[u8]> {
        assert!(range.start <= range.end && range.end <= self.len());
        // SAFETY: the range is inside the block.
        NonNull::slice_from_raw_parts(unsafe { self.start.add(range.start) }, range.len())
    }

    /// # Safety
    /// Nobody may write to the range while the slice is in use.
    #[inline]
    pub(super) unsafe fn get(&self, range: Range<usize>) -> &[u8] {
        #[cfg(granule_loom)]
        self.shadow[range.clone()].iter().for_each(|byte| byte.with(|_| ()));
        // SAFETY: the caller's promise.
        unsafe { self.part(&range).as_ref() }
    }

    /// # Safety
    /// Nobody else may use the range while the slice is in use.
    #[inline]
    #[expect(clippy::mut_from_ref, reason = "the caller's protocol makes it exclusive")]
    pub(super) unsafe fn get_mut(&self, range: Range<usize>) -> &mut [u8] {
        #[cfg(granule_loom)]
        self.shadow[range.clone()].iter().for_each(|byte| byte.with_mut(|_| ()));
        // SAFETY: the caller's promise.
        unsafe { self.part(&range).as_mut() }
    }
}

impl Drop for SharedBytes {
    fn drop(&mut self) {
        // SAFETY: the block came from `allocate` with this layout, and nothing borrows it.
        unsafe { Owner::free(self.start, self.layout) }
    }
}
