//! A thread's free blocks of one class, last in, first out.

use std::ptr::NonNull;

use super::chain::{Block, Chain};
use super::class::Class;

/// A bin starts small, and doubles each time that it runs empty or over, this many times.
const LEVELS: u8 = 5;

/// All zeros is an empty bin.
///
/// ```text
/// blocks in the list = limit - room
/// ```
#[repr(C)]
pub(super) struct Bin {
    head: *mut Block,
    room: i32,
    limit: u16,
    level: u8,
    /// A hash of the list at the last look, to tell an idle bin.
    seen: u8,
}

static_assertions::const_assert_eq!(size_of::<Bin>(), 8 + size_of::<usize>());

/// The blocks that stay after an overflow, and the room that is left after a refill. It keeps a
/// program that hovers at the boundary off the slow paths.
fn margin(capacity: usize) -> usize {
    (capacity / 4).clamp(1, 32)
}

impl Bin {
    pub(super) const EMPTY: Self = Self { head: std::ptr::null_mut(), room: 0, limit: 0, level: 0, seen: 0 };

    #[inline(always)]
    pub(super) fn pop(&mut self) -> Option<NonNull<u8>> {
        let block = NonNull::new(self.head)?;
        // SAFETY: the bin owns its blocks.
        self.head = unsafe { block.as_ref().next };
        self.room = self.room.wrapping_add(1);
        Some(block.cast())
    }

    /// Adds a block. False if the bin is now over its limit.
    ///
    /// # Safety
    /// The caller must give up a block of this bin's class.
    #[inline(always)]
    pub(super) unsafe fn push(&mut self, block: *mut u8) -> bool {
        // SAFETY: the block is ours, and every class holds and aligns a pointer.
        unsafe { block.cast::<Block>().write(Block { next: self.head }) };
        self.head = block.cast();
        self.room = self.room.wrapping_sub(1);
        self.room >= 0
    }

    /// Goes up a level, and returns the capacity there.
    pub(super) fn grow(&mut self, class: Class) -> usize {
        let capacity = usize::from(class.shape().cached) >> (LEVELS - self.level);
        self.level = LEVELS.min(self.level + 1);
        capacity.max(1)
    }

    /// Swaps the bin's blocks for `chain`.
    pub(super) fn replace(&mut self, chain: Chain, capacity: usize) -> Chain {
        // SAFETY: the bin owns its list, and the equation gives its length.
        let old = unsafe { Chain::from_raw(self.head, (i32::from(self.limit) - self.room) as usize) };
        let limit = capacity.max(chain.len() + margin(capacity));
        (self.head, self.limit, self.room) = (chain.head(), limit as u16, (limit - chain.len()) as i32);
        old
    }

    /// Makes room after an overflow, and returns the older blocks that must go.
    pub(super) fn shed(&mut self, class: Class) -> Chain {
        let capacity = self.grow(class);
        let mut older = self.replace(Chain::EMPTY, capacity);
        let kept = match older.len() <= capacity {
            true => std::mem::replace(&mut older, Chain::EMPTY),
            false => older.take_run(|_, len| len < margin(capacity)).map_or(Chain::EMPTY, Chain::from),
        };
        let _empty = self.replace(kept, capacity);
        older
    }

    /// Takes all of the blocks, and goes down a level.
    pub(super) fn drain(&mut self) -> Chain {
        self.level = self.level.saturating_sub(1);
        self.replace(Chain::EMPTY, 0)
    }

    pub(super) fn is_empty(&self) -> bool {
        self.head.is_null()
    }

    /// Whether the bin looks as it did at the last call.
    pub(super) fn is_idle(&mut self) -> bool {
        let hash = ((self.head.addr() as u32 ^ self.room as u32).wrapping_mul(0x9e37_79b9) >> 24) as u8;
        std::mem::replace(&mut self.seen, hash) == hash
    }
}
