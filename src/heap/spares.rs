//! Free extents that a shard of the depot keeps, so that its threads can have them again without the reservoir's lock.
//!
//! Like a block in a bin, a spare extent stays charged to the process, and goes back at the next sweep. The audit knows
//! it by its mark, which is that of a large block, and by its having no owner.

use crate::budget::{self, Tag};
use crate::reservoir::{self, Extent, Mark, SLICE};

/// The longest extent that is kept. Writing a longer one takes so long that the reservoir's lock does not matter.
pub(super) const SPARE_MAX: usize = 256 << 10;
/// The most that one shard keeps.
const SPARES_MAX: usize = 4 * SPARE_MAX;

/// A list for each length. Whoever has it `&mut` has the shard's lock, or has the extents to itself.
pub(super) struct SpareExtents {
    lists: [Option<Extent>; SPARE_MAX / SLICE + 1],
    bytes: usize,
}

// SAFETY: it owns the extents, which any thread may use.
unsafe impl Send for SpareExtents {}

fn next(extent: Extent) -> *mut Option<Extent> {
    extent.state()
}

impl SpareExtents {
    pub(super) const NONE: Self = Self { lists: [None; _], bytes: 0 };

    pub(super) fn has(&self, bytes: usize) -> bool {
        self.lists.get(bytes / SLICE).is_some_and(Option::is_some)
    }

    /// Keeps an extent, if there is room.
    ///
    /// # Safety
    /// On success the caller gives up the extent, which only the process may be charged for.
    pub(super) unsafe fn keep(&mut self, extent: Extent) -> bool {
        let bytes = extent.bytes();
        let Some(list) = self.lists.get_mut(bytes / SLICE).filter(|_| self.bytes + bytes <= SPARES_MAX) else {
            return false;
        };
        // SAFETY: the extent is this list's now, and the audit waits for the shard's lock.
        unsafe {
            extent.describe_anew(Mark::LARGE, Tag::NONE);
            next(extent).write(list.replace(extent));
        }
        self.bytes += bytes;
        true
    }

    /// Hands out an extent of exactly `bytes`, as `reservoir::claim` would.
    pub(super) fn take(&mut self, bytes: usize, mark: Mark, owner: Tag) -> Option<Extent> {
        let list = self.lists.get_mut(bytes / SLICE)?;
        let extent = (*list)?;
        // SAFETY: as in `keep`.
        unsafe {
            *list = next(extent).read();
            extent.describe_anew(mark, owner);
        }
        self.bytes -= bytes;
        Some(extent)
    }

    /// Returns all of the extents to the reservoir, and says whether there were any.
    pub(super) fn release(self) -> bool {
        for mut list in self.lists {
            while let Some(extent) = list {
                // SAFETY: the extents are this value's, and each is read before it is freed.
                unsafe {
                    list = next(extent).read();
                    reservoir::free(extent);
                }
            }
        }
        if self.bytes != 0 {
            budget::discharge(self.bytes);
        }
        self.bytes != 0
    }
}
