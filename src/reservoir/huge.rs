//! Huge blocks: each has a mapping of its own, and grows by remapping.
//!
//! A freed mapping is kept as a *spare* for a moment. A smaller block takes its front and grows
//! into the rest, so a vector that is built again and again faults its pages in once.

use std::ptr::NonNull;

use super::region::SLICE;
use super::state::{Claim, RESERVOIR, Reservoir, Source};
use crate::budget::Tag;
use crate::os;

const SPARES: usize = 32;
/// Above this, a zeroed block is taken to be sparse: it gets new memory, and small pages.
const DENSE_ZEROED_MAX: usize = 32 << 20;

/// Mapped memory.
#[derive(Clone, Copy)]
pub(super) struct Span {
    pub(super) start: NonNull<u8>,
    pub(super) len: usize,
    /// The same for parts of one mapping, which can be joined and remapped as one.
    lineage: usize,
    aged: bool,
}

impl Span {
    fn joins(&self, next: &Self) -> bool {
        self.lineage == next.lineage && self.start.addr().get() + self.len == next.start.addr().get()
    }

    /// Keeps the first `len` bytes, and returns the rest.
    fn split_off(&mut self, len: usize) -> Self {
        let rest = self.len - len;
        self.len = len;
        // SAFETY: the subtraction shows that the offset lies in the span.
        Self { start: unsafe { self.start.add(len) }, len: rest, ..*self }
    }
}

/// Stands just before the block. The reservoir's lock guards the links; the rest is the owner's.
struct Header {
    span: Span,
    owner: Tag,
    /// What the block counts for: its size, rounded up to slices.
    bytes: usize,
    next: Option<Huge>,
    previous: Option<Huge>,
}

const HEADER: usize = 64;
static_assertions::const_assert!(size_of::<Header>() <= HEADER);

/// A huge block in use. A value is valid until the block is freed or resized.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) struct Huge(NonNull<Header>);

/// The huge blocks in use, and the spares.
pub(super) struct HugeBlocks {
    first: Option<Huge>,
    lineages: usize,
    count: usize,
    spares: [std::mem::MaybeUninit<Span>; SPARES],
    /// The bytes of the blocks that are out of the list while they are remapped.
    moving: usize,
}

// SAFETY: it holds addresses of mappings, which any thread may use.
unsafe impl Send for HugeBlocks {}

impl HugeBlocks {
    pub(super) const fn new() -> Self {
        Self { first: None, lineages: 0, count: 0, spares: [std::mem::MaybeUninit::zeroed(); SPARES], moving: 0 }
    }

    fn spares(&self) -> &[Span] {
        // SAFETY: the first `count` are initialised.
        unsafe { self.spares[..self.count].assume_init_ref() }
    }

    pub(super) fn spare_bytes(&self) -> usize {
        self.spares().iter().map(|span| span.len).sum()
    }

    fn blocks(&self) -> impl Iterator<Item = Huge> {
        // SAFETY: a block in the list is mapped, and the lock is held.
        std::iter::successors(self.first, |huge| unsafe { (*huge.0.as_ptr()).next })
    }

    /// The start and length of each block's mapping, and of each spare.
    pub(super) fn spans(&self) -> impl Iterator<Item = (NonNull<u8>, usize)> {
        // SAFETY: as in `blocks`, and a span changes only while its block is out of the list.
        let used = self.blocks().map(|huge| unsafe { (*huge.0.as_ptr()).span });
        used.chain(self.spares().iter().copied()).map(|span| (span.start, span.len))
    }

    pub(super) fn age(&mut self) {
        // SAFETY: the first `count` are initialised.
        unsafe { self.spares[..self.count].assume_init_mut() }.iter_mut().for_each(|span| span.aged = true);
    }

    /// Visits the blocks in use, and returns their bytes.
    pub(super) fn survey(&self, mut visit: impl FnMut(Huge)) -> usize {
        self.moving + self.blocks().inspect(|&huge| visit(huge)).map(Huge::bytes).sum::<usize>()
    }
}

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
            span = Span { start: span.start.min(other.start), len: span.len + other.len, ..span };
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
            huge.0.write(Header { span: Span { aged: false, ..span }, owner, bytes, next, previous: None });
            if let Some(next) = next {
                (*next.0.as_ptr()).previous = Some(huge);
            }
            self.change_used(bytes, 0);
            huge
        }
    }

    fn delist(&mut self, huge: Huge) -> Header {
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
    Some(Span { start, len, lineage, aged: false })
}

