//! A store's memory and what it is charged. This outlives the store while any entry is pinned.

use std::alloc::Layout;
use std::ptr::NonNull;
use std::sync::Arc;
use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::Relaxed;

use super::shard::LIMBO_BYTES;
use super::{DEPENDS, FILLED, Shape};
use crate::budget::{Kind, Mode, NO_LIMIT};
use crate::error::Error;
use crate::heap::{self, Owner, bookkeeping};
use crate::sga::advice::Sampler;
use crate::sga::parts::{Dispose, Link, Node, Tally};
use crate::sga::pool::Commons;
use crate::sync::{self, Lock};
use crate::units::KIB;

/// ```text
/// granted = the shards' allowances + straggling
/// stated  = max(0, granted - what the owner has really allocated)
/// ```
pub(in crate::sga) struct Books {
    pub(in crate::sga) tally: Tally,
    pub(in crate::sga) sampler: Sampler,
    pub(in crate::sga) name: Arc<str>,
    pub(in crate::sga) owner: Owner,
    pub(in crate::sga) pool: Arc<Commons>,
    pub(super) shape: Shape,
    sums: Sums,
}

/// Kept off the lines that a hit reads.
#[repr(align(64))]
struct Sums {
    granted: sync::atomic::AtomicUsize,
    kept: AtomicUsize,
    straggling: AtomicUsize,
    /// What the owner is charged for weights that were stated. It changes under `restating`.
    stated: AtomicUsize,
    restating: Lock<()>,
}

impl Books {
    pub(super) fn open(pool: &Arc<Commons>, name: &str, shape: Shape) -> Result<Arc<Self>, Error> {
        let owner = Owner::open(&pool.owner, Kind::Cache, name, NO_LIMIT)?;
        let [kept, straggling, stated] = [0; 3].map(AtomicUsize::new);
        let sums = Sums { granted: 0.into(), kept, straggling, stated, restating: Lock::new(()) };
        Ok(bookkeeping(|| {
            Arc::new(Self {
                tally: Tally::new(),
                sampler: Sampler::open(pool.size(), name, &owner),
                name: name.into(),
                owner,
                pool: pool.clone(),
                shape,
                sums,
            })
        }))
    }

    /// The block for an entry, with nothing written.
    #[inline]
    pub(in crate::sga) fn allocate(&self) -> Result<Link, Error> {
        let block = self.owner.allocate(self.shape.layout, false);
        block.map(|block| Link(block.cast())).map_err(heap::explain)
    }

    /// What counts against the cache's maximum.
    #[inline]
    pub(in crate::sga) fn granted(&self) -> usize {
        self.sums.granted.load(Relaxed)
    }

    pub(in crate::sga) fn kept(&self) -> usize {
        self.sums.kept.load(Relaxed)
    }

    pub(super) fn straggling(&self) -> usize {
        self.sums.straggling.load(Relaxed)
    }

    /// About what eviction could free. Pins are not known.
    pub(in crate::sga) fn evictable(&self) -> usize {
        self.granted().saturating_sub(self.kept() + self.straggling())
    }

    /// The part of the owner's total that comes and goes: its prepaid balance, and entries that wait
    /// for a batch.
    pub(in crate::sga) fn slack(&self) -> usize {
        self.ungranted().min(512 * KIB + 8 * LIMBO_BYTES)
    }

    /// The slack, and what running loaders have allocated.
    pub(in crate::sga) fn ungranted(&self) -> usize {
        self.owner.total().saturating_sub(self.granted())
    }

    pub(super) fn grant(&self, change: isize) {
        self.sums.granted.fetch_add(change as usize, Relaxed);
    }

    pub(super) fn keep(&self, change: isize) {
        self.sums.kept.fetch_add(change as usize, Relaxed);
    }

    /// Charges the owner for the weight that it has not allocated itself.
    pub(super) fn restate(&self) {
        if self.sums.stated.load(Relaxed) == 0 && self.owner.total() >= self.granted() {
            return;
        }
        bookkeeping(|| {
            let _restating = self.sums.restating.lock();
            let stated = self.sums.stated.load(Relaxed);
            let due = self.granted().saturating_sub(self.owner.used().saturating_sub(stated));
            if due < stated {
                self.owner.uncharge(stated - due);
            }
            if due <= stated || self.owner.charge(due - stated, Mode::Quiet).is_ok() {
                self.sums.stated.store(due, Relaxed);
            }
        });
    }
}

impl Dispose for Books {
    #[inline]
    unsafe fn dispose(&self, link: Link) {
        struct Block(NonNull<u8>, Layout);
        impl Drop for Block {
            fn drop(&mut self) {
                // SAFETY: it is an entry's block, and the entry has been dropped or has panicked.
                unsafe { Owner::free(self.0, self.1) }
            }
        }
        // SAFETY: the caller gives up an entry of this shape.
        let flags = unsafe { link.node() }.flags.load(Relaxed);
        if flags & DEPENDS != 0 {
            self.pool.objects.forget(link);
        }
        let _block = Block(link.0.cast(), self.shape.layout);
        // SAFETY: as above.
        unsafe { (self.shape.drop)(link, flags & FILLED != 0) }
    }

    fn straggling(&self, change: isize) {
        self.sums.straggling.fetch_add(change as usize, Relaxed);
        self.grant(change);
        self.restate();
    }
}

impl Drop for Books {
    fn drop(&mut self) {
        self.owner.uncharge(self.sums.stated.load(Relaxed));
    }
}

/// An entry that no other thread has seen yet.
pub(in crate::sga) struct Draft<'a> {
    books: &'a Books,
    pub(super) link: Link,
}

impl<'a> Draft<'a> {
    /// # Safety
    /// The caller must give up a block from [`Books::allocate`], with its key, and its value if `filled` is set.
    #[inline]
    pub(in crate::sga) unsafe fn new(books: &'a Books, link: Link, hash: u64, filled: bool) -> Self {
        // SAFETY: the block is the caller's, and an entry starts with a node.
        unsafe { link.0.write(Node::new(hash, if filled { FILLED } else { 0 })) };
        Self { books, link }
    }

    #[inline]
    pub(in crate::sga) fn link(&self) -> Link {
        self.link
    }
}

impl Drop for Draft<'_> {
    fn drop(&mut self) {
        // SAFETY: the entry was never published.
        unsafe { self.books.dispose(self.link) }
    }
}
