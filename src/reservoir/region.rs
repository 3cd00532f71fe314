//! A region: eight granules, aligned to its size, with the table of their extents at its front.

use std::mem::MaybeUninit;
use std::ops::Range;
use std::ptr::NonNull;

use crate::bitmap::Bitmap;
use crate::budget::{SharedTag, Tag};
use crate::os;
use crate::sync::atomic::AtomicU64;
use crate::units::GRANULE;

/// The unit of an extent.
pub(crate) const SLICE: usize = 16 << 10;
pub(crate) const REGION: usize = 8 * GRANULE;
pub(super) const SLICES: usize = REGION / SLICE;
pub(super) const HEADER_SLICES: usize = size_of::<RegionHeader>().div_ceil(SLICE);

/// What a slice in use holds. It changes only while nothing in the extent is in use, so whoever has a block
/// in the slice may read it without a lock.
#[derive(Clone, Copy, PartialEq, Eq, Debug)]
#[repr(transparent)]
pub(crate) struct Mark(u8);

impl Mark {
    /// A page of small blocks.
    pub(crate) const PAGE: Self = Self(0);
    /// One large block. Only its first slice is marked.
    pub(crate) const LARGE: Self = Self(0x40);
    /// The low bits count the slices back to the start of the page.
    const BACK: u8 = 0x3f;

    #[inline(always)]
    pub(crate) fn is_large(self) -> bool {
        self.0 & Self::LARGE.0 != 0
    }
}

#[repr(C)]
struct RegionHeader {
    /// A word for each slice of a page, which the page's holder defines.
    labels: [MaybeUninit<AtomicU64>; SLICES],
    marks: [Mark; SLICES],
    space: FreeSlices,
    /// Only the entry of an extent's first slice is used.
    descriptors: [Descriptor; SLICES],
}

#[repr(C, align(64))]
struct Descriptor {
    /// Room for the layer that claimed the extent.
    state: [u64; 6],
    owner: SharedTag,
    slices: usize,
}

static_assertions::const_assert_eq!(size_of::<Descriptor>(), 64);
static_assertions::const_assert_eq!(HEADER_SLICES, 10);
static_assertions::const_assert_eq!(SLICES, Bitmap::LEN);

/// A region's free slices. The reservoir's lock guards it.
///
/// ```text
/// aged ⊆ dirty ⊆ free        zero ⊆ free        kept ⊆ free        free_count = |free|        holes ∩ free = ∅
/// ```
pub(super) struct FreeSlices {
    pub(super) free: Bitmap,
    /// May be resident.
    pub(super) dirty: Bitmap,
    /// Dirty since before the last tick.
    pub(super) aged: Bitmap,
    /// Known to read as zeros.
    pub(super) zero: Bitmap,
    /// Resident, because the system refused to take them back. Only a trim offers them again.
    pub(super) kept: Bitmap,
    pub(super) free_count: usize,
    /// Unmapped for good, and so neither free nor in use. Their addresses may belong to anyone by now.
    pub(super) holes: Bitmap,
    /// The slices that are on their way back to the system, and so not free for now.
    pub(super) leaving: Range<usize>,
    /// The region's place in the index.
    pub(super) number: usize,
    /// Whether the kernel may be under advice to use huge pages in a part of the region.
    pub(super) has_huge_pages: bool,
}

impl FreeSlices {
    /// Whether no slice is in use, or on its way back to the system.
    pub(super) fn is_unused(&self) -> bool {
        self.free_count + self.holes.count(0..SLICES) == SLICES - HEADER_SLICES
    }
}

/// A mapped region. Whoever holds one knows that it is mapped: by the reservoir's lock, or by
/// owning an extent in it.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) struct Region(NonNull<RegionHeader>);

// SAFETY: it is an address, and each part of the header says who may touch it.
unsafe impl Send for Region {}

impl Region {
    /// Maps a region. With `huge_start`, a huge page holds its header.
    pub(super) fn map(number: usize, huge_start: bool) -> Option<Self> {
        let region = Self(os::map(REGION, REGION, os::Purpose::Pieces)?.cast());
        // Where the system's default is huge pages, a sparse region would cost far too much.
        os::advise_huge_pages(region.0.cast(), REGION, false);
        if huge_start {
            os::advise_huge_pages(region.0.cast(), os::HUGE_PAGE, true);
        }
        let mut free = Bitmap::EMPTY;
        free.insert(HEADER_SLICES..SLICES);
        let (dirty, aged, zero, free_count) = (Bitmap::EMPTY, Bitmap::EMPTY, free.clone(), SLICES - HEADER_SLICES);
        let (kept, holes, has_huge_pages) = (Bitmap::EMPTY, Bitmap::EMPTY, huge_start);
        let space =
            FreeSlices { free, dirty, aged, zero, kept, free_count, holes, leaving: 0..0, number, has_huge_pages };
        // SAFETY: the mapping is new. Zeros are valid for the rest of the header.
        unsafe { region.space().write(space) };
        Some(region)
    }

