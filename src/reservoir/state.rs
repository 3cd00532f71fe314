//! The reservoir's books, and the claiming and freeing of extents.

use std::ops::Range;
use std::ptr::NonNull;

use super::dense::{self, Density, Fill};
use super::huge_list::{Huge, HugeBlocks};
use super::index::{LongestRuns, REGIONS_MAX};
use super::region::{Extent, FreeSlices, HEADER_SLICES, Mark, REGION, Region, SLICE, SLICES};
use crate::bitmap::Bitmap;
use crate::budget::{self, Tag};
use crate::error::reserve_is_open;
use crate::os;
use crate::sync::atomic::AtomicUsize;
use crate::sync::atomic::Ordering::Relaxed;
use crate::sync::{RawLock, global};
use crate::units::GRANULE;

/// Whether new mappings are locked.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Locking {
    Off,
    On,
    /// A mapping could not be locked, and that has been said.
    Warned,
    /// The process is a forked child, and its parent's lock was not inherited.
    Lost,
}

/// When the system refuses a new region, these free slices are left for the crate's own records. Having the caches give
/// way needs some.
const RESERVE: usize = if cfg!(granule_loom) { 0 } else { GRANULE / SLICE };

#[repr(C)]
pub(super) struct Reservoir {
    /// The bytes of the extents and huge blocks in use.
    pub(super) used: usize,
    /// The greatest `used` since dirty memory last aged out.
    pub(super) recent_peak: usize,
    /// No region has a number of `count` or more, and none below `first_gap` is unmapped.
    pub(super) count: usize,
    first_gap: usize,
    /// The free slices of all regions.
    free_slices: usize,
    density: Density,
    pub(super) locking: Locking,
    pub(super) huge: HugeBlocks,
    dirty_runs: LongestRuns,
    free_runs: LongestRuns,
    pub(super) regions: [Option<Region>; REGIONS_MAX],
}

global! {
    pub(super) static RESERVOIR: RawLock<Reservoir> = RawLock::new(Reservoir {
        used: 0,
        recent_peak: 0,
        count: 0,
        first_gap: 0,
        free_slices: 0,
        density: Density::new(),
        locking: Locking::Off,
        huge: HugeBlocks::new(),
        dirty_runs: LongestRuns::new(),
        free_runs: LongestRuns::new(),
        regions: [None; REGIONS_MAX],
    });
    /// Changed only under the reservoir's lock.
    static DIRTY: AtomicUsize = AtomicUsize::new(0);
}

/// The bytes that are free and may still be resident.
#[inline]
pub(crate) fn dirty() -> usize {
    DIRTY.load(Relaxed)
}

/// The bytes that are in use or dirty, and so may be resident.
pub(crate) fn held() -> usize {
    let reservoir = RESERVOIR.lock();
    reservoir.used + dirty()
}

/// Whether the heap uses as much as it has at any recent time.
pub(crate) fn is_at_peak() -> bool {
    let reservoir = RESERVOIR.lock();
    reservoir.used >= reservoir.recent_peak
}

/// Where a claim may look.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Search {
    /// Only in memory that is resident already.
    Dirty,
    Any,
}

/// Memory that was just handed out.
pub(crate) struct Claimed<T> {
    pub(crate) memory: T,
    /// It reads as zeros from this offset on.
    pub(crate) zero_from: usize,
    /// Whether none of it is resident and it has small pages, so that one system call may save several faults.
    pub(crate) is_cold: bool,
}

impl<T> Claimed<T> {
    pub(crate) fn map<U>(self, wrap: impl FnOnce(T) -> U) -> Claimed<U> {
        Claimed { memory: wrap(self.memory), zero_from: self.zero_from, is_cold: self.is_cold }
    }
}

impl Reservoir {
    pub(super) fn space(&mut self, region: Region) -> &mut FreeSlices {
        // SAFETY: there is one reservoir, and it stays borrowed for as long as the result lives.
        unsafe { &mut *region.space() }
    }

    pub(super) fn change_dirty(&mut self, added: usize, removed: usize) {
        DIRTY.store(dirty() + added - removed, Relaxed);
    }

    pub(super) fn change_used(&mut self, added: usize, removed: usize) {
        self.used = self.used + added - removed;
        self.recent_peak = self.recent_peak.max(self.used);
        budget::confirm(self.used);
    }

    /// The start and length of all that is mapped.
    pub(super) fn mappings(&self) -> impl Iterator<Item = (NonNull<u8>, usize)> {
        // SAFETY: the reservoir is borrowed, so nobody changes a space.
        let parts = |region: &Region| region.parts(unsafe { &*region.space() });
        self.regions[..self.count].iter().flatten().flat_map(parts).chain(self.huge.spans())
    }

    pub(super) fn mapped(&self) -> usize {
        self.mappings().map(|(_, len)| len).sum()
    }

