//! A buffer's header, and the slabs that buffers come in.
//!
//! A buffer is *unused*, or holds a block that is *clean* or *dirty*. Any number of readers may pin it, or one thread
//! may claim it, and neither needs the pool's lock. The BUFFER rules in `docs/protocols.md` say how a pin and a claim
//! exclude each other.

use std::alloc::Layout;
use std::ptr::NonNull;
use std::sync::atomic::AtomicPtr;

use crate::budget::Refusal;
use crate::heap::Owner;
use crate::sga::lockfree::{Link, Node, Pin, Pins};
use crate::sga::waits::ThreadKey;
use crate::sync::UnsafeCell;
use crate::sync::atomic::Ordering::{AcqRel, Acquire, Relaxed, Release, SeqCst};
use crate::sync::atomic::{AtomicU64, fence};

/// One thread has it alone: for a write guard, a load or a move. An unused buffer is claimed too.
pub(super) const CLAIMED: u8 = 1;
pub(super) const DIRTY: u8 = 2;
/// It is on its way to the store, so it may be read but not claimed. This changes under the lock.
pub(super) const WRITING: u8 = 4;
/// A thread sleeps until the flags change.
pub(super) const WAITED: u8 = 8;
/// A writer waits for the readers to leave, and new ones should let it go first.
pub(super) const WANTED: u8 = 16;
/// Its last write failed, so a search passes it by while there are others.
pub(super) const FAILED: u8 = 32;
/// A panic interrupted a change. It is neither read nor written.
pub(super) const POISONED: u8 = 64;

/// A file's number and a block's.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(super) struct Key(u64);

impl Key {
    pub(super) const BLOCKS: u64 = 1 << 44;
    pub(super) const FILES: u32 = (1 << 20) - 1;
    pub(super) const NONE: Self = Self(u64::MAX);

    #[inline]
    pub(super) fn new(file: u32, block: u64) -> Option<Self> {
        (block < Self::BLOCKS).then(|| Self(u64::from(file) * Self::BLOCKS + block))
    }

    pub(super) fn file(self) -> u32 {
        (self.0 / Self::BLOCKS) as u32
    }

    #[inline]
    pub(super) fn block(self) -> u64 {
        self.0 % Self::BLOCKS
    }

    pub(super) fn neighbour(self, distance: i64) -> Option<Self> {
        Self::new(self.file(), self.block().checked_add_signed(distance)?)
    }

    #[inline]
    pub(super) fn hash(self) -> u64 {
        let mixed = (self.0 ^ self.0 >> 32).wrapping_mul(0x9e37_79b9_7f4a_7c15);
        let mixed = (mixed ^ mixed >> 32).wrapping_mul(0xd6e8_feb8_6659_fd93);
        mixed ^ mixed >> 32
    }
}

/// In [`Buffer::stamp`]: the rest names a thread. No sequence number has this bit.
const HOLDER: u64 = 1 << 63;

/// A reference to one is good while the pool is locked, or the buffer is pinned, claimed or being
/// written. Every field is a cell, so one that is merely left over does no harm.
#[repr(C)]
pub(super) struct Buffer {
    pub(super) node: Node,
    /// It changes only under the lock, and while the buffer is claimed.
    key: AtomicU64,
    /// The redo entry that must be durable before it is written, or the thread that loads it or has its write guard.
    stamp: AtomicU64,
    data: AtomicPtr<u8>,
    /// Stands for the data in the models.
    access: UnsafeCell<()>,
}

#[cfg(not(granule_loom))]
static_assertions::const_assert!(size_of::<Buffer>() <= 56);

// SAFETY: the one field that is not atomic is empty.
unsafe impl Sync for Buffer {}

impl Buffer {
    /// # Safety
    /// `link` must be a buffer's, and the result be used only while it is good.
    #[inline(always)]
    pub(super) unsafe fn at<'a>(link: Link) -> &'a Self {
        // SAFETY: the caller's promise.
        unsafe { link.0.cast().as_ref() }
    }