    /// # Safety
    /// `start` must be that of a mapped region.
    pub(super) unsafe fn at(start: NonNull<u8>) -> Self {
        Self(start.cast())
    }

    /// # Safety
    /// All of the region must be free, and no other `Region` for it be used again.
    pub(super) unsafe fn unmap(self) {
        // SAFETY: the caller's promise. The parts are found from a copy of the holes, which outlasts the header.
        unsafe { self.parts(&*self.space()).for_each(|(start, len)| os::unmap(start, len)) }
    }

    /// The start and length of each part that is mapped. `space` must be the region's own.
    pub(super) fn parts(self, space: &FreeSlices) -> impl Iterator<Item = (NonNull<u8>, usize)> + use<> {
        let (holes, mut end) = (space.holes.clone(), 0);
        std::iter::from_fn(move || {
            let start = holes.next(end, SLICES, false);
            end = holes.next(start, SLICES, true);
            (start != end).then(|| (self.address(start), (end - start) * SLICE))
        })
    }

    pub(super) fn space(self) -> *mut FreeSlices {
        // SAFETY: the header is mapped.
        unsafe { &raw mut (*self.0.as_ptr()).space }
    }

    pub(super) fn address(self, slice: usize) -> NonNull<u8> {
        // SAFETY: the result lies in the region or at its end, and so is not 0.
        unsafe { NonNull::new_unchecked(self.0.as_ptr().cast::<u8>().wrapping_add(slice.min(SLICES) * SLICE)) }
    }

    /// The extent that starts at `slice`.
    ///
    /// # Safety
    /// There must be one in use.
    #[inline(always)]
    pub(super) unsafe fn extent(self, slice: usize) -> Extent {
        // SAFETY: the caller's promise puts the index in bounds.
        Extent(unsafe {
            NonNull::new_unchecked((&raw mut (*self.0.as_ptr()).descriptors).cast::<Descriptor>().add(slice))
        })
    }

    /// Describes a new extent.
    ///
    /// # Safety
    /// The caller must own the slices of `range`, and nobody else may use them.
    pub(super) unsafe fn describe(self, range: Range<usize>, mark: Mark, owner: Tag) -> Extent {
        debug_assert!(mark.is_large() || range.len() <= Mark::BACK as usize);
        // SAFETY: the slices are the caller's, and so are their marks and the first one's descriptor (MARK-1).
        unsafe {
            let marks = (&raw mut (*self.0.as_ptr()).marks).cast::<Mark>().add(range.start);
            for back in 0..if mark.is_large() { 1 } else { range.len() } {
                marks.add(back).write(Mark(mark.0 | back as u8));
            }
            let extent = self.extent(range.start);
            extent.0.write(Descriptor { state: [0; 6], owner: SharedTag::new(owner), slices: range.len() });
            extent
        }
    }
}

#[inline(always)]
fn split(address: *mut u8) -> (*mut RegionHeader, usize) {
    (address.map_addr(|address| address & !(REGION - 1)).cast(), address.addr() / SLICE % SLICES)
}

/// # Safety
/// `block` must lie in a page that is in use, or start a large block.
#[inline(always)]
unsafe fn mark_of(block: *mut u8) -> Mark {
    let (header, slice) = split(block);
    // SAFETY: the region is mapped while the block is in use, and nobody writes this mark (MARK-1).
    unsafe { (*header).marks[slice] }
}

/// The label of the slice that holds `block`.
///
/// # Safety
/// The block's extent must have been [labelled](Extent::label), and stay in use while the result lives.
#[inline(always)]
pub(crate) unsafe fn label_of<'a>(block: *mut u8) -> &'a AtomicU64 {
    let (header, slice) = split(block);
    // SAFETY: the caller's promise.
    unsafe { (*header).labels[slice].assume_init_ref() }
}

