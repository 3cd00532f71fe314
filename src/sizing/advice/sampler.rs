//! Estimating a cache's misses at other sizes, from the reuse distances of a sample of its keys.

use std::sync::Arc;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, Instant};

use super::stack::ReuseStack;
use crate::heap;
use crate::os::lock::RawLock;
use crate::sizing::Consumer;

/// The consumer is told of misses when there are this many, even if none of them is sampled.
const MISSES_PER_REPORT: u64 = REVIEW / 4;
/// The level is reviewed after this many misses, even if few of them were sampled.
const MISSES_PER_REVIEW: u64 = 16 * REVIEW;
/// At level `n`, one key in `2^n` is sampled.
const FIRST_LEVEL: u8 = 3;
const LEAST_LEVEL: u8 = 1;
/// The level is reviewed after this many samples.
const REVIEW: u64 = 256;
/// A sample takes some 50 ns. One is affordable for each so many hits, misses, and nanoseconds.
const HITS_PER_SAMPLE: u64 = 1024;
const MISSES_PER_SAMPLE: u64 = 32;
const NANOSECONDS_PER_SAMPLE: u64 = 8000;

/// Follows about a thousand of a cache's keys, in at most 33 KiB.
pub(crate) struct Sampler {
    /// A key is sampled if its hash is under this.
    threshold: AtomicU64,
    consumer: Arc<Consumer>,
    busy: Box<Busy>,
}

/// What is written often, away from the line that each hit reads.
#[repr(align(64))]
struct Busy {
    /// The misses that the consumer has not been told of. Racing threads may lose a count.
    misses: AtomicU64,
    /// The hash of the newest sample. Using that key again changes no distance.
    newest: AtomicU64,
    state: RawLock<SamplerState>,
}

struct SamplerState {
    stack: ReuseStack,
    /// Since the last review.
    samples: u64,
    misses: u64,
    since: Instant,
}

impl Sampler {
    pub(in crate::sizing) fn new(consumer: Arc<Consumer>) -> Self {
        let state =
            RawLock::new(SamplerState { stack: ReuseStack::default(), samples: 0, misses: 0, since: Instant::now() });
        let busy = heap::outside(|| Box::new(Busy { misses: AtomicU64::new(0), newest: AtomicU64::new(0), state }));
        Self { threshold: AtomicU64::new(0), consumer, busy }
    }

    /// The bytes of its pool that the tuner wants the cache to have.
    #[inline]
    pub(crate) fn share(&self) -> Option<usize> {
        self.consumer.share()
    }

    /// Says that the cache never holds more than this.
    pub(crate) fn set_max(&self, bytes: usize) {
        self.consumer.set_max(bytes);
    }

    /// Notes a hit. The hash's high bits must be well mixed, and the weight is all that the entry costs.
    #[inline(always)]
    pub(crate) fn hit(&self, hash: u64, weight: impl FnOnce() -> usize) {
        if hash < self.threshold.load(Relaxed) && hash != self.busy.newest.load(Relaxed) {
            self.sample(hash, weight());
        }
    }

    /// Notes a miss, and how long its load took if that was measured. It counts as `count` misses, so that a caller can
    /// report several at once and others not at all.
    #[inline]
    pub(crate) fn miss(&self, count: u64, hash: u64, weight: usize, load_time: Option<Duration>) {
        if !self.consumer.is_enabled() || cfg!(granule_loom) {
            return;
        }
        if let Some(time) = load_time {
            self.consumer.record_time(1, time);
        }
        let misses = if count == 0 { 0 } else { self.busy.misses.load(Relaxed) + count };
        if count != 0 {
            self.busy.misses.store(misses, Relaxed);
        }
        let threshold = self.threshold.load(Relaxed);
        if hash < threshold || threshold == 0 || misses >= MISSES_PER_REPORT {
            self.sample(hash, weight);
        }
    }

    /// Notes that a key was invalidated: no size would make its next use a hit.
    #[inline]
    pub(crate) fn forget(&self, hash: u64) {
        if hash < self.threshold.load(Relaxed)
            && let Some(mut state) = self.busy.state.try_lock()
        {
            state.stack.forget(hash);
        }
    }

    /// It never waits: a sample that meets another thread's is dropped.
    #[cold]
    #[inline(never)]
    fn sample(&self, hash: u64, weight: usize) {
        let Some(mut state) = self.busy.state.try_lock() else { return };
        if !self.consumer.is_enabled() {
            self.threshold.store(0, Relaxed);
            state.stack = ReuseStack::default();
            return;
        }
        if let misses @ 1.. = self.busy.misses.load(Relaxed) {
            self.busy.misses.store(0, Relaxed);
            self.consumer.record_misses(misses);
            state.misses += misses;
        }
        let mut level = if self.threshold.load(Relaxed) == 0 { FIRST_LEVEL } else { state.stack.level() };
        if state.samples >= REVIEW || state.misses >= MISSES_PER_REVIEW {
            level = state.review();
        }
        if state.stack.is_full() || level != state.stack.level() {
            heap::bookkeeping(|| state.stack.compact(level, self.consumer.horizon()));
            let threshold = u64::MAX >> state.stack.level();
            if threshold != self.threshold.load(Relaxed) {
                self.threshold.store(threshold, Relaxed);
            }
        }
        if hash >= self.threshold.load(Relaxed) {
            return;
        }
        self.busy.newest.store(hash, Relaxed);
        state.samples += 1;
        if let Some(reuse) = state.stack.touch(hash, weight) {
            self.consumer.record_need(reuse.distance, reuse.count, self.consumer.size());
        }
    }
}

impl SamplerState {
    /// The level at which sampling stays a small part of the cache's work.
    fn review(&mut self) -> u8 {
        let (level, now) = (self.stack.level(), Instant::now());
        let (samples, misses) = (std::mem::take(&mut self.samples), std::mem::take(&mut self.misses));
        let nanoseconds = (now - std::mem::replace(&mut self.since, now)).as_nanos() as u64;
        let affordable =
            (samples << level) / HITS_PER_SAMPLE + misses / MISSES_PER_SAMPLE + nanoseconds / NANOSECONDS_PER_SAMPLE;
        match affordable {
            _ if samples > affordable + affordable / 2 => level + 1,
            _ if 3 * samples < affordable && level > LEAST_LEVEL && self.stack.has_room() => level - 1,
            _ => level,
        }
    }
}
