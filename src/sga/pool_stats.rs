//! A pool's figures, and the error that quotes them when it is full.

use crate::budget::Refusal;
use crate::error::{Error, Shortage};
use crate::heap::bookkeeping;
use crate::reservoir::SLICE;
use crate::units::Bytes;

/// A pool at one moment, in bytes.
///
/// ```
/// let queue = granule::instance().pool("queue").min_size(10 * granule::MIB).open()?;
/// assert_eq!(queue.stats().free, 12 * granule::MIB);
/// # Ok::<(), granule::Error>(())
/// ```
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[cfg_attr(feature = "serde", derive(serde::Serialize))]
#[non_exhaustive]
#[doc(alias = "V$SGASTAT")]
pub struct PoolStats {
    /// As [`Pool::size`](crate::Pool::size).
    pub size: usize,
    /// As [`Pool::used`](crate::Pool::used).
    pub used: usize,
    /// The rest of the size.
    pub free: usize,
    /// The cache entries and recreatable chunks that are pinned.
    pub pinned: usize,
    /// Those that are kept.
    pub kept: usize,
    /// The part of the size that only requests of 4,400 bytes or more may use.
    pub reserve: usize,
}

#[doc(alias = "ORA-04031")]
pub(super) fn exhausted(refusal: Refusal, stats: &PoolStats, cure: &str) -> Error {
    // Free bytes are never scattered, but a large block takes whole slices, and a small one no reserve.
    let piece = (stats.free / SLICE * SLICE).max(stats.free.saturating_sub(stats.reserve).min(SLICE));
    let [pinned, kept, free, piece] = [stats.pinned, stats.kept, stats.free, piece].map(Bytes);
    bookkeeping(|| {
        let error = Error::from(refusal);
        let advice = format!(
            "nothing more can be evicted: {pinned} pinned, {kept} kept, {free} free, {piece} in the largest piece; {cure}"
        );
        error.shortage().map(|shortage| Error::short(Shortage::clone(shortage), &advice)).unwrap_or(error)
    })
}
