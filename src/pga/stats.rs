//! Snapshots of work areas and temp space.

use std::path::PathBuf;

/// How often a work area's data went through temp space.
///
/// ```
/// let area = granule::instance().work_area("distinct").open()?;
/// assert_eq!(area.stats().passes, granule::report::Passes::Optimal);
/// # Ok::<(), granule::Error>(())
/// ```
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
#[cfg_attr(feature = "serde", derive(serde::Serialize))]
pub enum Passes {
    /// Nothing was spilled.
    Optimal,
    /// All that was spilled was written before any of it was read back.
    OnePass,
    /// More was spilled after reading back had begun.
    MultiPass,
}

/// One work area at one moment, from [`WorkArea::stats`](crate::WorkArea::stats).
///
/// ```
/// let area = granule::instance().work_area("distinct").open()?;
/// area.expect(granule::MIB);
/// assert_eq!(area.stats().expected, granule::MIB);
/// # Ok::<(), granule::Error>(())
/// ```
#[derive(Clone, Debug, PartialEq, Eq)]
#[cfg_attr(feature = "serde", derive(serde::Serialize))]
#[non_exhaustive]
#[doc(alias = "V$SQL_WORKAREA_ACTIVE")]
pub struct WorkAreaStats {
    /// The name that it was opened with.
    pub name: String,
    /// Whether its policy is automatic.
    pub automatic: bool,
    /// The bytes with which it would not spill, as far as is known. 0 while it is idle.
    pub expected: usize,
    /// The bytes that it may hold now.
    pub granted: usize,
    /// The bytes that it holds.
    pub used: usize,
    /// The most that it has been charged.
    pub peak: usize,
    /// The bytes that it has written to temp space, in all passes.
    pub spilled: u64,
    /// The temp space that it holds now.
    pub temp_used: u64,
    /// How often its data has gone through temp space so far.
    pub passes: Passes,
}

/// An instance's work areas and temp space, from [`Instance::pga_stats`](crate::Instance::pga_stats).
///
/// ```
/// let memory = granule::Instance::new(granule::Config::new())?;
/// drop(memory.work_area("distinct").open()?);
/// assert_eq!(memory.pga_stats().optimal, 1);
/// # Ok::<(), granule::Error>(())
/// ```
#[derive(Clone, Debug, PartialEq, Eq)]
#[cfg_attr(feature = "serde", derive(serde::Serialize))]
#[non_exhaustive]
#[doc(alias = "V$PGASTAT")]
pub struct PgaStats {
    /// The PGA aggregate target as it stands, in bytes.
    pub target: usize,
    /// The most that an automatic area is granted, or `None` while all get what they expect.
    #[doc(alias = "global memory bound")]
    pub bound: Option<usize>,
    /// The open areas.
    pub areas: Vec<WorkAreaStats>,
    /// The areas that have closed as [`Passes::Optimal`].
    pub optimal: u64,
    /// The areas that have closed as [`Passes::OnePass`].
    pub one_pass: u64,
    /// The areas that have closed as [`Passes::MultiPass`].
    pub multi_pass: u64,
    /// Temp space.
    pub temp: TempStats,
}

/// An instance's temp space, in bytes.
///
/// ```
/// let memory = granule::Instance::new(granule::Config::new())?;
/// assert_eq!(memory.pga_stats().temp.used, 0);
/// # Ok::<(), granule::Error>(())
/// ```
#[derive(Clone, Debug, PartialEq, Eq)]
#[cfg_attr(feature = "serde", derive(serde::Serialize))]
#[non_exhaustive]
#[doc(alias = "V$SORT_SEGMENT")]
pub struct TempStats {
    /// The bytes of the temp files that hold spilled data now.
    pub used: u64,
    /// The most that `used` has been.
    pub peak: u64,
    /// The greatest length that the temp files may have together, if there is a quota.
    pub quota: Option<u64>,
    /// All that has ever been written.
    pub spilled: u64,
    /// The folders, with any that are no longer configured but still hold data.
    pub folders: Vec<TempFolderStats>,
}

/// One folder of temp space.
///
/// ```
/// for folder in granule::instance().pga_stats().temp.folders.iter().filter(|folder| folder.in_memory) {
///     eprintln!("spilling to {} frees no memory", folder.path.display());
/// }
/// ```
#[derive(Clone, Debug, PartialEq, Eq)]
#[cfg_attr(feature = "serde", derive(serde::Serialize))]
#[non_exhaustive]
#[doc(alias = "V$TEMPFILE")]
pub struct TempFolderStats {
    /// The folder.
    #[cfg_attr(feature = "serde", serde(serialize_with = "lossy"))]
    pub path: PathBuf,
    /// The bytes of its file that are in use.
    pub used: u64,
    /// The length of its file, with the parts that are free.
    pub size: u64,
    /// Whether it is known to be in RAM, as on tmpfs, where spilling frees no memory.
    pub in_memory: bool,
}

/// serde refuses a path that is not UTF-8, and that must not fail a whole report.
#[cfg(feature = "serde")]
fn lossy<S: serde::Serializer>(path: &std::path::Path, out: S) -> Result<S::Ok, S::Error> {
    out.serialize_str(&path.to_string_lossy())
}
