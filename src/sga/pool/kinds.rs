//! What the three kinds of pool have in common: an owner, and a way to find room for it.

use std::alloc::Layout;
use std::ptr::NonNull;
use std::sync::Arc;

use crate::budget::Refusal;
use crate::error::Error;
use crate::heap;
use crate::heap::{Owner, RawAllocator};
use crate::sga::cache::Commons;
use crate::sga::pool_stats::{PoolStats, exhausted};
use crate::sizing::{Role, Size, Urgency};
use crate::sync::Lock;

/// Chunks are aligned as `malloc` aligns.
const CHUNK_ALIGN: usize = 16;

pub(super) enum PoolRoom {
    /// The shared pool itself.
    Shared(Arc<Commons>),
    /// A component with a size of its own.
    Own(Size, Owner, Role),
    /// A child of the shared pool, whose limit is a tenth of that.
    Borrowed(Arc<Commons>, Owner),
}

/// A block that is freed when this is dropped.
pub(super) struct Block(NonNull<u8>, Layout);

// SAFETY: it owns its bytes, as a `Box<[u8]>` does.
unsafe impl Send for Block {}
// SAFETY: as above.
unsafe impl Sync for Block {}

impl Block {
    /// `len` zeros, aligned as `malloc` does. `allocate` is asked for at least one.
    pub(super) fn new(len: usize, allocate: impl FnOnce(Layout) -> Result<NonNull<u8>, Error>) -> Result<Self, Error> {
        let layout = Layout::from_size_align(len.max(1), CHUNK_ALIGN).map_err(|_| Refusal::system(len))?;
        Ok(Self(allocate(layout)?, layout))
    }

    /// The first `len` bytes, or all.
    pub(super) fn bytes(&self, len: usize) -> NonNull<[u8]> {
        NonNull::slice_from_raw_parts(self.0, len.min(self.1.size()))
    }
}

impl Drop for Block {
    fn drop(&mut self) {
        // SAFETY: the block came from the heap with this layout.
        unsafe { Owner::free(self.0, self.1) }
    }
}

pub(super) struct PoolCore {
    pub(super) name: Arc<str>,
    /// It stands before the room, so that the chunks are freed before their account closes.
    pub(super) permanent: Lock<Vec<Block>>,
    pub(super) room: PoolRoom,
}

impl PoolCore {
    #[inline]
    pub(super) fn owner(&self) -> &Owner {
        match &self.room {
            PoolRoom::Shared(commons) => &commons.owner,
            PoolRoom::Own(_, owner, _) | PoolRoom::Borrowed(_, owner) => owner,
        }
    }

    /// The bytes that it may hold now. A borrower's limit follows the shared pool through this.
    pub(super) fn size(&self) -> usize {
        match &self.room {
            PoolRoom::Shared(commons) => commons.size().get(),
            PoolRoom::Own(size, ..) => size.get(),
            PoolRoom::Borrowed(commons, owner) => {
                let limit = commons.sizes.given(Role::SharedPool).map(|given| Role::SharedPool.round(given));
                let limit = limit.unwrap_or_else(|| commons.size().most()) / 10;
                if limit != owner.limit() {
                    owner.set_limit(limit);
                }
                limit
            }
        }
    }

    pub(super) fn used(&self) -> usize {
        match &self.room {
            PoolRoom::Shared(commons) => commons.used(),
            _ => self.owner().used(),
        }
    }

    /// Finds room for `bytes` more.
    #[inline]
    pub(super) fn fit(&self, bytes: usize) -> bool {
        let owner = self.owner();
        let within = |size: usize| owner.total().saturating_add(bytes) <= size;
        match &self.room {
            PoolRoom::Shared(commons) => commons.fit(bytes, bytes, None),
            PoolRoom::Own(size, ..) => {
                within(size.get()) || bytes <= size.most() && size.grow(owner.used() + bytes, Urgency::Must)
            }
            PoolRoom::Borrowed(commons, _) => {
                (within(owner.limit()) || owner.used().saturating_add(bytes) <= self.size())
                    && commons.fit(bytes, bytes, None)
            }
        }
    }

    /// Runs a request for `bytes` more, if there is room, and notes why if it fails.
    #[inline]
    fn request<T>(&self, bytes: usize, request: impl FnOnce() -> Result<T, Refusal>) -> Result<T, Refusal> {
        let full = || Refusal { requested: bytes, limit: self.size(), by: self.owner().tag() };
        let result = if bytes == 0 || self.fit(bytes) { request() } else { Err(full()) };
        result.inspect_err(|&refusal| self.owner().note(refusal))
    }

    #[inline]
    pub(super) fn allocate(&self, layout: Layout, zeroed: bool) -> Result<NonNull<u8>, Refusal> {
        self.request(layout.size(), || self.owner().allocate(layout, zeroed))
    }

    pub(super) fn stats(&self) -> PoolStats {
        match &self.room {
            PoolRoom::Shared(commons) => commons.stats(),
            _ => {
                let (size, used) = (self.size(), self.owner().used());
                PoolStats { size, used, free: size.saturating_sub(used), pinned: 0, kept: 0, reserve: 0 }
            }
        }
    }

    /// Puts a refusal into words, with the pool's figures if it is the pool's own.
    #[cold]
    pub(super) fn explain(&self, refusal: Refusal) -> Error {
        match &self.room {
            _ if refusal.by != self.owner().tag() => heap::explain(refusal),
            PoolRoom::Shared(commons) => commons.exhausted(refusal.requested),
            PoolRoom::Own(..) => {
                exhausted(refusal, &self.stats(), "free memory, or raise the pool's size or the target")
            }
            PoolRoom::Borrowed(..) => exhausted(
                refusal,
                &self.stats(),
                "it borrows a tenth of the shared pool; give it a max_size of its own",
            ),
        }
    }
}

// SAFETY: the blocks are the heap's, and valid until they are freed.
unsafe impl RawAllocator for PoolCore {
    #[inline]
    fn raw_allocate(&self, layout: Layout, zeroed: bool) -> Option<NonNull<u8>> {
        self.allocate(layout, zeroed).ok()
    }

    #[inline]
    unsafe fn raw_free(&self, block: NonNull<u8>, layout: Layout) {
        // SAFETY: the caller's promise.
        unsafe { Owner::free(block, layout) }
    }

    unsafe fn raw_resize(&self, block: NonNull<u8>, old: Layout, new: Layout) -> Option<NonNull<u8>> {
        // SAFETY: the caller's promise.
        self.request(new.size().saturating_sub(old.size()), || unsafe { self.owner().resize(block, old, new) }).ok()
    }
}
