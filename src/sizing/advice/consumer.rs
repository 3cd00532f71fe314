//! The evidence on what memory is worth to one cache, or to the work areas.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicBool, AtomicU64, AtomicUsize};
use std::time::Duration;

use super::curve::{BINS, Curve, locate};
use crate::budget::{AccountSlot, NO_LIMIT, Tag};
use crate::os::lock::RawLock;
use crate::sizing::gauge::Gauge;
use crate::sizing::role::Role;
use crate::sizing::status::{Advice, Outcome};

/// Keys are followed this part past the greatest size that is asked about, since sampled distances scatter.
const HORIZON_MARGIN_PART: u64 = 4;
/// More steps than this have left nothing of a trend, so they need not be counted.
const DEFERRED_MAX: u32 = 1 << 16;
/// A work area that ends says as much as this many samples of a cache.
const SAMPLES_PER_AREA: u64 = 64;
/// The part of each trend that outlasts a step of the tuner.
const SHORT_KEPT: f32 = 0.5;
const LONG_KEPT: f32 = 0.875;
/// A cache's long trend never shows more than this many times the requests of its short one.
const FADED: f64 = 2.0;
/// Nor does it show much more than this many times the misses at the cache's present size.
const OUTLIVED: f64 = 16.0;
/// The seconds that a miss, and a spilled byte, are taken to cost until one has been timed.
const MISS_COST: f64 = 10e-6;
const SPILL_COST: f64 = 1e-9;
/// Parts of a request are counted in these.
const FRACTIONS: f32 = 64.0;

/// What was recorded since the tuner last looked. Any thread adds to it.
#[repr(align(64))]
struct Fresh {
    samples: AtomicU64,
    misses: AtomicU64,
    /// The time that `timed` of the misses took.
    nanoseconds: AtomicU64,
    timed: AtomicU64,
    /// The misses that the bins predict for the size of the moment, in [`FRACTIONS`].
    predicted: AtomicU64,
    bins: [AtomicU64; BINS],
}

/// What the tuner's steps have gathered.
#[derive(Clone)]
pub(crate) struct Trends {
    short: Curve,
    long: Curve,
    seconds: f64,
    timed: f64,
    /// The seconds for each miss.
    cost: f64,
    /// The steps since it was last used.
    idle_steps: u32,
    /// The steps during which work areas ran, and none ended to tell of them.
    deferred: u32,
}

impl Trends {
    pub(crate) fn idle_steps(&self) -> u32 {
        self.idle_steps
    }

    /// The seconds in each step that misses would take at `size`, by the short and by the long trend.
    pub(crate) fn seconds(&self, size: usize) -> [f64; 2] {
        [(&self.short, SHORT_KEPT), (&self.long, LONG_KEPT)]
            .map(|(curve, kept)| (curve.misses(size) + curve.doubtful(size)) * f64::from(1.0 - kept) * self.cost)
    }
}

/// Something that turns memory into saved time. For the work areas, a miss is a spilled byte.
///
/// These are statistics, which no protocol rests on, so the models do not see them.
pub(crate) struct Consumer {
    pub(crate) name: String,
    pub(in crate::sizing) pool: Arc<Gauge>,
    account: Tag,
    instance: &'static AccountSlot,
    pub(in crate::sizing) enabled: AtomicBool,
    max: AtomicUsize,
    share: AtomicUsize,
    /// Whether a work area has ended. A cache has evidence from the start.
    has_evidence: AtomicBool,
    trends: RawLock<Trends>,
    fresh: Fresh,
}

impl Consumer {
    /// A consumer in the component `pool` of `instance`, which is charged to `account`.
    pub(in crate::sizing) fn new(name: &str, pool: &Arc<Gauge>, account: Tag, instance: Tag, enabled: bool) -> Self {
        let cost = if pool.role == Role::WorkAreas { SPILL_COST } else { MISS_COST };
        let [samples, misses, nanoseconds, timed, predicted] = [0; 5].map(AtomicU64::new);
        let (short, long) = (Curve::EMPTY, Curve::EMPTY);
        Self {
            name: name.into(),
            pool: pool.clone(),
            account,
            instance: instance.slot(),
            enabled: AtomicBool::new(enabled),
            has_evidence: AtomicBool::new(pool.role != Role::WorkAreas),
            max: AtomicUsize::new(NO_LIMIT),
            share: AtomicUsize::new(NO_LIMIT),
            trends: RawLock::new(Trends { short, long, seconds: 0.0, timed: 0.0, cost, idle_steps: 0, deferred: 0 }),
            fresh: Fresh { samples, misses, nanoseconds, timed, predicted, bins: [const { AtomicU64::new(0) }; BINS] },
        }
    }

    #[inline]
    pub(crate) fn is_enabled(&self) -> bool {
        self.enabled.load(Relaxed)
    }

    pub(crate) fn is_work_areas(&self) -> bool {
        self.pool.role == Role::WorkAreas
    }

    /// What a cache holds, or what the work areas may hold.
    pub(crate) fn size(&self) -> usize {
        match self.is_work_areas() {
            true => self.pool.size(),
            false if self.account.is_live() => self.account.slot().total(),
            false => 0,
        }
    }

    pub(crate) fn max(&self) -> usize {
        self.max.load(Relaxed)
    }

    pub(crate) fn set_max(&self, bytes: usize) {
        self.max.store(bytes, Relaxed);
    }

    /// The greatest size that the advice or the tuner asks about.
    pub(crate) fn horizon(&self) -> u64 {
        let budget = self.instance.target().min(self.instance.limit());
        let horizon = (budget as u64).min((self.max() as u64).saturating_mul(2)).max(2 * self.size() as u64);
        horizon.saturating_add(horizon / HORIZON_MARGIN_PART)
    }

