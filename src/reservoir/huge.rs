//! Huge blocks: each has a mapping of its own, and grows by remapping.
//!
//! A freed mapping is kept as a *spare* for a moment. A smaller block takes its front and grows
//! into the rest, so a vector that is built again and again faults its pages in once.

use std::alloc::Layout;

use super::EXTENT_MAX;
use super::huge_list::{HEADER, Huge, HugeHeader, Span};
use super::region::SLICE;
use super::state::{Claimed, RESERVOIR, Reservoir, Search};
use crate::budget::Tag;
use crate::os;

/// A zeroed block of more than this always gets new memory.
const REUSED_ZEROED_MAX: usize = 32 << 20;
/// Writing zeros hides how much of a spare the program uses. So after this many, one is discarded to find out.
const OVERWRITES_MAX: usize = 15;

impl Reservoir {
    fn take_spare(&mut self, index: usize) -> Span {
        let span = self.huge.spares()[index];
        self.huge.count -= 1;
        self.huge.spares.swap(index, self.huge.count);
        self.change_dirty(0, span.len);
        span
    }

    /// Keeps a span for reuse. Returns it if it cannot be kept, and the caller must then unmap it.
    #[must_use]
    fn keep_spare(&mut self, mut span: Span) -> Option<Span> {
        if span.len == 0 || !os::MAPPINGS_SPLIT {
            return Some(span).filter(|span| span.len != 0);
        }
        while let Some(index) = self.huge.spares().iter().position(|other| other.joins(&span) || span.joins(other)) {
            let other = self.take_spare(index);
            span = Span {
                start: span.start.min(other.start),
                len: span.len + other.len,
                filled: span.filled && other.filled,
                ..span
            };
        }
        let Some(free) = self.huge.spares.get_mut(self.huge.count) else { return Some(span) };
        free.write(span);
        self.huge.count += 1;
        self.change_dirty(span.len, 0);
        None
    }

    /// Takes up to `len` bytes from the front of a spare.
    fn take_front(&mut self, index: usize, len: usize) -> Span {
        let mut span = self.take_spare(index);
        let rest = span.split_off(len.min(span.len));
        let unkept = self.keep_spare(rest);
        debug_assert!(unkept.is_none(), "taking a spare leaves room for its rest");
        span
    }

    /// Takes about `bytes` from the end of a spare, for the caller to unmap.
    pub(super) fn take_spare_to_release(&mut self, bytes: usize, only_aged: bool) -> Option<Span> {
        let index = self.huge.spares().iter().position(|span| span.aged || !only_aged)?;
        let mut span = self.take_spare(index);
        let tail = span.split_off(span.len.saturating_sub(bytes) / os::HUGE_PAGE * os::HUGE_PAGE);
        let unkept = self.keep_spare(span);
        debug_assert!(unkept.is_none(), "taking a spare leaves room for its rest");
        Some(tail)
    }

    /// Writes a block's header, `offset` bytes into `span`, and links it.
    fn enlist(&mut self, span: Span, offset: usize, owner: Tag, bytes: usize) -> Huge {
        // SAFETY: the caller owns the span, which has room for the header before `offset`. The
        // first block of the list is mapped, and the lock is held.
        unsafe {
            let huge = Huge(span.start.add(offset - HEADER).cast());
            let next = self.huge.first.replace(huge);
            huge.0.write(HugeHeader { span: Span { aged: false, ..span }, owner, bytes, next, previous: None });
            if let Some(next) = next {
                (*next.0.as_ptr()).previous = Some(huge);
            }
            self.change_used(bytes, 0);
            huge
        }
    }

    fn delist(&mut self, huge: Huge) -> HugeHeader {
        // SAFETY: the block and its neighbours are in the list, and the lock is held.
        unsafe {
            let header = huge.0.read();
            match header.previous {
                Some(previous) => (*previous.0.as_ptr()).next = header.next,
                None => self.huge.first = header.next,
            }
            if let Some(next) = header.next {
                (*next.0.as_ptr()).previous = header.previous;
            }
            self.change_used(0, header.bytes);
            header
        }
    }

    fn new_lineage(&mut self) -> usize {
        self.huge.lineages = self.huge.lineages.wrapping_add(1);
        self.huge.lineages
    }
}

fn unmap(span: Option<Span>) {
    if let Some(span) = span {
        // SAFETY: spans reach here only once they are in no list and hold no block.
        unsafe { os::unmap(span.start, span.len) }
    }
}

/// Grows a span that the caller owns to `len`.
fn remap(span: Span, len: usize, may_move: bool) -> Option<Span> {
    // SAFETY: the span is the caller's, who uses only the result after success.
    let start = unsafe { os::remap(span.start, span.len, len, may_move) }?;
    let lineage = if start == span.start { span.lineage } else { RESERVOIR.lock().new_lineage() };
    Some(Span { start, len, lineage, aged: false, ..span })
}

/// Whether the system would map `len` bytes more. A system without cheap mappings is not asked.
pub(crate) fn can_map(len: usize) -> bool {
    let Some(len) = span_len(0, len) else { return false };
    // SAFETY: the mapping was just made, and nobody has seen it.
    let give_back = |start| unsafe { os::unmap(start, len) };
    !os::MAPPINGS_SPLIT || os::map(len, os::page_size(), os::Purpose::Block).map(give_back).is_some()
}

fn span_len(offset: usize, size: usize) -> Option<usize> {
    offset.checked_add(size)?.checked_next_multiple_of(os::page_size())
}