    #[inline]
    pub(super) fn link(&self) -> Link {
        Link(NonNull::from(self).cast())
    }

    #[inline(always)]
    pub(super) fn key(&self) -> Key {
        Key(self.key.load(Relaxed))
    }

    /// The buffer must be in no index.
    pub(super) fn set_key(&self, key: Key) {
        self.key.store(key.0, Relaxed);
        self.node.reuse(key.hash());
    }

    #[inline(always)]
    pub(super) fn flags(&self) -> u8 {
        self.node.flags.load(Acquire)
    }

    /// Returns the flags as they were.
    pub(super) fn set(&self, flags: u8) -> u8 {
        self.node.flags.fetch_or(flags, AcqRel)
    }

    /// Returns the flags as they were.
    pub(super) fn clear(&self, flags: u8) -> u8 {
        self.node.flags.fetch_and(!flags, Release)
    }

    /// Sets `flag` if the flags among `mask` are just `expected`.
    pub(super) fn set_if(&self, mask: u8, expected: u8, flag: u8) -> bool {
        self.node
            .flags
            .fetch_update(AcqRel, Acquire, |flags| (flags & mask == expected).then_some(flags | flag))
            .is_ok()
    }

    /// Whether it is dirty, and nothing keeps an eviction from writing it.
    pub(super) fn is_writable(&self) -> bool {
        self.flags() & (DIRTY | CLAIMED | WRITING | FAILED | POISONED) == DIRTY
    }

    /// Whether a new pin holds the block `key`, with none of `obstacles`. If so it goes on holding it.
    #[inline(always)]
    pub(super) fn admits(&self, _pin: &Pin, key: Key, obstacles: u8) -> bool {
        fence(SeqCst);
        self.flags() & (CLAIMED | obstacles) == 0 && self.key() == key
    }

    /// After `CLAIMED` was set: whether the claim must be withdrawn.
    pub(super) fn is_pinned(&self) -> bool {
        fence(SeqCst);
        Pins::any_on(&self.node)
    }

    /// Claims it, unless it is in use or has one of `obstacles`. The pool must be locked, so that
    /// nobody goes to sleep on a claim that is withdrawn.
    pub(super) fn claim(&self, obstacles: u8) -> bool {
        let tried = self.set_if(CLAIMED | WRITING | obstacles, 0, CLAIMED);
        let withdrawn = tried && self.is_pinned();
        if withdrawn {
            self.clear(CLAIMED);
        }
        tried && !withdrawn
    }

    /// Whether it has one of `obstacles`. If so, whoever clears that will wake the pool's sleepers. The pool must be
    /// locked (BUFFER-6).
    pub(super) fn blocks(&self, obstacles: u8) -> bool {
        self.flags() & obstacles != 0 && self.set(WAITED) & obstacles != 0
    }

    /// The redo entry that it waits for. It must not have a write guard.
    pub(super) fn redo(&self) -> u64 {
        self.stamp.load(Relaxed)
    }

    pub(super) fn set_redo(&self, sequence: u64) {
        self.stamp.store(sequence, Relaxed);
    }

    pub(super) fn set_holder(&self) {
        self.stamp.store(ThreadKey::current().0 | HOLDER, Relaxed);
    }

    /// The thread that has the claim, once that has said so.
    pub(super) fn holder(&self) -> Option<ThreadKey> {
        self.stamp.load(Relaxed).checked_sub(HOLDER).map(ThreadKey)
    }

    /// # Safety
    /// `len` must be the pool's block size. While the slice is in use, the caller must have a pin that
    /// was admitted, or the claim, or be writing the buffer to its store.
    #[inline(always)]
    pub(super) unsafe fn data(&self, len: usize) -> &[u8] {
        // SAFETY: the slab has that many initialised bytes for it, and nobody else can have a claim (BUFFER-2,
        // BUFFER-4).
        self.access.with(|_| unsafe { std::slice::from_raw_parts(self.data.load(Relaxed), len) })
    }

