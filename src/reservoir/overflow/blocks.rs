//! Extents and huge blocks in the overflow file. Each has its room on the disk before anyone writes to it.

use std::alloc::Layout;
use std::ops::Range;
use std::ptr::NonNull;

use super::super::huge_list::{HEADER, Huge, HugeHeader, Span};
use super::super::region::{Extent, HEADER_SLICES, Mark, REGION, Region, SLICE};
use super::space::{FileMapping, OverflowSpace, PIECE, SPACE, Sharing};
use crate::budget::Tag;
use crate::os;
use crate::temp::Unfit;

const PIECE_SLICES: usize = PIECE / SLICE;
const NO_MEMORY: Unfit = Unfit::NoAddresses;

static_assertions::const_assert!(REGION / PIECE <= u16::BITS as usize);

/// The pieces that hold these slices of a region.
fn pieces_of(slices: &Range<usize>) -> Range<usize> {
    slices.start / PIECE_SLICES..slices.end.div_ceil(PIECE_SLICES)
}

impl FileMapping {
    fn piece_in_file(&self, piece: usize) -> Range<u64> {
        self.offset + (piece * PIECE) as u64..self.offset + ((piece + 1) * PIECE) as u64
    }

    fn region(&self) -> Option<Region> {
        // SAFETY: only a region's mapping has a header, and it is mapped while it is in the table.
        (self.header != 0).then(|| unsafe { Region::at(self.start) })
    }
}

impl OverflowSpace {
    fn add_region(&mut self) -> Result<Region, Unfit> {
        self.check_quota(PIECE)?;
        self.open_file()?;
        let (offset, header) = (self.find_offset(REGION)?, (HEADER_SLICES * SLICE).next_multiple_of(os::page_size()));
        let region = Region::map(0, false).ok_or(NO_MEMORY)?;
        let start = region.address(0);
        // SAFETY: the region is new, and nobody has seen it. The slices that share a page with its header are not used.
        unsafe {
            (*region.space()).free.remove(0..header / SLICE);
            let mapping = FileMapping { start, len: REGION, offset, header, pieces: 0, sharing: Sharing::Open };
            self.add(mapping).inspect_err(|_| os::unmap(start, header))?;
        }
        Ok(region)
    }

    /// Reserves the pieces of a region that hold these slices.
    fn back(&mut self, region: Region, slices: &Range<usize>) -> Option<()> {
        for piece in pieces_of(slices) {
            let mapping = *self.mapping_at(region.address(0))?;
            if mapping.pieces & 1 << piece == 0 {
                self.attempt(|space| space.reserve(mapping.piece_in_file(piece)))?;
                self.mapping_at(mapping.start)?.pieces |= 1 << piece;
            }
        }
        Some(())
    }

    /// Gives back the pieces around these slices that are wholly free, and the region if it has no piece left.
    fn tidy(&mut self, region: Region, slices: &Range<usize>) -> Option<()> {
        let mut mapping = *self.mapping_at(region.address(0))?;
        for piece in pieces_of(slices) {
            let usable = (piece * PIECE_SLICES).max(mapping.header / SLICE)..(piece + 1) * PIECE_SLICES;
            // SAFETY: the lock guards the free slices of each region in the table.
            let is_free = unsafe { &(*region.space()).free }.count(usable.clone()) == usable.len();
            if is_free && mapping.pieces & 1 << piece != 0 {
                mapping.pieces &= !(1 << piece);
                self.unreserve(mapping.piece_in_file(piece), mapping.sharing);
            }
        }
        *self.mapping_at(mapping.start)? = mapping;
        if mapping.pieces == 0 {
            self.remove(mapping.start);
            // SAFETY: each extent has its pieces, so none is in use. The region is out of the table.
            unsafe { region.unmap() };
        }
        Some(())
    }
}

/// Claims an extent whose contents are unknown. `None` if the quota or the system refuses.
pub(crate) fn claim_extent(bytes: usize, align: usize, mark: Mark) -> Option<Extent> {
    let (len, mut space) = (bytes / SLICE, SPACE.lock());
    // SAFETY: the lock guards the free slices of each region in the table.
    let find =
        |region: Region| Some((region, unsafe { &(*region.space()).free }.find(len, align.div_ceil(SLICE)).ok()?));
    let found = space.open_mappings().filter_map(FileMapping::region).find_map(find);
    let (region, start) = found.or_else(|| find(space.attempt(OverflowSpace::add_region)?))?;
    let slices = start..start + len;
    if space.back(region, &slices).is_none() {
        space.tidy(region, &slices);
        return None;
    }
    space.note_touched(bytes);
    // SAFETY: as above, and the slices were free.
    unsafe {
        (*region.space()).free.remove(slices.clone());
        Some(region.describe(slices, mark, Tag::OVERFLOW))
    }
}

/// # Safety
/// The caller must give up a result of [`claim_extent`].
pub(crate) unsafe fn free_extent(extent: Extent) {
    let (region, slices, mut space) = (extent.region(), extent.slices(), SPACE.lock());
    // SAFETY: the extent keeps its region in the table, whose lock guards the free slices.
    unsafe { (*region.space()).free.insert(slices.clone()) };
    space.tidy(region, &slices);
    space.note_touched(slices.len() * SLICE);
}

/// Claims a huge block of zeros that has room for `bytes`. `None` if the quota or the system refuses.
pub(crate) fn claim_huge(layout: Layout, bytes: usize) -> Option<Huge> {
    let (lead, len) = (layout.align().max(PIECE), bytes.checked_next_multiple_of(PIECE)?);
    SPACE.lock().attempt(|space| {
        space.check_quota(len)?;
        let (offset, whole) = (space.find_offset(len)?, lead.checked_add(len).ok_or(NO_MEMORY)?);
        space.reserve(offset..offset + len as u64)?;
        // SAFETY: the addresses are new, and nobody has seen them. The header lies in the lead, which stays anonymous.
        let made = os::map(whole, lead, os::Purpose::Pieces).ok_or(NO_MEMORY).and_then(|first| unsafe {
            os::advise_huge_pages(first, lead, false);
            let start = first.add(lead);
            let mapping = FileMapping { start, len, offset, header: 0, pieces: 0, sharing: Sharing::Open };
            space.add(mapping).inspect_err(|_| os::unmap(first, lead))?;
            let span = Span { start: first, len: whole, lineage: 0, aged: false, filled: false, in_series: false };
            let header: NonNull<HugeHeader> = start.sub(HEADER).cast();
            header.write(HugeHeader { span, owner: Tag::OVERFLOW, bytes: len, next: None, previous: None });
            Ok(Huge(header))
        });
        made.inspect_err(|_| space.unreserve(offset..offset + len as u64, Sharing::Open))
    })
}

/// # Safety
/// The caller must give up a result of [`claim_huge`].
pub(crate) unsafe fn free_huge(huge: Huge) {
    let mut space = SPACE.lock();
    if let Some(mapping) = space.remove(huge.start()) {
        // SAFETY: the caller's promise, and the mapping is out of the table.
        unsafe {
            let span = (*huge.0.as_ptr()).span;
            os::unmap(span.start, span.len);
        }
        space.unreserve(mapping.in_file(), mapping.sharing);
    }
}
