//! Transparent huge pages, for regions that prove dense.
//!
//! A huge page saves 511 faults, and wastes up to 2 MiB if the program does not touch what it
//! allocates. So each region starts with small pages, as a probe, and the rest of it gets huge
//! ones once the kernel says that most of the probe is resident.

use std::ops::Range;

use super::region::{FreeSlices, Region, SLICE, SLICES};
use crate::os::{self, HUGE_PAGE};

/// A probe counts as dense if this much of its last huge page is resident.
const DENSE: usize = HUGE_PAGE / 8 * 5;
const HUGE_SLICES: usize = HUGE_PAGE / SLICE;
/// The probe of the first region is longer: a small program never pays for a huge page.
const FIRST_PROBE: usize = 3 * HUGE_SLICES;
/// A probe splits the kernel's mapping. Past this many regions, only one in `PROBE_EVERY` has one.
const PROBED_REGIONS: usize = 64;
const PROBE_EVERY: usize = 16;

/// The slices at the start of a region that stay on small pages.
fn probe_of(number: usize) -> usize {
    match number {
        0 => FIRST_PROBE,
        _ if number < PROBED_REGIONS || number.is_multiple_of(PROBE_EVERY) => HUGE_SLICES,
        _ => 0,
    }
}

/// Whether most of a region's probe is resident, if it has one.
fn verdict(region: Region, number: usize) -> Option<bool> {
    let last = probe_of(number).checked_sub(HUGE_SLICES)?;
    Some(is_resident(region, last))
}

fn is_resident(region: Region, slice: usize) -> bool {
    os::resident_in(region.address(slice), HUGE_PAGE) >= DENSE
}

/// Called when `range` is claimed and is not all dirty. `before` is the region with the number before,
/// and `dense` the last verdict. Returns the slices that touching the range may make resident.
pub(super) fn grow(
    (region, before): (Region, Option<Region>),
    space: &mut FreeSlices,
    range: Range<usize>,
    dense: &mut bool,
) -> Range<usize> {
    let covered = range.start / HUGE_SLICES * HUGE_SLICES..range.end.next_multiple_of(HUGE_SLICES);
    let probe = probe_of(space.number);
    // Look once for each huge page that the region grows into.
    let enters = range.start == covered.start || covered.len() > HUGE_SLICES;
    if space.huge_from == SLICES && range.end > probe && (enters || probe == 0) {
        // A block that takes much of the probe has had no chance to touch it.
        let witness = before.filter(|_| range.start + HUGE_SLICES / 4 < probe);
        let found = witness.map_or_else(|| verdict(region, space.number), |before| verdict(before, space.number - 1));
        *dense = found.unwrap_or(*dense);
        // One table that fills slowly must not decide for the whole region.
        let later = !*dense && probe != 0 && covered.start > probe && is_resident(region, covered.start - HUGE_SLICES);
        if *dense || later {
            space.huge_from = if later { covered.start } else { probe };
            os::advise_huge_pages(region.address(space.huge_from), (SLICES - space.huge_from) * SLICE, true);
        }
    }
    covered.start.max(space.huge_from)..covered.end.max(space.huge_from)
}

/// Called before a part of the region goes back to the system, which would otherwise fill the
/// holes again.
pub(super) fn shrink(region: Region, space: &mut FreeSlices) {
    let from = std::mem::replace(&mut space.huge_from, SLICES);
    if from != SLICES {
        os::advise_huge_pages(region.address(from), (SLICES - from) * SLICE, false);
    }
}
