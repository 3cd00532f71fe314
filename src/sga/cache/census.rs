//! The weight of a shard's entries in narrow bands of weights, which stand for the heap's size classes.

use crate::heap::bookkeeping;
use crate::units::KIB;

/// The bands cover these weights. Heavier entries share their pages with few others.
const LIGHTEST: usize = 32;
const HEAVIEST: usize = 32 * KIB;
/// Each doubling of the weight has two to this power of bands.
const BAND_BITS: u32 = 3;
pub(super) const BANDS: usize = ((HEAVIEST / LIGHTEST).ilog2() as usize) << BAND_BITS;

/// Bytes for each band.
pub(super) type BandWeights = [usize; BANDS];

#[inline]
pub(super) fn band_of(weight: usize) -> Option<usize> {
    let weight = weight.max(LIGHTEST);
    let (doublings, within) = (weight.ilog2() - LIGHTEST.ilog2(), weight >> (weight.ilog2() - BAND_BITS));
    (weight < HEAVIEST).then(|| ((doublings as usize) << BAND_BITS) + within - (1 << BAND_BITS))
}

pub(super) fn least_weight(band: usize) -> usize {
    let (doublings, within) = (band >> BAND_BITS, band % (1 << BAND_BITS));
    (LIGHTEST + within * (LIGHTEST >> BAND_BITS)) << doublings
}

/// A census of the entries that are not kept. It costs nothing until it is started, which only a large, full cache does.
#[derive(Default)]
pub(super) struct RunningCensus(Option<Box<BandWeights>>);

impl RunningCensus {
    /// Starts from the entries' `weights` unless it runs already, and returns the census.
    pub(super) fn start(&mut self, weights: impl Iterator<Item = usize>) -> BandWeights {
        if self.0.is_none() {
            self.0 = Some(bookkeeping(|| Box::new([0; BANDS])));
            weights.for_each(|weight| self.count(weight, 1));
        }
        self.0.as_deref().copied().unwrap_or([0; BANDS])
    }

    /// Adds an entry, or with a `sign` of -1 takes it out.
    #[inline]
    pub(super) fn count(&mut self, weight: usize, sign: isize) {
        if let Some(census) = &mut self.0
            && let Some(band) = band_of(weight)
        {
            census[band] = census[band].wrapping_add_signed(sign * weight as isize);
        }
    }
}

#[cfg(all(test, not(granule_loom)))]
mod tests {
    use super::*;

    #[test]
    fn each_band_starts_where_the_one_before_it_ends() {
        for band in 0..BANDS {
            assert_eq!([least_weight(band), least_weight(band + 1) - 1].map(band_of), [Some(band); 2]);
        }
        assert_eq!([0, HEAVIEST, usize::MAX].map(band_of), [Some(0), None, None]);
    }
}
