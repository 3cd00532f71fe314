//! The counters of a pool of buffers.

/// The state of one pool of buffers, and its counters since its first file was opened.
///
/// ```
/// for pool in granule::instance().buffer_cache().stats() {
///     println!("{}: {} hits, {} misses", pool.name, pool.hits, pool.misses);
/// }
/// ```
#[derive(Clone, Debug, Default, PartialEq, Eq)]
#[cfg_attr(feature = "serde", derive(serde::Serialize))]
#[non_exhaustive]
#[doc(alias = "V$BUFFER_POOL_STATISTICS")]
pub struct BufferStats {
    /// The pool's name in reports.
    pub name: String,
    /// The length of its blocks.
    pub block_size: usize,
    /// The bytes that it may hold now.
    pub size: usize,
    /// The bytes that it holds.
    pub used: usize,
    /// Its buffers: unused, clean and dirty.
    pub buffers: usize,
    /// The buffers that hold no block.
    pub unused: usize,
    /// The buffers whose block has yet to be written.
    pub dirty: usize,
    /// The requests that found their block.
    pub hits: u64,
    /// The requests that did not.
    pub misses: u64,
    /// The blocks that gave up their buffer to another, or to a shrink.
    pub evictions: u64,
    /// The stores' writes that succeeded.
    pub writes: u64,
    /// The blocks in those writes.
    pub blocks_written: u64,
    /// The writes that failed.
    pub failed_writes: u64,
}