    /// The lowest run of `len` slices: first fit keeps the heap dense at its start.
    fn find(&mut self, len: usize, align: usize, source: Search) -> Option<(Region, usize)> {
        let mut from = 0;
        loop {
            let runs = if source == Search::Dirty { &mut self.dirty_runs } else { &mut self.free_runs };
            let number = runs.next(from, self.count, len)?;
            let found = self.regions[number].ok_or(0).and_then(|region| {
                // SAFETY: the reservoir is borrowed, and its bounds are no part of a space.
                let space = unsafe { &*region.space() };
                let map = if source == Search::Dirty { &space.dirty } else { &space.free };
                Ok((region, map.find(len, align)?))
            });
            match found {
                Ok(found) => return Some(found),
                Err(longest) => runs.lower(number, longest),
            }
            from = number + 1;
        }
    }

    /// Maps a region. `at_once` says that it will be used from now on, and is not only a reserve.
    fn add_region(&mut self, at_once: bool) -> Option<()> {
        let number = (self.first_gap..REGIONS_MAX).find(|&number| self.regions[number].is_none())?;
        let huge_start = at_once && self.density.has_trust();
        let region = Region::map(number, huge_start)?;
        self.lock_new(region.address(0), REGION);
        self.regions[number] = Some(region);
        (self.first_gap, self.count) = (number + 1, self.count.max(number + 1));
        self.free_runs.raise(number, SLICES);
        self.free_slices += SLICES - HEADER_SLICES;
        if huge_start {
            self.soil(region, dense::FIRST_CHUNK);
        }
        Some(())
    }

    /// Takes a region that is wholly free out of the books.
    pub(super) fn remove_region(&mut self, region: Region) {
        let space = self.space(region);
        let (number, free, dirty) = (space.number, space.free_count, space.dirty.count(0..SLICES));
        self.change_dirty(0, dirty * SLICE);
        self.regions[number] = None;
        self.free_slices -= free;
        self.first_gap = self.first_gap.min(number);
    }

    /// Takes free slices out of every set. Returns how many of them were dirty.
    pub(super) fn remove(&mut self, region: Region, range: Range<usize>) -> usize {
        let space = self.space(region);
        let dirty = space.dirty.count(range.clone());
        for map in [&mut space.free, &mut space.dirty, &mut space.aged, &mut space.zero, &mut space.kept] {
            map.remove(range.clone());
        }
        space.free_count -= range.len();
        self.free_slices -= range.len();
        self.change_dirty(0, dirty * SLICE);
        dirty
    }

    /// Puts slices into the free set.
    pub(super) fn insert(&mut self, region: Region, range: Range<usize>) {
        self.free_slices += range.len();
        let space = self.space(region);
        space.free.insert(range.clone());
        space.free_count += range.len();
        let (number, run) = (space.number, space.free.run_around(range));
        self.free_runs.raise(number, run.len());
    }

    /// Makes the free slices of `range` dirty.
    pub(super) fn soil(&mut self, region: Region, range: Range<usize>) {
        let space = self.space(region);
        let before = space.dirty.count(range.clone());
        space.dirty.insert_from(&space.free, range.clone());
        let (number, added) = (space.number, space.dirty.count(range.clone()) - before);
        if added != 0 {
            let run = space.dirty.run_around(range);
            self.dirty_runs.raise(number, run.len());
            self.change_dirty(added * SLICE, 0);
        }
    }

    /// Puts free slices to use.
    fn take(&mut self, region: Region, range: Range<usize>, fill: Fill) -> Claimed<()> {
        // SAFETY: the reservoir is borrowed, and its density is no part of a space.
        let space = unsafe { &mut *region.space() };
        let zero_from = space.zero.previous(range.end, false).saturating_sub(range.start) * SLICE;
        let is_dirty = space.dirty.count(range.clone()) == range.len();
        let huge = if is_dirty { 0..0 } else { self.density.grow((region, space), range.clone(), fill, self.used) };
        let is_cold = self.remove(region, range.clone()) == 0
            && huge.is_empty()
            && !self.density.is_watching(region.address(range.start), self.used);
        if !huge.is_empty() {
            self.soil(region, huge);
        }
        self.change_used(range.len() * SLICE, 0);
        Claimed { memory: (), zero_from, is_cold }
    }

    fn give(&mut self, region: Region, range: Range<usize>) {
        self.insert(region, range.clone());
        self.change_used(0, range.len() * SLICE);
        self.soil(region, range);
    }
}

/// Claims an extent of `bytes`, a multiple of [`SLICE`] up to `EXTENT_MAX`.
pub(crate) fn claim(
    bytes: usize,
    align: usize,
    mark: Mark,
    owner: Tag,
    fill: Fill,
    source: Search,
) -> Option<Claimed<Extent>> {
    let (len, align) = (bytes / SLICE, align.div_ceil(SLICE));
    let mut reservoir = RESERVOIR.lock();
    if reservoir.free_slices < len + RESERVE && budget::alert::has_stock() && !reserve_is_open() {
        reservoir.add_region(false)?;
    }
    let (region, start) = reservoir.find(len, align, source).or_else(|| {
        (source == Search::Any).then(|| reservoir.add_region(true))??;
        reservoir.find(len, align, source)
    })?;
    let claimed = reservoir.take(region, start..start + len, fill);
    // SAFETY: `take` has just removed the range from the free set.
    Some(claimed.map(|()| unsafe { region.describe(start..start + len, mark, owner) }))
}

