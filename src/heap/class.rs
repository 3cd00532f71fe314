//! Size classes: steps of 8 bytes to 128, eight for each doubling to 8 KiB, then four to 64 KiB.
//!
//! A class is found from a layout's *last* offset: its size, rounded up to its alignment, less one.
//! Every step is a power of two, so the class's size is then a multiple of the alignment too.

use std::alloc::Layout;

use crate::reservoir::SLICE;

pub(super) const CLASSES: usize = 76;
/// A thread has a bin for each class of plain blocks, and another for each class of tagged ones.
pub(super) const BINS: usize = 2 * CLASSES;
/// The largest block on the fast paths.
pub(super) const FAST_MAX: usize = 8 << 10;
/// The bound of the fast paths. They are shut while every call is checked.
pub(super) const FAST_LIMIT: usize = if cfg!(feature = "checked") { 0 } else { FAST_MAX };
/// The largest block in a page.
pub(super) const SMALL_MAX: usize = 64 << 10;

/// The size must not be 0.
#[inline(always)]
pub(super) fn last_offset(size: usize, align: usize) -> usize {
    size.wrapping_sub(1) | align.wrapping_sub(1)
}

/// The room before a tagged block, which holds the tag and keeps the block aligned.
#[inline(always)]
pub(super) fn tag_room(align: usize) -> usize {
    (align.wrapping_sub(1) | 7).wrapping_add(1)
}

const fn class_of(last: usize) -> usize {
    match last {
        0..128 => last >> 3,
        128..8192 => (last.ilog2() as usize - 6) * 8 + (last >> (last.ilog2() - 3)),
        _ => (last.ilog2() as usize + 2) * 4 + (last >> (last.ilog2() - 2)),
    }
}

/// A size class, of plain or of tagged blocks. The number is below [`BINS`].
#[derive(Clone, Copy, PartialEq, Eq, Debug)]
pub(super) struct Class(usize);

static NUMBERS: [u8; 2 * FAST_MAX / 8] = {
    let mut table = [0; _];
    let mut index = 0;
    while index < table.len() {
        table[index] = class_of(index * 8) as u8;
        index += 1;
    }
    table
};

/// What is fixed for a class.
#[derive(Clone, Copy)]
#[repr(C, align(8))]
pub(super) struct ClassShape {
    pub(super) size: u32,
    pub(super) page_bytes: u32,
    /// The blocks in a page.
    pub(super) blocks: u16,
    /// The most blocks that a busy thread keeps.
    pub(super) cached: u16,
    /// 2^32 / `size`, rounded up. It divides the offset of a block exactly.
    pub(super) reciprocal: u32,
}

impl ClassShape {
    /// The bytes at the end of a page that hold its bits; 0 if they fit into a descriptor.
    pub(super) const fn bits_in_page(&self) -> usize {
        let most = (self.page_bytes / self.size) as usize;
        if most <= 512 { 0 } else { most.div_ceil(512) * 64 }
    }
}

const fn between(low: usize, value: usize, high: usize) -> usize {
    if value < low {
        low
    } else if value > high {
        high
    } else {
        value
    }
}

const fn shape(size: usize) -> ClassShape {
    // The shortest page of two slices or more that wastes at most a 32nd.
    let mut page = 2 * SLICE;
    while page % size > page / 32 {
        page += SLICE;
    }
    let cached = between(between(2, (128 << 10) / size, 16), (32 << 10) / size, 1024);
    let mut shape = ClassShape {
        size: size as u32,
        page_bytes: page as u32,
        blocks: 0,
        cached: if cfg!(granule_loom) { 2 } else { cached as u16 },
        reciprocal: (1u64 << 32).div_ceil(size as u64) as u32,
    };
    shape.blocks = ((page - shape.bits_in_page()) / size) as u16;
    shape
}

