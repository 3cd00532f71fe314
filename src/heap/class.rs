//! Size classes: 8 bytes, steps of 16 to 128, eight for each doubling to 8 KiB, then four to 64 KiB.
//!
//! A class is found from a layout's *last* offset: its size, rounded up to its alignment, less one.
//! Every step is a power of two, so the class's size is then a multiple of the alignment too.
//!
//! A block of more than 8 bytes is aligned to 16, whatever its layout asks for, because `malloc` aligns it so and some
//! code relies on that. The standard library, for one, asks for 8 for the record of a panic, and LLVM's unwinder
//! writes to that record with instructions that need 16.

use std::alloc::Layout;

use crate::reservoir::{REGION, SLICE};

pub(super) const CLASSES: usize = 69;
/// A thread has a bin for each class of plain blocks, and another for each class of owned ones.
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

const fn class_of(last: usize) -> usize {
    match last {
        0..8 => 0,
        8..128 => 1 + (last >> 4),
        128..8192 => 1 + (last.ilog2() as usize - 7) * 8 + (last >> (last.ilog2() - 3)),
        _ => 1 + last.ilog2() as usize * 4 + (last >> (last.ilog2() - 2)),
    }
}

/// A size class, of plain or of owned blocks. The number is below [`BINS`].
#[derive(Clone, Copy, PartialEq, Eq, Debug)]
#[repr(transparent)]
pub(super) struct Class(usize);

/// What the fast paths need to know of the classes. It is one value, so that one register leads to all of it.
#[repr(C, align(64))]
struct ClassTables {
    /// The plain class for each eight last offsets.
    numbers: [u8; FAST_MAX / 8],
    sizes: [u32; BINS],
    /// See [`Class::divide`].
    reciprocals: [u64; BINS],
}

static TABLES: ClassTables = {
    let mut tables = ClassTables { numbers: [0; _], sizes: [0; _], reciprocals: [0; _] };
    let mut last = 7;
    while last < SMALL_MAX {
        let (number, size) = (class_of(last), last + 1);
        if last < FAST_MAX {
            tables.numbers[last / 8] = number as u8;
        }
        // The last size that is written for a class is its largest.
        let reciprocal = (1u64 << RECIPROCAL_SHIFT).div_ceil(size as u64);
        (tables.sizes[number], tables.sizes[number + CLASSES]) = (size as u32, size as u32);
        (tables.reciprocals[number], tables.reciprocals[number + CLASSES]) = (reciprocal, reciprocal);
        last += 8;
    }
    tables
};

/// How many blocks of a class stand together.
#[derive(Clone, Copy)]
pub(super) struct ClassShape {
    /// The blocks in a page.
    pub(super) blocks: u16,
    /// The most blocks that a busy thread keeps.
    pub(super) cached: u16,
}

/// A reciprocal is rounded up by less than 1, which adds less than `offset / 2^SHIFT` to a quotient. That stays below
/// `1 / size` for every offset in a region and every class, so the quotient's whole part is exact.
const RECIPROCAL_SHIFT: u32 = REGION.ilog2() + SMALL_MAX.ilog2();

/// The length of a page: the shortest of two slices or more that wastes at most a 32nd.
const fn page_bytes(size: usize) -> usize {
    let mut page = 2 * SLICE;
    while page % size > page / 32 {
        page += SLICE;
    }
    page
}

/// The bytes at the end of a page that hold its bits; 0 if they fit into a descriptor.
const fn bits_in_page(most_blocks: usize) -> usize {
    if most_blocks <= 512 { 0 } else { most_blocks.div_ceil(512) * 64 }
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
    let cached = between(between(2, (128 << 10) / size, 16), (32 << 10) / size, 1024);
    let page = page_bytes(size);
    ClassShape {
        blocks: ((page - bits_in_page(page / size)) / size) as u16,
        // One class keeps its long bins in the models, so that a refill can leave blocks in one.
        cached: if cfg!(granule_loom) && size != 16 { 2 } else { cached as u16 },
    }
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
    let mut number = 0;
    while number < BINS {
        shapes[number] = shape(TABLES.sizes[number] as usize);
        number += 1;
    }
    shapes
};

