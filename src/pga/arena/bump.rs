//! Carving blocks out of chunks.
//!
//! ```text
//! | header | blocks that may grow ->   bottom .. top   <- values, slices, strings |
//! ```
//!
//! Going down takes one instruction fewer, and going up lets the last block grow where it is, even
//! while values are being added. A large block has a chunk to itself, which the heap can resize.

use std::alloc::Layout;
use std::cell::Cell;
use std::mem::ManuallyDrop;
use std::ptr::NonNull;

use super::chunk::{ALIGN, ArenaChunk, ChunkList, HEADER};
use super::supply::ChunkSupply;
use crate::budget::{Mode, Refusal};
use crate::heap::RawAllocator;

/// A block of more than this part of the next chunk gets a chunk to itself.
const SINGLE_PART: usize = 8;
const FIRST_CHUNK: usize = 1 << 10;
/// Chunks grow fourfold to here, and then twofold.
const QUICK_GROWTH: usize = 64 << 10;
pub(super) const LARGEST_CHUNK: usize = 1 << 20;
/// A smaller block never has a chunk to itself.
const LARGE_BLOCK: usize = 8 << 10;
/// How many of the latest large blocks can be resized or freed.
const SEARCHED: usize = 8;

/// The end of the free room that a block is taken from.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum End {
    Bottom,
    Top,
}

/// `bottom..top` is free room in one of `chunks`, or empty and dangling.
pub(super) struct Bump {
    bottom: Cell<NonNull<u8>>,
    top: Cell<NonNull<u8>>,
    chunks: ChunkList,
    /// Chunks that hold one block each.
    singles: ChunkList,
    pub(super) supply: ChunkSupply,
    pub(super) refusal: Cell<Option<Refusal>>,
}

impl Bump {
    #[inline]
    pub(super) const fn new(supply: ChunkSupply) -> Self {
        let (bottom, top) = (Cell::new(NonNull::dangling()), Cell::new(NonNull::dangling()));
        Self { bottom, top, chunks: ChunkList::new(), singles: ChunkList::new(), supply, refusal: Cell::new(None) }
    }

    #[inline]
    fn set_room(&self, [bottom, top]: [NonNull<u8>; 2]) {
        self.bottom.set(bottom);
        self.top.set(top);
    }

    #[inline]
    pub(super) fn room(&self) -> usize {
        self.top.get().addr().get() - self.bottom.get().addr().get()
    }

    /// Takes a block from the free room.
    ///
    /// A layout's size and padding come to at most `isize::MAX`, and so does the room. What is left
    /// is therefore exact as an `isize`, however the addresses wrap, and one test is enough.
    #[inline(always)]
    fn carve(&self, layout: Layout, end: End) -> Option<NonNull<u8>> {
        let (bottom, top, mask) = (self.bottom.get().as_ptr(), self.top.get().as_ptr(), layout.align() - 1);
        let (block, bottom, top) = match end {
            End::Top => {
                let block = top.map_addr(|top| top.wrapping_sub(layout.size()) & !mask);
                (block, bottom, block)
            }
            End::Bottom => {
                let block = bottom.map_addr(|bottom| bottom.wrapping_add(mask) & !mask);
                (block, block.wrapping_add(layout.size()), top)
            }
        };
        if (top.addr().wrapping_sub(bottom.addr()) as isize) < 0 {
            return None;
        }
        // SAFETY: all three lie in the room as it was, which does not include null.
        unsafe {
            match end {
                End::Top => self.top.set(NonNull::new_unchecked(top)),
                End::Bottom => self.bottom.set(NonNull::new_unchecked(bottom)),
            }
            Some(NonNull::new_unchecked(block))
        }
    }

    /// A block that stays valid until [`Bump::reset`], [`Bump::release`] or the drop. The layout may
    /// be empty. After `None`, `refusal` has the cause.
    #[inline(always)]
    pub(super) fn take(&self, layout: Layout, end: End, mode: Mode) -> Option<NonNull<u8>> {
        self.carve(layout, end).or_else(|| self.take_elsewhere(layout, end, mode))
    }

