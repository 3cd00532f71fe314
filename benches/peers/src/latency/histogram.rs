//! Counts of durations, in a table that never allocates and that stays small in the cache.

/// A bucket is the top eight bits of a value, so it is less than 1% wide.
const STEPS: usize = 128;

pub struct Histogram([u32; 64 * STEPS]);

impl Histogram {
    pub fn new() -> Self {
        Self([0; 64 * STEPS])
    }

    #[inline(always)]
    pub fn add(&mut self, value: u64) {
        let shift = (value / STEPS as u64).max(1).ilog2() as usize;
        self.0[shift * STEPS + (value >> shift) as usize] += 1;
    }

    /// The least value, to within a bucket, that `fraction` of the values do not exceed.
    pub fn percentile(&self, fraction: f64) -> u64 {
        let total: u64 = self.0.iter().copied().map(u64::from).sum();
        let rank = (total as f64 * fraction).ceil() as u64;
        let mut seen = 0;
        let reaches_rank = |&count: &u32| {
            seen += u64::from(count);
            seen >= rank
        };
        let bucket = self.0.iter().position(reaches_rank).expect("the fraction is at most 1");
        let shift = (bucket / STEPS).saturating_sub(1);
        ((bucket - shift * STEPS) as u64) << shift
    }
}
