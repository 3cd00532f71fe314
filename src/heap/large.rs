//! Allocating and resizing blocks that are too large for a page. Each gets an extent, or a mapping of its own.

use std::alloc::Layout;
use std::ops::Range;
use std::ptr::NonNull;

use super::class::Class;
use super::large_block::{Large, is_huge};
use super::local::Local;
use super::meter::Payer;
use super::{background, depot, overflow, supply};
use crate::budget::{self, Mode, Need, Refusal, Tag};
use crate::os;
use crate::reservoir::{self, Claimed, Fill, Huge, Mark, SLICE, Search};

/// More than any machine has. It keeps sums of requests far from overflow.
const ABSURD: usize = if usize::BITS < 64 { isize::MAX as usize - SLICE } else { usize::MAX >> 18 };

/// Less than this is not worth a system call in [`shed_unwritten`].
const SHED_MIN: usize = 256 << 10;

/// Returns to the system the old pages in the part of a block that it has just grown by, if the heap is at its peak.
///
/// Vectors that double side by side move into the memory that their neighbours have left, and may never fill it. Below
/// the peak that memory is resident in any case.
///
/// # Safety
/// The caller must have the block. `range` must lie in it, and hold nothing of worth.
#[inline]
pub(super) unsafe fn shed_unwritten(block: NonNull<u8>, range: Range<usize>) {
    if range.len() >= SHED_MIN && reservoir::is_at_peak() {
        let (address, page) = (block.addr().get(), os::page_size());
        let pages = (address + range.start).next_multiple_of(page)..(address + range.end) / page * page;
        // SAFETY: the caller's promise, and these are the whole pages of the range.
        unsafe { os::discard(block.add(pages.start - address), pages.len()) };
    }
}

fn bytes_for(layout: Layout) -> Result<usize, Refusal> {
    (layout.size() <= ABSURD).then(|| layout.size().next_multiple_of(SLICE)).ok_or(Refusal::system(layout.size()))
}

/// Who is charged for a large block of this payer.
pub(super) fn account_of(local: &Local, payer: Payer) -> Tag {
    local.heap();
    if payer.tag == Tag::NONE { local.thread.get() } else { payer.tag }
}

impl Large {
    /// Returns a new block, and the offset from which it reads as zeros.
    pub(super) fn allocate(
        local: &Local,
        layout: Layout,
        zeroed: bool,
        payer: Payer,
    ) -> Result<(NonNull<u8>, usize), Refusal> {
        let (bytes, tag) = (bytes_for(layout)?, account_of(local, payer));
        let claim = |source: Search| match is_huge(layout) {
            true => Huge::claim(layout, zeroed, tag, source).map(|claim| claim.map(Self::Huge)),
            false => reservoir::claim(bytes, layout.align(), Mark::LARGE, tag, Fill::Unknown, source)
                .map(|claim| claim.map(Self::Extent)),
        };
        // The memory comes first, so that a request which the system refuses leaves no trace in an
        // account, unless a limit is likely to refuse it.
        let spare = (layout.align() <= SLICE).then(|| depot::take_spare(local.shard.get(), bytes, tag)).flatten();
        let pays_first = spare.is_none() && payer.mode == Mode::Hard && budget::room(tag) < bytes;
        if pays_first {
            local.pay(tag, bytes, payer.mode)?;
        }
        let claimed = match spare {
            Some(extent) => Ok(Claimed { memory: Self::Extent(extent), zero_from: bytes, is_cold: false }),
            None if is_huge(layout) => {
                supply::vet(bytes, layout.align()).and_then(|()| supply::obtain(local, bytes, Need::LargeBlock, claim))
            }
            None => supply::obtain(local, bytes, Need::LargeBlock, claim),
        };
        let Claimed { memory, zero_from, .. } = claimed.inspect_err(|_| {
            if pays_first {
                local.refund(tag, bytes);
            }
        })?;
        if !pays_first {
            // SAFETY: nobody has seen the block.
            local.pay(tag, bytes, payer.mode).inspect_err(|_| unsafe { memory.release(None) })?;
        }
        background::note_huge_block();
        Ok((memory.start(), zero_from))
    }

    /// Credits the block's owner, who is about to give it up.
    pub(super) fn refund(self, local: &Local) {
        let (owner, bytes) = self.owner_and_bytes();
        if !self.is_in_file() {
            local.refund(owner, bytes);
        }
    }

    /// Resizes the block without copying. `None` if it has to move, and it is then as it was.
    ///
    /// # Safety
    /// The caller must have the block, with the alignment of `new`, and use only the result.
    pub(super) unsafe fn resize(
        self,
        local: &Local,
        new: Layout,
        payer: Payer,
    ) -> Result<Option<NonNull<u8>>, Refusal> {
        if Class::of(new).is_some() || is_huge(new) != matches!(self, Self::Huge(_)) {
            return Ok(None);
        }
        let (old_tag, old_bytes) = self.owner_and_bytes();
        let (bytes, tag) = (bytes_for(new)?, account_of(local, payer));
        if self.is_in_file() {
            return Ok((old_bytes / 2..=old_bytes).contains(&bytes).then(|| self.start()));
        } else if overflow::takes_growth(local, payer, bytes.saturating_sub(old_bytes)) {
            return Ok(None);
        }
        // Copying into a spare extent takes no lock that all threads share, and growing in place does.
        if bytes > old_bytes && depot::has_spare(local.shard.get(), bytes) {
            return Ok(None);
        }
        // A block that shrinks stays with its owner.
        let tag = if bytes <= old_bytes { old_tag } else { tag };
        let (growth, kept) = (bytes.saturating_sub(old_bytes), if tag == old_tag { old_bytes.min(bytes) } else { 0 });
        let (due, hard) = (bytes - kept, payer.mode == Mode::Hard);
        // A request that the owner's limit is about to refuse makes no room.
        if growth != 0 && is_huge(new) && !(hard && budget::room(tag) < due) {
            supply::vet(growth, 0)?;
        }
        if due != 0 && hard {
            local.pay(tag, due, Mode::Hard)?;
        }
        // SAFETY: the caller's promise.
        let attempt = || unsafe {
            match self {
                Self::Extent(extent) => (bytes == old_bytes || reservoir::resize(extent, bytes)).then(|| {
                    extent.set_owner(tag);
                    self
                }),
                Self::Huge(huge) => huge.resize(new.size(), new.align(), tag).map(Self::Huge),
            }
        };
        let resized = if growth == 0 { Ok(attempt()) } else { supply::extend(growth, attempt) };
        let Ok(Some(resized)) = resized else {
            if due != 0 && hard {
                local.refund(tag, due);
            }
            return resized.map(|_| None);
        };
        if old_bytes != kept {
            local.refund(old_tag, old_bytes - kept);
        }
        if due != 0 && !hard {
            let _never_refused = local.pay(tag, due, Mode::Soft);
        }
        if bytes < old_bytes {
            budget::discharge(old_bytes - bytes);
            background::note_free();
        }
        background::note_huge_block();
        Ok(Some(resized.start()))
    }
}