    #[cold]
    #[inline(never)]
    fn take_elsewhere(&self, layout: Layout, end: End, mode: Mode) -> Option<NonNull<u8>> {
        if layout.size() == 0 {
            return Some(layout.dangling_ptr());
        }
        let first = (chunk_size(layout) <= FIRST_CHUNK / 2).then(|| self.supply.first(FIRST_CHUNK - ALIGN));
        match first.flatten() {
            Some(chunk) => self.start(chunk),
            None => return self.take_from_supply(layout, end, mode),
        }
        self.carve(layout, end)
    }

    #[inline]
    fn start(&self, chunk: ArenaChunk) {
        self.set_room(chunk.room());
        self.chunks.push(chunk);
    }

    #[inline(never)]
    fn take_from_supply(&self, layout: Layout, end: End, mode: Mode) -> Option<NonNull<u8>> {
        let need = chunk_size(layout);
        let chunk = match self.supply.reuse(need) {
            Some(chunk) => chunk,
            None => {
                let step = self.chunks.first_size().map_or(FIRST_CHUNK, next_step);
                if need > LARGE_BLOCK.max(step / SINGLE_PART) {
                    return self.take_single(layout, mode);
                }
                // A session's tag stands before the chunk, and must not push it into the next class.
                let wish = step.max((2 * need).next_power_of_two()) - ALIGN;
                self.noting(self.supply.obtain(need, wish, mode))?
            }
        };
        self.start(chunk);
        self.carve(layout, end)
    }

    #[inline(never)]
    fn take_single(&self, layout: Layout, mode: Mode) -> Option<NonNull<u8>> {
        let chunk = self.noting(self.supply.obtain(chunk_size(layout), 0, mode))?;
        let [start, _] = chunk.room();
        self.singles.push(chunk);
        // SAFETY: `chunk_size` allows for the padding.
        Some(unsafe { start.add(start.addr().get().wrapping_neg() & (layout.align() - 1)) })
    }

    /// Starts a chunk with room for `bytes`.
    pub(super) fn reserve(&self, bytes: usize, mode: Mode) -> Option<()> {
        if bytes > self.room() {
            self.start(self.noting(self.supply.obtain(bytes.saturating_add(HEADER), 0, mode))?);
        }
        Some(())
    }

    #[inline]
    pub(super) fn noting<T>(&self, result: Result<T, Refusal>) -> Option<T> {
        result.map_err(|refusal| self.refusal.set(Some(refusal))).ok()
    }

    /// Ends every block, and starts again in a chunk that was kept.
    #[inline]
    pub(super) fn reset(&mut self) {
        let may_keep = self.supply.held.get() <= self.supply.retained.min(self.supply.limit.get());
        match self.chunks.only_room() {
            Some(room) if may_keep && self.singles.is_empty() => self.set_room(room),
            // SAFETY: the borrow shows that no block is in use.
            _ => unsafe { self.release() },
        }
    }

    /// Gives every chunk back to the supply.
    ///
    /// # Safety
    /// No block may be used again.
    #[inline(never)]
    pub(super) unsafe fn release(&self) {
        self.set_room([NonNull::dangling(); 2]);
        let oldest_first = ChunkList::new();
        self.chunks.pour_into(&oldest_first);
        self.singles.pour_into(&oldest_first);
        self.supply.take_back(&oldest_first);
    }

    #[inline(always)]
    fn is_last(&self, block: NonNull<u8>, layout: Layout) -> bool {
        block.addr().get() + layout.size() == self.bottom.get().addr().get()
    }

    /// Gives back the chunk that `block` has to itself, if it has one.
    ///
    /// # Safety
    /// The caller must give the block up.
    #[inline(never)]
    unsafe fn free_single(&self, block: NonNull<u8>) {
        if let Some(chunk) = self.singles.remove(SEARCHED, |[start, end]| (start..end).contains(&block)) {
            let freed = ChunkList::new();
            freed.push(chunk);
            self.supply.take_back(&freed);
        }
    }

