//! The count of a cache's purges: the calls, such as `flush`, that remove entries from one shard after another.
//!
//! A loader may build its value from other entries. If it runs during a purge, it can read an entry that is yet to be removed,
//! and put the result into a shard that the purge has passed. So no load that overlaps a purge is cached (FLAG-7).

use crate::sync::atomic::AtomicUsize;
use crate::sync::atomic::Ordering::{Acquire, Relaxed, Release};

pub(super) struct Purges {
    begun: AtomicUsize,
    ended: AtomicUsize,
}

/// A purge that is under way.
pub(super) struct Purge<'a>(&'a Purges);

impl Purges {
    pub(super) fn new() -> Self {
        Self { begun: AtomicUsize::new(0), ended: AtomicUsize::new(0) }
    }

    pub(super) fn begin(&self) -> Purge<'_> {
        self.begun.fetch_add(1, Relaxed);
        Purge(self)
    }

    /// A loader that starts after this call sees none of the entries that this many purges have removed.
    #[inline]
    pub(super) fn ended(&self) -> usize {
        self.ended.load(Acquire)
    }

    /// Whether each purge that has passed the caller's shard is among the first `ended`. That shard must be locked.
    #[inline]
    pub(super) fn are_only(&self, ended: usize) -> bool {
        self.begun.load(Relaxed) == ended
    }
}

impl Drop for Purge<'_> {
    fn drop(&mut self) {
        self.0.ended.fetch_add(1, Release);
    }
}