/// # Safety
/// The caller must own the extent, and nothing may use it or its memory afterwards.
pub(crate) unsafe fn free(extent: Extent) {
    RESERVOIR.lock().give(extent.region(), extent.slices());
}

/// Changes the length of a large block in place. False if the slices after it are taken.
///
/// # Safety
/// The caller must own the extent, and give up what lies past `bytes`, a multiple of [`SLICE`].
pub(crate) unsafe fn resize(extent: Extent, bytes: usize) -> bool {
    let (region, old) = (extent.region(), extent.slices());
    let end = old.start + bytes / SLICE;
    let mut reservoir = RESERVOIR.lock();
    if end < old.end {
        reservoir.give(region, end..old.end);
    } else if end <= SLICES && reservoir.space(region).free.next(old.end, end, false) == end {
        reservoir.take(region, old.end..end, Fill::Unknown);
    } else {
        return false;
    }
    // SAFETY: the caller owns the extent, and the lock is held.
    unsafe { extent.set_slices(bytes / SLICE) };
    true
}

/// Allows transparent huge pages from now on, or forbids them. Those that exist stay until they are freed.
pub(crate) fn allow_huge_pages(allowed: bool) {
    if dense::ALLOWED.swap(allowed, Relaxed) && !allowed {
        RESERVOIR.lock().mappings().for_each(|(start, len)| dense::advise(start, len, false));
    }
}

/// The reservoir's totals, in bytes.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Usage {
    pub(crate) dirty: usize,
    /// Free, but resident because the system would not take it back. None of it counts as dirty.
    pub(crate) kept: usize,
    /// Address space.
    pub(crate) mapped: usize,
}

/// This allocates.
pub(crate) fn usage() -> Usage {
    let is_locked = os::locked_bytes() >= REGION;
    let mut reservoir = RESERVOIR.lock();
    let (is_locked, mut kept) = (is_locked && !reservoir.locking.is_on(), 0);
    for number in 0..reservoir.count {
        let Some(region) = reservoir.regions[number] else { continue };
        let space = reservoir.space(region);
        let mut resident = space.dirty.clone();
        resident.insert_from(&space.kept, 0..SLICES);
        // `mlockall` makes all of a mapping resident, even the part that was never used.
        let untouched = space.zero.last_run().filter(|run| is_locked && space.dirty.count(run.end - 1..run.end) == 0);
        if untouched.is_some_and(|run| os::resident_in(region.address(run.end - 1), SLICE) != 0) {
            resident.insert_from(&space.zero, 0..SLICES);
        }
        kept += (resident.count(0..SLICES) - space.dirty.count(0..SLICES)) * SLICE;
    }
    Usage { dirty: dirty(), kept, mapped: reservoir.mapped() }
}

/// Something in use, as [`survey`] meets it.
pub(crate) enum InUse {
    Extent(Extent),
    Huge(Huge),
}

/// Shows everything in use to `visit`, under the lock, and checks the books against it.
pub(crate) fn survey(mut visit: impl FnMut(InUse)) -> Result<(), &'static str> {
    let mut reservoir = RESERVOIR.lock();
    let (mut used, mut found_dirty) = (0, reservoir.huge.spare_bytes());
    for number in 0..reservoir.count {
        let Some(region) = reservoir.regions[number] else { continue };
        let space = reservoir.space(region);
        let within = |part: &Bitmap, whole: &Bitmap| {
            let mut union = whole.clone();
            union.insert_from(part, 0..SLICES);
            union == *whole
        };
        let nested =
            within(&space.aged, &space.dirty) && within(&space.dirty, &space.free) && within(&space.zero, &space.free);
        if !nested || space.free.count(0..SLICES) != space.free_count {
            return Err("a region's bitmaps disagree");
        }
        found_dirty += space.dirty.count(0..SLICES) * SLICE;
        let mut unused = space.free.clone();
        unused.insert(space.leaving.clone());
        unused.insert_from(&space.holes, 0..SLICES);
        let mut slice = unused.next(HEADER_SLICES, SLICES, false);
        while slice < SLICES {
            // SAFETY: extents tile the slices in use, so one starts here.
            let extent = unsafe { region.extent(slice) };
            let range = extent.slices();
            if range.is_empty() || range.end > SLICES || unused.count(range.clone()) != 0 {
                return Err("an extent overlaps free memory");
            }
            used += extent.bytes();
            visit(InUse::Extent(extent));
            slice = unused.next(range.end, SLICES, false);
        }
    }
    used += reservoir.huge.survey(|huge| visit(InUse::Huge(huge)));
    match (used == reservoir.used, found_dirty == dirty()) {
        (true, true) => Ok(()),
        (false, _) => Err("the extents do not add up to the bytes in use"),
        (_, false) => Err("the dirty slices do not add up to their count"),
    }
}