/// A run of slices in use. A value is valid until the extent is freed, and the methods trust that.
#[derive(Clone, Copy, PartialEq, Eq, Debug)]
#[repr(transparent)]
pub(crate) struct Extent(NonNull<Descriptor>);

impl Extent {
    /// # Safety
    /// `block` must lie in a page that is in use.
    #[inline(always)]
    pub(crate) unsafe fn of_small(block: *mut u8) -> Self {
        let (header, slice) = split(block);
        // SAFETY: a page's mark leads back to its first slice.
        unsafe { Region(NonNull::new_unchecked(header)).extent(slice - usize::from(mark_of(block).0)) }
    }

    /// # Safety
    /// `block` must be a large block in use that lies in a region.
    #[inline(always)]
    pub(crate) unsafe fn of_large(block: *mut u8) -> Self {
        let (header, slice) = split(block);
        // SAFETY: the block starts its extent.
        unsafe { Region(NonNull::new_unchecked(header)).extent(slice) }
    }

    #[inline(always)]
    pub(super) fn region(self) -> Region {
        // SAFETY: a descriptor lies in its region, which is not at address 0.
        Region(unsafe { NonNull::new_unchecked(split(self.0.as_ptr().cast()).0) })
    }

    #[inline(always)]
    fn first_slice(self) -> usize {
        (self.0.addr().get() % REGION - std::mem::offset_of!(RegionHeader, descriptors)) / size_of::<Descriptor>()
    }

    #[inline(always)]
    pub(super) fn slices(self) -> Range<usize> {
        // SAFETY: the descriptor is valid, and only the extent's owner resizes it.
        self.first_slice()..self.first_slice() + unsafe { (*self.0.as_ptr()).slices }
    }

    /// # Safety
    /// The caller must own the extent, and hold the reservoir's lock.
    pub(super) unsafe fn set_slices(self, slices: usize) {
        // SAFETY: the caller's promise.
        unsafe { (*self.0.as_ptr()).slices = slices }
    }

    #[inline(always)]
    pub(crate) fn start(self) -> NonNull<u8> {
        self.region().address(self.first_slice())
    }

    #[inline(always)]
    pub(crate) fn bytes(self) -> usize {
        self.slices().len() * SLICE
    }

    pub(crate) fn mark(self) -> Mark {
        // SAFETY: the extent is in use.
        unsafe { mark_of(self.start().as_ptr()) }
    }

    /// Who is charged for the extent.
    #[inline(always)]
    pub(crate) fn owner(self) -> Tag {
        // SAFETY: the descriptor is valid.
        unsafe { &(*self.0.as_ptr()).owner }.get()
    }

    /// The extent's holder decides who may call this.
    #[inline(always)]
    pub(crate) fn set_owner(self, owner: Tag) {
        // SAFETY: the descriptor is valid.
        unsafe { &(*self.0.as_ptr()).owner }.set(owner);
    }

    /// Makes the extent as if it had just been claimed with this mark and owner.
    ///
    /// # Safety
    /// The caller must own the extent, and keep a [survey](super::survey) from running meanwhile.
    pub(crate) unsafe fn describe_anew(self, mark: Mark, owner: Tag) {
        // SAFETY: the caller's promise.
        unsafe { self.region().describe(self.slices(), mark, owner) };
    }

    /// Gives each of the extent's slices a label with this value.
    ///
    /// # Safety
    /// The caller must own the extent, and nobody else may have seen it.
    #[inline]
    pub(crate) unsafe fn label(self, value: u64) {
        let header = self.region().0.as_ptr();
        // SAFETY: the slices are the caller's, and so are their labels.
        self.slices().for_each(|slice| unsafe { (*header).labels[slice] = MaybeUninit::new(AtomicU64::new(value)) });
    }

    /// Eight more words for the holder of an extent of two slices or more, in no known state.
    #[inline(always)]
    pub(crate) fn annex(self) -> *mut u64 {
        self.0.as_ptr().wrapping_add(1).cast()
    }

    /// The holder's own state, which starts as zeros.
    #[inline(always)]
    pub(crate) fn state<T>(self) -> *mut T {
        const { assert!(size_of::<T>() <= size_of::<[u64; 6]>() && align_of::<T>() <= align_of::<Descriptor>()) };
        self.0.as_ptr().cast()
    }
}

/// An order of addresses that follows the heap's growth. A region fills from its start, and the kernel maps each new
/// region below the last. Only the choice of what to evict rests on this.
#[inline]
pub(crate) fn growth_order(address: usize) -> usize {
    address ^ !(REGION - 1)
}
