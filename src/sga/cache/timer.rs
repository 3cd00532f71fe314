//! Timing a cache's loads, and counting its misses in batches.

use std::time::Duration;

/// Times every load, but only some of a long run of loads that take little more than the clock does.
#[derive(Default)]
pub(super) struct Timer {
    pub(super) nanos: u64,
    /// The loads since the last slow one.
    quick: u64,
    misses: u64,
}

impl Timer {
    const SLOW: Duration = Duration::from_micros(2);
    const RUN: u64 = 256;
    const ONE_IN: u64 = 16;

    /// How many loads the next one's time stands for.
    #[inline]
    pub(super) fn scale(&mut self) -> u64 {
        self.quick += 1;
        Self::share(self.quick)
    }

    /// How many misses the next one stands for in the cache's advice, which all shards share.
    #[inline]
    pub(super) fn count_miss(&mut self) -> u64 {
        self.misses += 1;
        Self::share(self.misses)
    }

    #[inline]
    fn share(count: u64) -> u64 {
        match count {
            ..Self::RUN => 1,
            count if count.is_multiple_of(Self::ONE_IN) => Self::ONE_IN,
            _ => 0,
        }
    }

    pub(super) fn add(&mut self, time: Duration, scale: u64) {
        self.nanos = self.nanos.saturating_add((time.as_nanos() as u64).saturating_mul(scale));
        if time >= Self::SLOW {
            self.quick = 0;
        }
    }
}