    /// The bytes of its pool that the tuner wants it to have.
    #[inline]
    pub(crate) fn share(&self) -> Option<usize> {
        Some(self.share.load(Relaxed)).filter(|&share| share != NO_LIMIT)
    }

    pub(crate) fn set_share(&self, share: Option<usize>) {
        self.share.store(share.unwrap_or(NO_LIMIT), Relaxed);
    }

    pub(in crate::sizing) fn has_evidence(&self) -> bool {
        self.has_evidence.load(Relaxed)
    }

    /// How much was recorded since the tuner's last step.
    pub(crate) fn samples(&self) -> u64 {
        self.fresh.samples.load(Relaxed)
    }

    /// Records that a work area has ended.
    pub(in crate::sizing) fn record_end(&self) {
        self.has_evidence.store(true, Relaxed);
        self.fresh.samples.fetch_add(SAMPLES_PER_AREA, Relaxed);
    }

    /// Records `count` requests that miss at any size under `need`, and were made at `size`.
    pub(crate) fn record_need(&self, need: u64, count: u64, size: usize) {
        let ((bin, _), (present, above)) = (locate(need), locate(size as u64));
        self.count_sample();
        self.fresh.bins[bin].fetch_add(count, Relaxed);
        if bin >= present {
            let part = if bin == present { above } else { 1.0 };
            self.fresh.predicted.fetch_add((count as f32 * part * FRACTIONS) as u64, Relaxed);
        }
    }

    pub(crate) fn record_misses(&self, count: u64) {
        self.count_sample();
        self.fresh.misses.fetch_add(count, Relaxed);
    }

    /// A race may lose a count, or repeat a step's.
    fn count_sample(&self) {
        self.fresh.samples.store(self.samples() + 1, Relaxed);
    }

    /// Records that `count` of the misses took `time` together.
    pub(crate) fn record_time(&self, count: u64, time: Duration) {
        self.fresh.timed.fetch_add(count, Relaxed);
        self.fresh.nanoseconds.fetch_add(time.as_nanos() as u64, Relaxed);
    }

    /// Adds what is fresh to `trends` with `weight`, as if it had come evenly over `steps`.
    fn gather(&self, trends: &mut Trends, read: impl Fn(&AtomicU64) -> u64, steps: u32, weight: f32) {
        let Fresh { samples, misses, nanoseconds, timed, predicted, bins } = &self.fresh;
        let (bins, misses) = (bins.each_ref().map(|bin| read(bin) as f32), read(misses) as f32);
        let fresh = Curve { bins, base: misses - read(predicted) as f32 / FRACTIONS };
        for (curve, kept) in [(&mut trends.short, SHORT_KEPT), (&mut trends.long, LONG_KEPT)] {
            let left = kept.powi(steps as i32);
            let spread = if steps == 0 { 1.0 } else { (1.0 - left) / (1.0 - kept) / steps as f32 };
            curve.blend(left, &fresh, weight * spread);
        }
        // Hits are so quick that a busy past would outweigh the present for a long time.
        let [short, long] = trends.seconds(0);
        if steps != 0 && !self.is_work_areas() && long > FADED * short {
            trends.long.blend((FADED * short / long) as f32, &Curve::EMPTY, 0.0);
        }
        // Misses that stopped several steps ago belong to a load that is over, even if the cache is still in use.
        let [short, long] = trends.seconds(self.size());
        if steps != 0 && !self.is_work_areas() && long > OUTLIVED * short {
            let kept = (OUTLIVED * short / long) as f32;
            trends.long.blend(kept, &trends.short, (1.0 - kept) * (1.0 - SHORT_KEPT) / (1.0 - LONG_KEPT));
        }
        if let timed @ 1.. = read(timed) {
            let kept = if steps == 0 { 1.0 } else { f64::from(LONG_KEPT) };
            trends.timed = trends.timed * kept + timed as f64;
            trends.seconds = trends.seconds * kept + read(nanoseconds) as f64 * 1e-9;
            trends.cost = trends.seconds / trends.timed;
        }
        trends.idle_steps = if read(samples) == 0 { trends.idle_steps.saturating_add(1) } else { 0 };
    }

    /// Ages the trends by one step, and adds what is fresh with `weight`. Work areas that are `busy`
    /// tell of that step only when they end.
    pub(crate) fn advance(&self, weight: f32, busy: bool) -> Trends {
        let mut trends = self.trends.lock();
        trends.deferred = (trends.deferred + 1).min(DEFERRED_MAX);
        if !busy || self.samples() != 0 {
            let steps = std::mem::take(&mut trends.deferred);
            self.gather(&mut trends, |counter| counter.swap(0, Relaxed), steps, weight);
        }
        trends.clone()
    }

    pub(in crate::sizing) fn advice(&self, size: usize) -> Advice {
        let mut trends = self.trends.lock().clone();
        self.gather(&mut trends, |counter| counter.load(Relaxed), 0, 1.0);
        let outcome = |tenths: usize| {
            let size = (size as u128 * tenths as u128 / 10) as usize;
            let misses = trends.long.misses(size);
            let time = Duration::try_from_secs_f64(misses * trends.cost).unwrap_or(Duration::MAX);
            Outcome { factor: tenths as f64 / 10.0, size, misses: misses.round() as u64, time }
        };
        Advice {
            name: self.name.clone(),
            spills: self.is_work_areas(),
            size,
            outcomes: (1..=20).map(outcome).collect(),
        }
    }
}
