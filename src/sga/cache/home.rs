//! Where a cache's entries come from, and how they are dropped and freed.

use std::alloc::Layout;
use std::ptr::NonNull;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use super::charges::CacheCharges;
use super::commons::Commons;
use super::flags::{DEPENDS, FILLED};
use crate::error::Error;
use crate::heap;
use crate::heap::Owner;
use crate::sga::lockfree::{Dispose, Link, Node};

/// The type of a cache's entries.
#[derive(Clone, Copy)]
pub(super) struct EntryShape {
    pub(super) layout: Layout,
    /// Drops the key, and the value if there is one.
    pub(super) drop: unsafe fn(Link, filled: bool),
    /// Whether an invalidated entry is dropped before the call returns, and not with the next batch.
    pub(super) prompt: bool,
}

/// All that is needed to dispose of an entry. It outlives its cache while any entry is pinned.
pub(super) struct EntryHome {
    pub(super) shape: EntryShape,
    pub(super) charges: Arc<CacheCharges>,
    pub(super) pool: Arc<Commons>,
}

impl EntryHome {
    /// The block for an entry, with nothing written.
    #[inline]
    pub(in crate::sga) fn allocate(&self) -> Result<Link, Error> {
        let block = self.charges.owner.allocate(self.shape.layout, false);
        block.map(|block| Link(block.cast())).map_err(heap::explain)
    }
}

impl Dispose for EntryHome {
    #[inline]
    unsafe fn dispose(&self, link: Link) {
        struct Block(NonNull<u8>, Layout);
        impl Drop for Block {
            fn drop(&mut self) {
                // SAFETY: it is an entry's block, and the entry has been dropped or has panicked.
                unsafe { Owner::free(self.0, self.1) }
            }
        }
        // SAFETY: the caller gives up an entry of this shape (FLAG-4).
        let flags = unsafe { link.node() }.flags.load(Relaxed);
        if flags & DEPENDS != 0 {
            self.pool.objects.forget(link);
        }
        let _block = Block(link.0.cast(), self.shape.layout);
        // SAFETY: as above.
        unsafe { (self.shape.drop)(link, flags & FILLED != 0) }
    }

    fn straggling(&self, change: isize) {
        self.charges.straggle(change);
    }
}

/// An entry that no other thread has seen yet.
pub(super) struct Draft<'a> {
    home: &'a EntryHome,
    pub(super) link: Link,
}

impl<'a> Draft<'a> {
    /// # Safety
    /// The caller must give up a block from [`EntryHome::allocate`], with its key, and its value if `filled` is set.
    #[inline]
    pub(in crate::sga) unsafe fn new(home: &'a EntryHome, link: Link, hash: u64, filled: bool) -> Self {
        // SAFETY: the block is the caller's, and an entry starts with a node.
        unsafe { link.0.write(Node::new(hash, if filled { FILLED } else { 0 })) };
        Self { home, link }
    }

    #[inline]
    pub(in crate::sga) fn link(&self) -> Link {
        self.link
    }
}

impl Drop for Draft<'_> {
    fn drop(&mut self) {
        // SAFETY: the entry was never published.
        unsafe { self.home.dispose(self.link) }
    }
}