    /// # Safety
    /// `len` must be the pool's block size. While the slice is in use, the caller must have the claim
    /// and no other slice.
    #[inline(always)]
    #[expect(clippy::mut_from_ref, reason = "the claim makes it exclusive")]
    pub(super) unsafe fn data_mut(&self, len: usize) -> &mut [u8] {
        // SAFETY: as above, and a claim excludes readers (BUFFER-1, BUFFER-2).
        self.access.with_mut(|_| unsafe { std::slice::from_raw_parts_mut(self.data.load(Relaxed), len) })
    }
}

/// What the pool's size allows for each buffer besides its block: the header, the index and a ghost.
pub(super) const OVERHEAD: usize = 96;

/// The bytes of a slab's blocks. Buffers come in slabs so that their headers can share one allocation.
pub(super) const SLAB: usize = if cfg!(granule_loom) { 32 } else { 128 << 10 };
/// Enough for direct I/O.
const DATA: Layout = match Layout::from_size_align(SLAB, if cfg!(granule_loom) { 8 } else { 4096 }) {
    Ok(layout) => layout,
    Err(_) => unreachable!(),
};

/// Some buffers: their headers in one allocation, and their blocks in another.
pub(super) struct Slab(NonNull<[Buffer]>);

// SAFETY: it owns the buffers, which are `Sync` and have no tie to a thread.
unsafe impl Send for Slab {}

impl Slab {
    /// Makes unused buffers. The block size must divide [`SLAB`].
    pub(super) fn new(owner: &Owner, block_size: usize) -> Result<Self, Refusal> {
        let count = SLAB / block_size;
        let layout = Layout::array::<Buffer>(count).map_err(|_| Refusal::system(SLAB))?;
        let data = owner.allocate(DATA, true)?;
        // SAFETY: nobody has seen the block.
        let headers =
            owner.allocate(layout, false).inspect_err(|_| unsafe { Owner::free(data, DATA) })?.cast::<Buffer>();
        for at in 0..count {
            let (node, key, stamp) = (Node::new(0, CLAIMED, false), AtomicU64::new(Key::NONE.0), AtomicU64::new(0));
            node.set_weight(block_size);
            let data = AtomicPtr::new(data.as_ptr().wrapping_add(at * block_size));
            // SAFETY: the block has room for `count` headers.
            unsafe { headers.add(at).write(Buffer { node, key, stamp, data, access: UnsafeCell::new(()) }) };
        }
        Ok(Self(NonNull::slice_from_raw_parts(headers, count)))
    }

    pub(super) fn buffers(&self) -> &[Buffer] {
        // SAFETY: they were initialised, and are this slab's.
        unsafe { self.0.as_ref() }
    }

    pub(super) fn is_among(&self, pins: &Pins) -> bool {
        self.buffers().iter().any(|buffer| pins.hold(&buffer.node))
    }

    /// # Safety
    /// No thread may be able to reach the buffers, or still be looking at one.
    pub(super) unsafe fn free(self) {
        // This shows the models that the headers are written.
        #[cfg(granule_loom)]
        // SAFETY: the caller's promise.
        unsafe { &mut *self.0.as_ptr() }.iter_mut().for_each(|buffer| buffer.key.with_mut(|_| ()));
        let (first, layout) = (&self.buffers()[0], Layout::for_value(self.buffers()));
        self.buffers().iter().for_each(|buffer| buffer.access.with_mut(|_| ()));
        // SAFETY: the caller's promise. Both came from `allocate` with these layouts.
        unsafe {
            Owner::free(NonNull::new_unchecked(first.data.load(Relaxed)), DATA);
            Owner::free(self.0.cast(), layout);
        }
    }
}
