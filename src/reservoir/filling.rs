//! Which huge blocks get transparent huge pages: those that the program is known to be filling.
//!
//! A new block may be a vector that is about to be filled, or a table that stays nearly empty. So it starts on small
//! pages, and the background thread looks at it a few times. A block that takes over from a full one needs no look:
//! one that reuses its mapping, or that follows it in a series of new blocks which double.
//!
//! Advice always covers a whole block, because the kernel can only remap a range whose advice is the same throughout.

use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;

use super::dense;
use super::huge_list::{HugeBlocks, Span};
use super::state::RESERVOIR;
use crate::os::HUGE_PAGE;

/// Only this many of the newest blocks are looked at.
const NEWEST: usize = 8;
/// A block is being filled once this many of its first huge pages' worth are. The one huge page that it may then leave
/// partly unwritten adds at most a half to that.
const WITNESSES: usize = 2;

/// Whether a block has started on small pages since the last look.
static WANTED: AtomicBool = AtomicBool::new(false);

impl Span {
    /// Gives the span huge pages or small ones, from now on.
    pub(super) fn set_filled(&mut self, filled: bool) {
        self.filled = filled;
        dense::advise(self.start, self.len, filled);
    }

    /// Whether the room of the huge page with this number is filled.
    fn is_filled_at(&self, number: usize) -> bool {
        // SAFETY: the comparison keeps the address in the span.
        (number + 1) * HUGE_PAGE <= self.len && dense::is_filled(unsafe { self.start.add(number * HUGE_PAGE) })
    }

    /// Whether the program has filled the span's start.
    pub(super) fn is_being_filled(&self) -> bool {
        self.filled || (0..WITNESSES).rev().all(|number| self.is_filled_at(number))
    }

    /// Has the background thread look at the span's block, unless that is known to be filled.
    pub(super) fn watch(&self) {
        if !self.filled && dense::ALLOWED.load(Relaxed) {
            WANTED.store(true, Relaxed);
        }
    }
}

impl HugeBlocks {
    /// A block in use that is half as long as a new one of `len` bytes, as a hash table's old block is when the table grows.
    pub(super) fn half_of(&self, len: usize) -> Option<Span> {
        let is_half = |span: &Span| (len / 2).abs_diff(span.len) <= len / 64;
        self.blocks().take(NEWEST).map(|huge| self.span_of(huge)).find(is_half)
    }
}

/// Whether a block has started on small pages since the last [look](look_at_huge_blocks).
#[inline]
pub(crate) fn wants_look() -> bool {
    WANTED.load(Relaxed)
}

/// Gives huge pages to the newest blocks that are being filled. Returns whether any other is left.
pub(crate) fn look_at_huge_blocks() -> bool {
    WANTED.store(false, Relaxed);
    let (reservoir, mut left) = (RESERVOIR.lock(), false);
    for huge in reservoir.huge.blocks().take(NEWEST) {
        // SAFETY: a block in the list is mapped, and its span is used only under the lock.
        let span = unsafe { &mut (*huge.0.as_ptr()).span };
        if !span.filled && span.is_being_filled() {
            span.set_filled(true);
        }
        left |= !span.filled;
    }
    left
}
