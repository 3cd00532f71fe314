//! The blocks of the heap that an arena carves, and lists of them.

use std::alloc::Layout;
use std::cell::Cell;
use std::mem::ManuallyDrop;
use std::ptr::NonNull;

use crate::budget::{Mode, Refusal, Tag};
use crate::heap::{self, Owner, Payer};

/// The alignment of a chunk, and of its room.
pub(super) const ALIGN: usize = align_of::<ChunkHeader>();
/// The bytes of a chunk that are not room.
pub(super) const HEADER: usize = size_of::<ChunkHeader>();

/// It stands first, so that no block of one chunk ends where the room of another starts.
#[repr(C, align(16))]
struct ChunkHeader {
    next: ChunkLink,
    size: usize,
}

type ChunkLink = Cell<Option<NonNull<ChunkHeader>>>;

/// Owns a block of the heap that starts with a [`ChunkHeader`].
pub(super) struct ArenaChunk(NonNull<ChunkHeader>);

fn layout(size: usize) -> Result<Layout, Refusal> {
    Layout::from_size_align(size.max(HEADER), ALIGN).map_err(|_| Refusal::system(size))
}

impl ArenaChunk {
    /// A chunk of `size` bytes, header included.
    #[inline]
    pub(super) fn new(size: usize, payer: Payer) -> Result<Self, Refusal> {
        let layout = layout(size)?;
        let entered = heap::current().unwrap_or(Tag::NONE);
        let plain = payer.tag == entered && payer.mode == Mode::Soft;
        // SAFETY: the layout is not empty.
        let block = plain.then(|| NonNull::new(unsafe { heap::alloc(layout) })).flatten();
        let block = block.map_or_else(|| payer.allocate(layout), Ok)?.cast();
        // SAFETY: the block is new, and has the size and the alignment for a header.
        unsafe { block.write(ChunkHeader { next: Cell::new(None), size: layout.size() }) };
        Ok(Self(block))
    }

    /// Changes the size and keeps the contents, which may move. After an error it is as it was.
    pub(super) fn resize(&mut self, size: usize, payer: Payer) -> Result<(), Refusal> {
        let new = layout(size)?;
        // SAFETY: the block is this value's, and the header is a part of what a resize keeps.
        unsafe {
            self.0 = payer.resize(self.0.cast(), self.layout(), new)?.cast();
            self.0.as_mut().size = new.size();
        }
        Ok(())
    }

    #[inline]
    fn header(&self) -> &ChunkHeader {
        // SAFETY: the header is written, and no block that the arena hands out overlaps it.
        unsafe { self.0.as_ref() }
    }

    #[inline]
    fn layout(&self) -> Layout {
        // SAFETY: the size was that of a layout with this alignment.
        unsafe { Layout::from_size_align_unchecked(self.size(), ALIGN) }
    }

    #[inline]
    pub(super) fn size(&self) -> usize {
        self.header().size
    }

    /// The start and the end of the room.
    #[inline]
    pub(super) fn room(&self) -> [NonNull<u8>; 2] {
        // SAFETY: both lie in the block, or at its end.
        [HEADER, self.size()].map(|offset| unsafe { self.0.cast().add(offset) })
    }
}

impl Drop for ArenaChunk {
    #[inline]
    fn drop(&mut self) {
        // SAFETY: the block is this value's.
        unsafe { Owner::free(self.0.cast(), self.layout()) }
    }
}

/// A stack that owns its chunks.
pub(super) struct ChunkList(ChunkLink);

impl ChunkList {
    pub(super) const fn new() -> Self {
        Self(Cell::new(None))
    }

    #[inline]
    pub(super) fn is_empty(&self) -> bool {
        self.0.get().is_none()
    }

    #[inline]
    pub(super) fn push(&self, chunk: ArenaChunk) {
        let chunk = ManuallyDrop::new(chunk);
        chunk.header().next.set(self.0.replace(Some(chunk.0)));
    }

    #[inline]
    pub(super) fn pop(&self) -> Option<ArenaChunk> {
        let chunk = ArenaChunk(self.0.get()?);
        self.0.set(chunk.header().next.get());
        Some(chunk)
    }

    /// The size of the first chunk.
    #[inline]
    pub(super) fn first_size(&self) -> Option<usize> {
        self.0.get().map(|first| ManuallyDrop::new(ArenaChunk(first)).size())
    }

    /// The room of the only chunk, if there is exactly one.
    #[inline]
    pub(super) fn only_room(&self) -> Option<[NonNull<u8>; 2]> {
        let first = ManuallyDrop::new(ArenaChunk(self.0.get()?));
        first.header().next.get().is_none().then(|| first.room())
    }

    /// Takes out the first of the top `depth` chunks whose room `wanted` accepts.
    #[inline]
    pub(super) fn remove(&self, depth: usize, wanted: impl Fn([NonNull<u8>; 2]) -> bool) -> Option<ArenaChunk> {
        let mut link = &self.0;
        for _ in 0..depth {
            let chunk = ManuallyDrop::new(ArenaChunk(link.get()?));
            if wanted(chunk.room()) {
                link.set(chunk.header().next.get());
                return Some(ManuallyDrop::into_inner(chunk));
            }
            // SAFETY: the chunk stays in the list, which the callers' closures do not touch.
            link = unsafe { &chunk.0.as_ref().next };
        }
        None
    }

    /// Moves every chunk onto `other`, which reverses them. Returns their bytes.
    #[inline]
    pub(super) fn pour_into(&self, other: &Self) -> usize {
        let mut bytes = 0;
        while let Some(chunk) = self.pop() {
            bytes += chunk.size();
            other.push(chunk);
        }
        bytes
    }

    #[inline(never)]
    fn free(&self) {
        while self.pop().is_some() {}
    }
}

impl Drop for ChunkList {
    #[inline]
    fn drop(&mut self) {
        if !self.is_empty() {
            self.free();
        }
    }
}
