//! A cache's counters.

use std::time::Duration;

/// A cache's counters since it was opened, and what it holds now.
///
/// ```
/// # #[global_allocator] static ALLOC: granule::Granule = granule::Granule::new();
/// # fn main() -> Result<(), granule::Error> {
/// let squares: granule::Cache<u64, u64> = granule::instance().cache("squares").open()?;
/// for _ in 0..3 {
///     squares.get_or_insert_with(&12, || 144)?;
/// }
/// let stats = squares.stats();
/// assert_eq!((stats.hits, stats.misses, stats.entries), (2, 1, 1));
/// # Ok(()) }
/// ```
#[derive(Clone, Debug, PartialEq, Eq)]
#[cfg_attr(feature = "serde", derive(serde::Serialize))]
#[non_exhaustive]
#[doc(alias = "V$LIBRARYCACHE")]
pub struct CacheStats {
    /// The name that it was opened with.
    pub name: String,
    /// Lookups that found an entry at once.
    pub hits: u64,
    /// Lookups that did not, whether or not they went on to load it or to wait for it.
    pub misses: u64,
    /// Loaders that were run, failed ones included.
    pub loads: u64,
    /// Entries that were removed for lack of room.
    pub evictions: u64,
    /// Entries that were removed by key, by an object that they depend on, by `retain`, or by a flush.
    pub invalidations: u64,
    /// Entries that were removed because their time to live or to idle was over.
    pub expirations: u64,
    /// The time spent in loaders. In a long run of loads that each take under 2 µs, only one in 16 is timed, and its
    /// time counts 16 times.
    pub load_time: Duration,
    /// As [`Cache::len`](crate::Cache::len).
    pub entries: usize,
    /// As [`Cache::used`](crate::Cache::used).
    pub used: usize,
    /// The bytes of the entries that are kept.
    pub kept: usize,
    /// As [`Cache::max_size`](crate::Cache::max_size).
    pub max_size: Option<usize>,
}
