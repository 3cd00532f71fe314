//! Taking a small block when the fast path has none.

use std::ptr::NonNull;

use super::bin::BinSlot;
use super::class::Class;
use super::depot::Taker;
use super::local::Local;
use super::{background, depot, supply};
use crate::budget::{Refusal, Tag};

impl Local {
    /// Takes a block, from wherever it has to. `owner` is who will get it, and `NONE` for a plain class.
    #[inline]
    pub(super) fn take(&self, class: Class, owner: Tag) -> Result<NonNull<u8>, Refusal> {
        // SAFETY: this is the heap's thread (BIN-1).
        self.heap().and_then(|heap| unsafe { heap.bins.pop(class) }).map_or_else(|| self.refill(class, owner), Ok)
    }

    #[inline(never)]
    fn refill(&self, class: Class, owner: Tag) -> Result<NonNull<u8>, Refusal> {
        let taker = Taker { shard: self.shard.get(), thread: self.thread.get(), owner };
        let fill = |slots: &mut [BinSlot]| {
            depot::take(class, taker, slots).map_or_else(|| supply::blocks(self, class, taker, slots), Ok)
        };
        let block = match self.record.get() {
            Some(record) => {
                // SAFETY: this is the heap's thread. The supply may sweep, but never allocates or frees (BIN-1).
                let (block, event) = unsafe { record.heap.refill(class, fill) };
                background::note_event(event);
                block?
            }
            None => {
                let mut slot = [std::ptr::null_mut()];
                fill(&mut slot)?;
                slot[0]
            }
        };
        NonNull::new(block).ok_or(Refusal::system(class.size()))
    }
}
