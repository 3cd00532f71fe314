//! Misses as a function of size.

/// Each doubling of size has this many bins, from 4 KiB to 1 TiB.
const PER_OCTAVE: usize = 8;
const LEAST: u32 = 12;
pub(super) const BINS: usize = 28 * PER_OCTAVE;
/// Sampled distances are seldom too short by more than this part.
const SCATTER_PART: usize = 4;

/// The bin that holds a size, and the part of that bin which lies above it.
pub(super) fn locate(size: u64) -> (usize, f32) {
    let size = size.clamp(1 << LEAST, (1 << (LEAST as usize + BINS / PER_OCTAVE)) - 1);
    let shift = size.ilog2() - PER_OCTAVE.ilog2();
    let bin = (size.ilog2() - LEAST) as usize * PER_OCTAVE + (size >> shift) as usize - PER_OCTAVE;
    (bin, 1.0 - (size & ((1 << shift) - 1)) as f32 / (1u64 << shift) as f32)
}

/// ```text
/// misses(size) = base + the requests that need more than size
/// ```
///
/// The bins model an LRU cache. The base makes up the difference to the misses that were counted: first
/// uses, a better policy, and the luck of the sample.
#[derive(Clone)]
pub(crate) struct Curve {
    pub(super) bins: [f32; BINS],
    pub(super) base: f32,
}

impl Curve {
    pub(super) const EMPTY: Self = Self { bins: [0.0; BINS], base: 0.0 };

    /// The requests that need more than `size`.
    fn needy(&self, size: usize) -> f32 {
        let (bin, above) = locate(size as u64);
        self.bins[bin] * above + self.bins[bin + 1..].iter().sum::<f32>()
    }

    pub(crate) fn misses(&self, size: usize) -> f64 {
        f64::from(self.base + self.needy(size)).max(0.0)
    }

    /// The misses that the bins may have overlooked at `size`.
    ///
    /// A sample that has too few keys by chance makes every distance too short. A cache that almost fits then seems to
    /// gain nothing from growing, and its misses land in the base. So some of the requests that only just fit are taken
    /// to miss: enough to explain the base if the distances are spread evenly, and half at most.
    pub(super) fn doubtful(&self, size: usize) -> f64 {
        let just_fit = self.needy(size - size / SCATTER_PART) - self.needy(size);
        let part = SCATTER_PART as f32 * self.base / self.needy(0).max(1.0);
        f64::from(just_fit * part.clamp(0.0, 0.5))
    }

    /// Keeps a part of what it knows, and adds `fresh` times `weight`.
    pub(super) fn blend(&mut self, kept: f32, fresh: &Self, weight: f32) {
        // Less than a hundredth of a request is forgotten, so that an idle curve becomes empty.
        let blend = |old: f32, fresh: f32| fresh * weight + if old.abs() < 0.01 { 0.0 } else { old * kept };
        self.bins.iter_mut().zip(fresh.bins).for_each(|(bin, fresh)| *bin = blend(*bin, fresh));
        self.base = blend(self.base, fresh.base);
    }
}

#[cfg(all(test, not(granule_loom)))]
mod tests {
    use super::*;

    #[test]
    fn bins_rise_with_size_and_cover_every_size() {
        assert_eq!([0, 4096, 4608, 8192, u64::MAX].map(|size| locate(size).0), [0, 0, 1, 8, BINS - 1]);
        assert_eq!(locate(4096 + 128).1, 0.75);
    }

    #[test]
    fn misses_that_the_bins_do_not_explain_are_a_reason_to_grow_a_little() {
        let (mut curve, size) = (Curve::EMPTY, 44 << 20);
        curve.bins[locate(40 << 20).0] = 100.0;
        assert_eq!(curve.doubtful(size), 0.0);
        curve.base = 6.25;
        assert_eq!([size, size / 2 * 3].map(|size| curve.doubtful(size)), [25.0, 0.0]);
    }
}
