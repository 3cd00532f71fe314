//! The counters of a redo buffer.

/// The counters of a [`RedoBuffer`](super::RedoBuffer), since it was opened.
///
/// ```
/// fn commits_for_each_sync(redo: &granule::storage::RedoBuffer) -> f64 {
///     let stats = redo.stats();
///     stats.commits as f64 / stats.syncs as f64
/// }
/// ```
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[cfg_attr(feature = "serde", derive(serde::Serialize))]
#[non_exhaustive]
pub struct RedoStats {
    /// The bytes of the ring.
    pub size: usize,
    /// The entries that were handed to the sink.
    pub entries: u64,
    /// Their bytes, with 12 for each entry's length and checksums.
    pub bytes: u64,
    /// The commits that had to wait for a sync.
    pub commits: u64,
    /// The syncs of the sink.
    pub syncs: u64,
    /// How often an append found the ring full.
    #[doc(alias = "redo buffer allocation retries")]
    pub waits: u64,
}
