//! The total that the system will not let the process pass, as under `ulimit -v`. It is learnt from refusals.

use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, Instant};

use super::fork_lock::fork_lock;
use crate::budget::{self, NO_LIMIT, alert};
use crate::reservoir::REGION;
use crate::{config, heap};

/// The system gives and takes address space in whole regions. So after a refusal the caches give up a region, or this
/// part of a total that is small beside one.
const RETREAT_PART: usize = 8;

/// How long a refusal by the system keeps the caches from growing back.
const CEILING_LASTS: Duration = Duration::from_secs(60);

/// The smallest request that was refused since the last step of a round.
static REFUSED: AtomicUsize = AtomicUsize::new(NO_LIMIT);

fork_lock! {
    /// The ceiling, and when it was set.
    fn ceiling() -> Option<(usize, Instant)> = None;
}

/// Notes that the system has refused `bytes`. The allocator may call this.
pub(super) fn note_refusal(bytes: usize) {
    REFUSED.fetch_min(bytes, Relaxed);
}

/// Lowers the ceiling after a refusal, and returns the total that makes room for the request under it. `None` if
/// nothing was refused, or if the request would fail even with `reclaimable` bytes gone.
pub(super) fn heed(reclaimable: usize) -> Option<usize> {
    let refused = Some(REFUSED.swap(NO_LIMIT, Relaxed)).filter(|&bytes| bytes != NO_LIMIT)?;
    let total = budget::process().total().saturating_add(refused);
    if total.saturating_sub(reclaimable) > config::available(&heap::startup().memory).0 {
        return None;
    }
    let (lower, mut ceiling) = (total - REGION.min(total / RETREAT_PART), ceiling());
    let lower = ceiling.map_or(lower, |(known, _)| known.min(lower));
    *ceiling = Some((lower, Instant::now()));
    alert::set_system_ceiling(lower);
    Some(lower.saturating_sub(refused))
}

/// Lifts a ceiling that has had its time.
pub(super) fn expire() {
    let mut ceiling = ceiling();
    if ceiling.take_if(|(_, since)| since.elapsed() >= CEILING_LASTS).is_some() {
        alert::set_system_ceiling(NO_LIMIT);
    }
}