static_assertions::const_assert_eq!(class_of(SMALL_MAX - 1), CLASSES - 1);
static_assertions::const_assert!(FAST_MAX <= SLICE);

impl Class {
    /// The plain class for a last offset.
    ///
    /// # Safety
    /// `last` must be below [`FAST_MAX`].
    #[inline(always)]
    pub(super) unsafe fn fast(last: usize) -> Self {
        // SAFETY: the caller's promise.
        Self(usize::from(unsafe { *TABLES.numbers.get_unchecked(last >> 3) }))
    }

    /// The plain class that serves a layout, if one does.
    #[inline]
    pub(super) fn of(layout: Layout) -> Option<Self> {
        let last = last_offset(layout.size(), layout.align());
        (last < SMALL_MAX && layout.align() <= SLICE).then(|| Self(class_of(last)))
    }

    /// The plain class for a size of 1 to [`SMALL_MAX`] bytes.
    pub(super) fn holding(size: usize) -> Self {
        Self(class_of((size - 1) % SMALL_MAX))
    }

    pub(super) fn all() -> impl Iterator<Item = Self> {
        (0..BINS).map(Self)
    }

    /// The owned twin of a plain class.
    #[inline(always)]
    pub(super) fn owned(self) -> Self {
        debug_assert!(!self.is_owned());
        Self(self.0 + CLASSES)
    }

    #[inline]
    pub(super) fn is_owned(self) -> bool {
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
        *self.of_table(&TABLES.sizes) as usize
    }

    /// Whether a refill of `count` blocks comes from a bin that has grown to its full size, by running empty often.
    pub(super) fn is_busy(self, count: usize) -> bool {
        count >= usize::from(self.shape().cached) / 2
    }

    /// `offset / size` by a multiplication, for an offset below [`REGION`].
    #[inline(always)]
    pub(super) fn divide(self, offset: usize) -> usize {
        ((offset as u64 * self.of_table(&TABLES.reciprocals)) >> RECIPROCAL_SHIFT) as usize
    }

    #[inline]
    pub(super) fn page_bytes(self) -> usize {
        (usize::from(self.shape().blocks) * self.size()).next_multiple_of(SLICE)
    }

    /// The bytes at the end of a page that hold its bits; 0 if they fit into a descriptor.
    #[inline]
    pub(super) fn bits_in_page(self) -> usize {
        bits_in_page(self.divide(self.page_bytes()))
    }
}

/// The bytes that a block of this size takes at least.
#[inline]
pub(crate) fn block_size(size: usize) -> usize {
    Layout::from_size_align(size, 1).ok().filter(|_| size != 0).and_then(Class::of).map_or(size, Class::size)
}

#[cfg(all(test, not(granule_loom)))]
mod tests {
    use super::*;

    #[test]
    fn every_small_layout_gets_the_least_class_that_holds_and_aligns_it() {
        for (align, size) in (0..=14).flat_map(|power| (1..=SMALL_MAX).map(move |size| (1 << power, size))) {
            let layout = Layout::from_size_align(size, align).unwrap();
            let (class, padded) = (Class::of(layout).unwrap(), layout.pad_to_align().size());
            assert!(class.size() >= padded && class.size().is_multiple_of(align), "{layout:?}");
            assert!(class.number() == 0 || Class(class.0 - 1).size() < padded, "{layout:?}");
            assert!(size <= 8 || class.size().is_multiple_of(16), "{layout:?}");
        }
    }

    #[test]
    fn a_page_holds_its_blocks_and_bits_and_is_no_longer_than_a_mark_can_count() {
        for class in Class::all() {
            assert_eq!(class.page_bytes(), page_bytes(class.size()));
            assert!(usize::from(class.shape().blocks) * class.size() + class.bits_in_page() <= class.page_bytes());
            assert!(class.page_bytes() <= 63 * SLICE && (1..=64 * 256).contains(&class.shape().blocks));
        }
    }

    #[test]
    fn division_is_exact_up_to_the_end_of_a_region() {
        for class in Class::all() {
            let last = (REGION - 1) / class.size() * class.size();
            for offset in [0, class.size() - 1, class.size(), last - 1, last, REGION - 1] {
                assert_eq!(class.divide(offset), offset / class.size(), "{offset} by {}", class.size());
            }
        }
    }
}
