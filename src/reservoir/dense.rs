//! Transparent huge pages, for regions that prove dense.
//!
//! A huge page saves 511 faults, and wastes up to 2 MiB if the program does not touch what it
//! allocates. So each region starts with small pages, as a probe, and the rest of it gets huge
//! ones once the kernel says that most of the probe is resident.

use std::ops::Range;

use super::region::{Region, SLICE, SLICES, Space};
use crate::os::{self, HUGE_PAGE};

const HUGE_SLICES: usize = HUGE_PAGE / SLICE;
/// The probe of the first region is longer: a small program never pays for a huge page.
const FIRST_PROBE: usize = 2 * HUGE_SLICES;
/// A probe splits the kernel's mapping. Past this many regions, only one in `PROBE_EVERY` has one.
const PROBED_REGIONS: usize = 64;
const PROBE_EVERY: usize = 16;

/// Called when `range` is claimed and is not all dirty. `dense` is the last probe's verdict.
/// Returns the slices that touching the range may make resident.
pub(super) fn grow(region: Region, space: &mut Space, range: Range<usize>, dense: &mut bool) -> Range<usize> {
    let covered = range.start / HUGE_SLICES * HUGE_SLICES..range.end.next_multiple_of(HUGE_SLICES);
    let probe = match space.number {
        0 => FIRST_PROBE,
        number if number < PROBED_REGIONS || number.is_multiple_of(PROBE_EVERY) => HUGE_SLICES,
        _ => 0,
    };
    // Look once for each huge page that the region grows into.
    let enters = range.start == covered.start || covered.len() > HUGE_SLICES;
    if space.huge_from == SLICES && range.end > probe && (enters || probe == 0) {
        if probe != 0 {
            *dense = os::resident_in_huge_page(region.address(probe - HUGE_SLICES)) >= HUGE_PAGE / 8 * 5;
        }
        if *dense {
            space.huge_from = probe;
            os::advise_huge_pages(region.address(probe), (SLICES - probe) * SLICE, true);
        }
    }
    covered.start.max(space.huge_from)..covered.end.max(space.huge_from)
}

/// Called before a part of the region goes back to the system, which would otherwise fill the
/// holes again.
pub(super) fn shrink(region: Region, space: &mut Space) {
    let from = std::mem::replace(&mut space.huge_from, SLICES);
    if from != SLICES {
        os::advise_huge_pages(region.address(from), (SLICES - from) * SLICE, false);
    }
}