fn span_len(offset: usize, size: usize) -> Option<usize> {
    offset.checked_add(size)?.checked_next_multiple_of(os::page_size())
}

impl Huge {
    /// Makes a block of `size` bytes.
    pub(crate) fn claim(size: usize, align: usize, zeroed: bool, owner: Tag, source: Source) -> Option<Claim<Self>> {
        let offset = align.max(HEADER);
        let (len, bytes) = (span_len(offset, size)?, size.next_multiple_of(SLICE));
        let sparse = zeroed && size > DENSE_ZEROED_MAX;
        if align <= os::page_size() && !sparse {
            let mut reservoir = RESERVOIR.lock();
            // The smallest spare that fits, else the largest.
            let rank = |span: &Span| (span.len < len, span.len.abs_diff(len));
            let best = reservoir.huge.spares().iter().enumerate().min_by_key(|(_, span)| rank(span));
            if let Some((index, _)) = best.filter(|(_, span)| span.len >= len || source == Source::Any) {
                let spare = reservoir.take_front(index, len);
                drop(reservoir);
                match if spare.len == len { Some(spare) } else { remap(spare, len, true) } {
                    Some(span) => {
                        let memory = RESERVOIR.lock().enlist(span, offset, owner, bytes);
                        return Some(Claim { memory, zero_from: spare.len.saturating_sub(offset) });
                    }
                    None => unmap(Some(spare)),
                }
            }
        }
        if source == Source::Dirty {
            return None;
        }
        let start = os::map(len, align.max(os::HUGE_PAGE), os::Purpose::Block)?;
        let mut reservoir = RESERVOIR.lock();
        reservoir.lock_new(start, len);
        let span = Span { start, len, lineage: reservoir.new_lineage(), aged: false };
        let memory = reservoir.enlist(span, offset, owner, bytes);
        drop(reservoir);
        // The header is written by now, which leaves the first 2 MiB on small pages: a block that is
        // barely used stays cheap.
        os::advise_huge_pages(start, len, !sparse);
        Some(Claim { memory, zero_from: 0 })
    }

    /// # Safety
    /// `block` must be the start of a huge block in use.
    pub(crate) unsafe fn of(block: NonNull<u8>) -> Self {
        // SAFETY: the header stands just before it.
        Self(unsafe { block.sub(HEADER).cast() })
    }

    pub(crate) fn start(self) -> NonNull<u8> {
        // SAFETY: the block follows its header.
        unsafe { self.0.cast::<u8>().add(HEADER) }
    }

    /// What the block counts for.
    pub(crate) fn bytes(self) -> usize {
        // SAFETY: the header is valid, and this field changes only with the value.
        unsafe { (*self.0.as_ptr()).bytes }
    }

    pub(crate) fn owner(self) -> Tag {
        // SAFETY: as in `bytes`.
        unsafe { (*self.0.as_ptr()).owner }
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
        let Header { mut span, owner: old_owner, bytes: old_bytes, .. } = reservoir.delist(self);
        let old_len = span.len;
        if let Some(index) = reservoir.huge.spares().iter().position(|next| span.len < len && span.joins(next)) {
            span.len += reservoir.take_front(index, len - span.len).len;
        }
        if span.len < len {
            reservoir.huge.moving += old_bytes;
            reservoir.change_used(old_bytes, 0);
            drop(reservoir);
            span = remap(span, len, align <= os::page_size()).unwrap_or(span);
            reservoir = RESERVOIR.lock();
            reservoir.huge.moving -= old_bytes;
            reservoir.change_used(0, old_bytes);
        }
        let fits = span.len >= len;
        let (len, owner, bytes) =
            if fits { (len, owner, size.next_multiple_of(SLICE)) } else { (old_len, old_owner, old_bytes) };
        let rest = span.split_off(len);
        let unkept = reservoir.keep_spare(Span { aged: false, ..rest });
        let huge = reservoir.enlist(span, offset, owner, bytes);
        drop(reservoir);
        unmap(unkept);
        fits.then_some(huge)
    }
}
