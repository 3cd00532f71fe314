//! Counts of hits and misses that readers keep without sharing a cache line.

use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;

use super::Reader;
use crate::os;

/// A tally has a stripe for two threads of each CPU and for this many more, up to [`OWN_MAX`].
const EXTRA_READERS: usize = 8;
const OWN_MAX: usize = 256;
/// The stripes that readers share when there are more of them than usual.
const SHARED: usize = 4;

#[derive(Default)]
#[repr(align(64))]
struct TallyStripe([AtomicU64; 2]);

pub(crate) struct Tally {
    /// One for each reader's number.
    own: Box<[TallyStripe]>,
    shared: [TallyStripe; SHARED],
}

impl Tally {
    pub(crate) fn new() -> Self {
        let own = (0..(2 * os::cpus() + EXTRA_READERS).min(OWN_MAX)).map(|_| TallyStripe::default()).collect();
        Self { own, shared: Default::default() }
    }

    /// Returns how many of this kind the reader's stripe has counted.
    #[inline(always)]
    pub(crate) fn count(&self, reader: &Reader, hit: bool) -> u64 {
        let which = usize::from(!hit);
        let Some(TallyStripe(counts)) = self.own.get(reader.number()) else {
            std::hint::cold_path();
            return self.shared[reader.number() % SHARED].0[which].fetch_add(1, Relaxed) + 1;
        };
        let count = counts[which].load(Relaxed) + 1;
        counts[which].store(count, Relaxed);
        count
    }

    /// A count that changes with each hit of this reader, and seldom otherwise.
    pub(crate) fn hits_of(&self, reader: &Reader) -> u64 {
        self.own.get(reader.number()).unwrap_or(&self.shared[reader.number() % SHARED]).0[0].load(Relaxed)
    }

    /// The hits and the misses.
    pub(crate) fn sums(&self) -> [u64; 2] {
        [0, 1].map(|which| self.own.iter().chain(&self.shared).map(|stripe| stripe.0[which].load(Relaxed)).sum())
    }
}