/// The most blocks in all of a thread's bins.
pub(super) const CACHED_SUM: usize = {
    let (mut sum, mut number) = (0, 0);
    while number < BINS {
        sum += SHAPES[number].cached as usize;
        number += 1;
    }
    sum
};

static SHAPES: [ClassShape; BINS] = {
    let mut shapes = [shape(8); BINS];
    let mut size = 8;
    while size <= SMALL_MAX {
        if class_of(size) != class_of(size - 1) {
            shapes[class_of(size - 1)] = shape(size);
            shapes[class_of(size - 1) + CLASSES] = shape(size);
        }
        size += 8;
    }
    shapes
};

static_assertions::const_assert_eq!(class_of(SMALL_MAX - 1), CLASSES - 1);
static_assertions::const_assert!(FAST_MAX <= SLICE);

impl Class {
    /// The plain class for a last offset.
    ///
    /// # Safety
    /// `last` must be below twice [`FAST_MAX`].
    #[inline(always)]
    pub(super) unsafe fn fast(last: usize) -> Self {
        // SAFETY: the caller's promise.
        Self(usize::from(unsafe { *NUMBERS.get_unchecked(last >> 3) }))
    }

    /// The class that serves a layout, if one does.
    #[inline]
    pub(super) fn of(layout: Layout, tagged: bool) -> Option<Self> {
        let last = last_offset(layout.size(), layout.align());
        let last = last.checked_add(if tagged { tag_room(layout.align()) } else { 0 })?;
        let class = (last < SMALL_MAX && layout.align() <= SLICE).then(|| Self(class_of(last)))?;
        Some(if tagged { class.tagged() } else { class })
    }

    pub(super) fn all() -> impl Iterator<Item = Self> {
        (0..BINS).map(Self)
    }

    /// The tagged twin of a plain class.
    #[inline(always)]
    pub(super) fn tagged(self) -> Self {
        debug_assert!(!self.is_tagged());
        Self(self.0 + CLASSES)
    }

    #[inline]
    pub(super) fn is_tagged(self) -> bool {
        self.0 >= CLASSES
    }

    /// This class's entry in a table.
    #[inline(always)]
    pub(super) fn of_table<T>(self, table: &[T; BINS]) -> &T {
        // SAFETY: every class has a number below `BINS`.
        unsafe { table.get_unchecked(self.0) }
    }

    #[inline(always)]
    pub(super) fn number(self) -> usize {
        self.0
    }

    /// The inverse of [`Class::number`].
    pub(super) fn numbered(number: u8) -> Self {
        Self(usize::from(number) % BINS)
    }

    #[inline(always)]
    pub(super) fn shape(self) -> &'static ClassShape {
        self.of_table(&SHAPES)
    }

    #[inline(always)]
    pub(super) fn size(self) -> usize {
        self.shape().size as usize
    }
}

#[cfg(all(test, not(granule_loom)))]
mod tests {
    use super::*;

    #[test]
    fn every_small_layout_gets_the_least_class_that_holds_and_aligns_it() {
        for (align, size) in (0..=14).flat_map(|power| (1..=SMALL_MAX).map(move |size| (1 << power, size))) {
            let layout = Layout::from_size_align(size, align).unwrap();
            let (plain, padded) = (Class::of(layout, false).unwrap(), layout.pad_to_align().size());
            assert!(plain.size() >= padded && plain.size().is_multiple_of(align), "{layout:?}");
            assert!(plain.number() == 0 || Class(plain.0 - 1).size() < padded, "{layout:?}");
            if let Some(tagged) = Class::of(layout, true) {
                assert!(tagged.size() >= size + tag_room(align) && tagged.size().is_multiple_of(align), "{layout:?}");
            }
        }
    }

    #[test]
    fn no_page_is_longer_than_a_mark_can_count() {
        assert!(Class::all().all(|class| class.shape().page_bytes as usize <= 63 * SLICE && class.shape().blocks > 0));
    }
}
