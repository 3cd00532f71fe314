//! Where a cache's entries come from, and how they are dropped and freed.

use std::alloc::Layout;
use std::ptr::NonNull;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use super::charges::CacheCharges;
use super::commons::Commons;
use super::flags::{DEPENDS, FILLED, MEASURED};
use super::removal::RemovalCause;
use super::times::Times;
use crate::error::{Error, FirstPanic};
use crate::heap;
use crate::heap::Owner;
use crate::sga::lockfree::{Dispose, Link, Node, Retired};

/// The type of a cache's entries.
#[derive(Clone, Copy)]
pub(super) struct EntryShape {
    /// The block of an entry without times, and of one with them. The second has its node at `timed_offset`.
    layouts: [Layout; 2],
    pub(super) timed_offset: usize,
    /// Drops the key, and the value if there is one.
    drop: unsafe fn(Link, filled: bool),
    /// Whether an invalidated entry is dropped before the call returns, and not with the next batch.
    pub(super) prompt: bool,
    /// Whether neither the key nor the value has a `Drop`.
    pub(super) is_bare: bool,
}

impl EntryShape {
    pub(super) const fn new(layout: Layout, drop: unsafe fn(Link, bool), prompt: bool) -> Self {
        let Ok((timed, timed_offset)) = Layout::new::<Times>().extend(layout) else { panic!("an entry is too large") };
        Self { layouts: [layout, timed.pad_to_align()], timed_offset, drop, prompt, is_bare: !prompt }
    }

    /// The layout of an entry's block, and where in that its node is.
    #[inline(always)]
    pub(super) fn block(&self, timed: bool) -> (Layout, usize) {
        (self.layouts[usize::from(timed)], if timed { self.timed_offset } else { 0 })
    }
}

/// Tells a user's listener of an entry that has its value.
pub(super) type Listener = Box<dyn Fn(Link, RemovalCause) + Send + Sync>;

/// All that is needed to dispose of an entry. It outlives its cache while any entry is pinned.
pub(super) struct EntryHome {
    pub(super) shape: EntryShape,
    pub(super) charges: Arc<CacheCharges>,
    pub(super) pool: Arc<Commons>,
    pub(super) listener: Option<Listener>,
}

impl EntryHome {
    /// The place for an entry, with nothing written. If it is `timed`, there is room for its times before it.
    #[inline(always)]
    pub(in crate::sga) fn allocate(&self, timed: bool) -> Result<Link, Error> {
        let (layout, offset) = self.shape.block(timed);
        let block = self.charges.owner.allocate(layout, false).map_err(heap::explain)?;
        // SAFETY: the offset lies within the block.
        Ok(Link(unsafe { block.add(offset) }.cast()))
    }

    /// Tells the listener of each of this home's entries in `removed`. A panic skips none.
    pub(super) fn announce(&self, removed: &Retired, panic: &mut FirstPanic) {
        if let Some(listener) = &self.listener {
            // SAFETY: the chain owns its nodes (RETIRE-1).
            let cause = |link: Link| RemovalCause::of_flags(unsafe { link.node() }.flags.load(Relaxed));
            heap::outside(|| removed.each(|link| panic.run(|| listener(link, cause(link)))));
        }
    }

    /// # Safety
    /// As for [`Dispose::dispose`]. `flags` must be the entry's.
    #[inline(always)]
    unsafe fn drop_and_free(&self, link: Link, flags: u8) {
        struct Block(NonNull<u8>, Layout);
        impl Drop for Block {
            #[inline(always)]
            fn drop(&mut self) {
                // SAFETY: it is an entry's block, and the entry has been dropped or has panicked.
                unsafe { Owner::free(self.0, self.1) }
            }
        }
        // SAFETY: the caller gives up an entry of this shape, whose mark says which block it has.
        unsafe {
            let (layout, offset) = self.shape.block(link.node().mark.is_timed());
            let _block = Block(link.0.cast().byte_sub(offset), layout);
            (self.shape.drop)(link, flags & FILLED != 0);
        }
    }
}

impl Dispose for EntryHome {
    #[inline]
    unsafe fn dispose(&self, link: Link) {
        // SAFETY: the caller gives up an entry of this shape (FLAG-4).
        let (node, charges, address) = (unsafe { link.node() }, &self.charges, link.0.addr().get());
        let (flags, weight) = (node.flags.load(Relaxed), node.weight());
        if flags & DEPENDS != 0 {
            self.pool.objects.forget(link);
        }
        if flags & MEASURED == 0 || !charges.surcharge.wants(address, node.hash()) {
            // SAFETY: as above.
            return unsafe { self.drop_and_free(link, flags) };
        }
        // SAFETY: as above.
        let freed = heap::freed_by(|| unsafe { self.drop_and_free(link, flags) });
        charges.surcharge.note(address, (weight, freed.max(0) as usize), charges.entries());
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
    /// The caller must give up a block from [`EntryHome::allocate`], which was told `timed`, with its key, and its value
    /// if `filled` is set.
    #[inline]
    pub(in crate::sga) unsafe fn new(home: &'a EntryHome, link: Link, hash: u64, filled: bool, timed: bool) -> Self {
        // SAFETY: the block is the caller's, and an entry starts with a node.
        unsafe { link.0.write(Node::new(hash, if filled { FILLED } else { 0 }, timed)) };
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