impl Span {
    fn map(len: usize, align: usize, filled: bool) -> Option<Self> {
        let start = os::map(len, align.max(os::HUGE_PAGE), os::Purpose::Block)?;
        let mut reservoir = RESERVOIR.lock();
        reservoir.lock_new(start, len);
        let mut span = Self { start, len, lineage: reservoir.new_lineage(), aged: false, filled, in_series: false };
        drop(reservoir);
        span.set_filled(filled);
        Some(span)
    }

    /// Makes a spare that the caller has taken ready for a block of `len`, or unmaps it. Returns it with the length of
    /// the part that may hold old data, which it tries to make 0 if it should `clear` it.
    fn prepare(mut self, len: usize, filled: bool, clear: bool) -> Option<(Self, usize)> {
        // A spare may be made of parts that had different advice.
        if !(filled && self.filled) {
            self.set_filled(filled);
        }
        // SAFETY: the spare is the caller's, and holds no block.
        let written = if clear && unsafe { os::discard(self.start, self.len) } { 0 } else { self.len };
        let span = if self.len == len { Some(self) } else { remap(self, len, true) };
        unmap(Some(self).filter(|_| span.is_none()));
        Some((span?, written))
    }
}

impl Huge {
    /// Makes a block of `size` bytes.
    pub(crate) fn claim(layout: Layout, zeroed: bool, owner: Tag, source: Search) -> Option<Claimed<Self>> {
        let (size, align, offset) = (layout.size(), layout.align(), layout.align().max(HEADER));
        let (len, bytes) = (span_len(offset, size)?, size.next_multiple_of(SLICE));
        let reuses = align <= os::page_size() && !(zeroed && size > REUSED_ZEROED_MAX);
        let mut reservoir = RESERVOIR.lock();
        // The smallest spare that fits, else the largest.
        let rank = |span: &Span| (span.len < len, span.len.abs_diff(len));
        let best = reservoir.huge.spares().iter().enumerate().min_by_key(|(_, span)| rank(span));
        let best = best.filter(|(_, span)| reuses && (span.len >= len || source == Search::Any));
        let spare = best.map(|(index, _)| index).map(|index| reservoir.take_front(index, len));
        if spare.is_none() && source == Search::Dirty {
            return None;
        }
        let is_proven = spare.is_some_and(|spare| spare.filled && spare.len >= len / 2);
        let overwrites = zeroed && is_proven && reservoir.huge.overwritten < OVERWRITES_MAX;
        if zeroed && is_proven {
            reservoir.huge.overwritten = if overwrites { reservoir.huge.overwritten + 1 } else { 0 };
        }
        let half = reservoir.huge.half_of(len);
        let in_series = half.is_some() || len / 2 <= EXTENT_MAX;
        let filled = match zeroed {
            true => overwrites,
            false => is_proven || half.is_some_and(|half| half.in_series && half.is_being_filled()),
        };
        drop(reservoir);

        let reused = spare.and_then(|spare| spare.prepare(len, filled, zeroed && !overwrites));
        let (span, written) = reused.or_else(|| Some((Span::map(len, align, filled)?, 0)))?;
        span.watch();
        let memory = RESERVOIR.lock().enlist(Span { in_series, ..span }, offset, owner, bytes);
        Some(Claimed { memory, zero_from: written.saturating_sub(offset), is_cold: false })
    }

    /// # Safety
    /// The caller must own the block, and nothing may use it afterwards.
    pub(crate) unsafe fn free(self) {
        let mut reservoir = RESERVOIR.lock();
        let span = reservoir.delist(self).span;
        let unkept = reservoir.keep_spare(span);
        drop(reservoir);
        unmap(unkept);
    }

    /// Changes the block's size and owner without copying. After `None` it is as it was.
    ///
    /// # Safety
    /// The caller must own the block, give up what lies past `size`, and use only the result.
    pub(crate) unsafe fn resize(self, size: usize, align: usize, owner: Tag) -> Option<Self> {
        let offset = align.max(HEADER);
        let len = span_len(offset, size).filter(|_| os::MAPPINGS_SPLIT)?;
        let mut reservoir = RESERVOIR.lock();
        let HugeHeader { mut span, owner: old_owner, bytes: old_bytes, .. } = reservoir.delist(self);
        let (old, old_len, mut advised) = (span, span.len, span.filled);
        if let Some(index) = reservoir.huge.spares().iter().position(|next| span.len < len && span.joins(next)) {
            let next = reservoir.take_front(index, len - span.len);
            (span.len, advised) = (span.len + next.len, advised && next.filled);
        }
        if span.len < len || (span.len > old_len && !advised) {
            reservoir.huge.moving += old_bytes;
            reservoir.change_used(old_bytes, 0);
            drop(reservoir);
            if !advised {
                span.set_filled(old.is_being_filled());
                span.watch();
            }
            if span.len < len {
                span = remap(span, len, align <= os::page_size()).unwrap_or(span);
            }
            reservoir = RESERVOIR.lock();
            reservoir.huge.moving -= old_bytes;
            reservoir.change_used(0, old_bytes);
        }
        let fits = span.len >= len;
        let (len, owner, bytes) =
            if fits { (len, owner, size.next_multiple_of(SLICE)) } else { (old_len, old_owner, old_bytes) };
        let rest = span.split_off(len);
        let unkept = reservoir.keep_spare(Span { aged: false, ..rest });
        let huge = reservoir.enlist(Span { in_series: false, ..span }, offset, owner, bytes);
        drop(reservoir);
        unmap(unkept);
        fits.then_some(huge)
    }
}
