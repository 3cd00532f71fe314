//! How much use a cache has for its memory.

use std::time::{Duration, Instant};

/// A cache's requests count half after this time.
const HALF_LIFE: Duration = Duration::from_secs(1);
/// A miss counts as this part of a hit. It shows that the cache is in use, but not that its entries are.
const MISS: f32 = 0.125;

/// The recent hits for each entry, on a scale on which each step is a doubling. The lowest gives way first.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct Worth(u8);

impl Worth {
    /// One hit for each entry. More does not count, since a few hot keys say nothing of the other entries.
    pub(crate) const FULL: Self = Self(24);
    /// For work areas, which spill only when no cache has anything left to give.
    pub(crate) const LAST_RESORT: Self = Self(u8::MAX);

    /// One step more.
    pub(super) fn next(self) -> Self {
        Self(self.0.saturating_add(1))
    }

    /// Whether it is so much lower than `other` that chance does not explain it.
    pub(crate) fn is_well_under(self, other: Self) -> bool {
        self.0.saturating_add(2) < other.0
    }
}

/// A fading sum of a cache's requests.
#[derive(Clone, Copy)]
pub(crate) struct Heat {
    sum: f32,
    /// The hits and misses that are in the sum, and when they were read.
    counts: [u64; 2],
    read: Instant,
}

impl Heat {
    pub(crate) fn new() -> Self {
        Self { sum: 0.0, counts: [0; 2], read: Instant::now() }
    }

    /// Takes in the cache's present counts of hits and misses. The new ones are taken to have come evenly.
    pub(crate) fn worth(&mut self, counts: [u64; 2], entries: usize, now: Instant) -> Worth {
        let [hits, misses] = [0, 1].map(|which| counts[which].saturating_sub(self.counts[which]) as f32);
        // A model must take the same path each time.
        let halvings = if cfg!(granule_loom) { 0.0 } else { (now - self.read).div_duration_f32(HALF_LIFE) };
        let (fresh, entries) = ((hits + misses * MISS) / (1.0 + halvings), entries.max(1) as f32);
        *self = Self { sum: (self.sum * 0.5f32.powf(halvings) + fresh).min(2.0 * entries), counts, read: now };
        Worth((f32::from(Worth::FULL.0) + (self.sum / entries).min(1.0).log2().round()) as u8)
    }

    /// Forgets most of the past. A pool that turns over in less than the half-life calls this as it does.
    pub(crate) fn cool(&mut self) {
        self.sum /= 4.0;
    }
}

#[cfg(all(test, not(granule_loom)))]
mod tests {
    use super::*;

    #[test]
    fn worth_follows_the_hits_for_each_entry_and_fades() {
        let start = Heat::new();
        let worth = |counts, entries| { start }.worth(counts, entries, start.read);
        assert_eq!(worth([100, 0], 100), worth([1 << 30, 0], 100_000));
        assert!(worth([0, 0], 100) < worth([0, 100], 100) && worth([0, 100], 100).is_well_under(worth([100, 0], 100)));

        let mut busy_once = start;
        assert_eq!(busy_once.worth([1 << 30, 0], 100, start.read), Worth::FULL);
        assert!(busy_once.worth([1 << 30, 0], 100, start.read + 5 * HALF_LIFE).is_well_under(Worth::FULL));
    }
}