    /// # Safety
    /// As for [`RawAllocator::raw_resize`].
    #[inline(never)]
    unsafe fn relocate(&self, block: NonNull<u8>, old: Layout, new: Layout) -> Option<NonNull<u8>> {
        if new.size() > old.size()
            && new.align() <= ALIGN
            && let Some(chunk) = self.singles.remove(SEARCHED, |[start, _]| start == block)
        {
            let mut out = Borrowed { list: &self.singles, chunk: ManuallyDrop::new(chunk) };
            let resized = self.supply.resize(&mut out.chunk, chunk_size(new));
            let [start, _] = out.chunk.room();
            drop(out);
            return self.noting(resized).map(|()| start);
        }
        let moved = self.take(new, End::Bottom, Mode::Soft)?;
        // SAFETY: the old block is the caller's to give up, and the new one does not overlap it.
        unsafe {
            block.copy_to_nonoverlapping(moved, old.size().min(new.size()));
            self.raw_free(block, old);
        }
        Some(moved)
    }
}

/// A chunk that is out of its list while it is resized. It goes back even after a panic, since its block is in use.
struct Borrowed<'a> {
    list: &'a ChunkList,
    chunk: ManuallyDrop<ArenaChunk>,
}

impl Drop for Borrowed<'_> {
    fn drop(&mut self) {
        // SAFETY: the field is not used again.
        self.list.push(unsafe { ManuallyDrop::take(&mut self.chunk) });
    }
}

/// The size of a chunk that holds `layout` at either end, wherever the chunk lies.
#[inline]
fn chunk_size(layout: Layout) -> usize {
    (layout.pad_to_align().size() + layout.align().saturating_sub(ALIGN)).saturating_add(HEADER)
}

#[inline]
fn next_step(last: usize) -> usize {
    let last = last.min(LARGEST_CHUNK).next_power_of_two();
    (last * if last < QUICK_GROWTH { 4 } else { 2 }).clamp(FIRST_CHUNK, LARGEST_CHUNK)
}

// SAFETY: a block is carved once, and its chunk stays until a reset or the drop, which no borrow
// of the arena outlives. Room is carved again only after its block was given up.
unsafe impl RawAllocator for Bump {
    #[inline(always)]
    fn raw_allocate(&self, layout: Layout, zeroed: bool) -> Option<NonNull<u8>> {
        let block = self.take(layout, End::Bottom, Mode::Soft)?;
        if zeroed {
            // SAFETY: the block is new, and has room for its layout.
            unsafe { block.write_bytes(0, layout.size()) };
        }
        Some(block)
    }

    #[inline(always)]
    unsafe fn raw_free(&self, block: NonNull<u8>, layout: Layout) {
        if self.is_last(block, layout) {
            self.bottom.set(self.bottom.get().with_addr(block.addr()));
        } else if layout.size() > LARGE_BLOCK - HEADER {
            // SAFETY: the caller's promise.
            unsafe { self.free_single(block) }
        }
    }

    #[inline(always)]
    unsafe fn raw_resize(&self, block: NonNull<u8>, old: Layout, new: Layout) -> Option<NonNull<u8>> {
        if block.addr().get() & (new.align() - 1) == 0 {
            if self.is_last(block, old) && new.size() <= old.size() + self.room() {
                // The caller's pointer may be good for the old size only.
                let block = self.bottom.get().with_addr(block.addr());
                // SAFETY: the new end lies in the block or in the free room after it.
                self.bottom.set(unsafe { block.add(new.size()) });
                return Some(block);
            }
            if new.size() <= old.size() {
                return Some(block);
            }
        }
        // SAFETY: the caller's promise.
        unsafe { self.relocate(block, old, new) }
    }
}
