//! Finds the lowest region that may have a run of a given length, without visiting the others.

/// 8 TiB of regions. The tables are zeros until they are used, and so cost no memory.
pub(super) const REGIONS_MAX: usize = if cfg!(granule_loom) || usize::BITS < 64 { 2 * GROUP } else { 1 << 18 };
const GROUP: usize = 64;

/// For each region and each group of regions, a bound that its longest run does not exceed.
pub(super) struct LongestRuns {
    groups: [u16; REGIONS_MAX / GROUP],
    regions: [u16; REGIONS_MAX],
}

impl LongestRuns {
    pub(super) const fn new() -> Self {
        Self { groups: [0; _], regions: [0; _] }
    }

    /// Notes that a region has a run of `len` slices.
    #[inline]
    pub(super) fn raise(&mut self, region: usize, len: usize) {
        for bound in [&mut self.regions[region], &mut self.groups[region / GROUP]] {
            *bound = (*bound).max(len as u16);
        }
    }

    /// Notes that a region's longest run is `len` slices.
    pub(super) fn lower(&mut self, region: usize, len: usize) {
        self.regions[region] = len as u16;
    }

    /// The first region in `from..count` whose bound is `len` or more.
    #[inline]
    pub(super) fn next(&mut self, from: usize, count: usize, len: usize) -> Option<usize> {
        for group in from / GROUP..count.div_ceil(GROUP) {
            if usize::from(self.groups[group]) < len {
                continue;
            }
            let (first, end) = (group * GROUP, count.min((group + 1) * GROUP));
            if let Some(region) = (from.max(first)..end).find(|&region| usize::from(self.regions[region]) >= len) {
                return Some(region);
            }
            self.groups[group] = self.regions[first..end].iter().copied().max().unwrap_or(0);
        }
        None
    }
}
