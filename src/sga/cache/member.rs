//! What the shared pool asks of each of its caches.

use super::after::After;
use super::stats::CacheStats;
use crate::sga::lockfree::Link;

/// A cache as its pool sees it. The pool stands below the caches, and calls them only through this.
pub(super) trait Member: Send + Sync {
    /// Evicts to make room for another entry of the pool. Returns the weight, which may be more than `bytes`.
    fn evict(&self, bytes: usize) -> usize;

    /// Evicts so that the memory can leave the pool, and returns how much.
    fn give_back(&self, bytes: usize) -> usize;

    /// Disposes of the removed entries that were waiting for a batch, and returns their weight.
    fn collect(&self) -> usize;

    /// The weight that pins keep from being evicted or freed. It walks every entry that is not set aside.
    fn pinned(&self) -> usize;

    fn stats(&self) -> CacheStats;

    /// Removes an entry, and returns whether it was still cached. The caller then passes `after` to [`Member::finish`].
    ///
    /// # Safety
    /// The node must be one of this cache's, and stay allocated during the call.
    unsafe fn remove(&self, link: Link, after: &mut After) -> bool;

    /// Does the work that was left for when no lock is held.
    fn finish(&self, after: &mut After);
}
