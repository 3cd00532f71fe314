//! Counts of hits and misses that readers keep without sharing a cache line.

use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;

use super::Reader;
use crate::os;

/// The stripes that readers share when there are more of them than usual.
const SHARED: usize = 4;

#[derive(Default)]
#[repr(align(64))]
struct Stripe([AtomicU64; 2]);

pub(crate) struct Tally {
    /// One for each reader's number.
    own: Box<[Stripe]>,
    shared: [Stripe; SHARED],
}

impl Tally {
    pub(crate) fn new() -> Self {
        let own = (0..(2 * os::cpus() + 8).min(256)).map(|_| Stripe::default()).collect();
        Self { own, shared: Default::default() }
    }

    #[inline(always)]
    pub(crate) fn count(&self, reader: &Reader, hit: bool) {
        let which = usize::from(!hit);
        match self.own.get(reader.number()) {
            Some(Stripe(counts)) => counts[which].store(counts[which].load(Relaxed) + 1, Relaxed),
            None => _ = self.shared[reader.number() % SHARED].0[which].fetch_add(1, Relaxed),
        }
    }

    /// The hits and the misses.
    pub(crate) fn sums(&self) -> [u64; 2] {
        [0, 1].map(|which| self.own.iter().chain(&self.shared).map(|stripe| stripe.0[which].load(Relaxed)).sum())
    }
}
