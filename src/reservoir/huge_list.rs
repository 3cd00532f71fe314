//! The records of huge blocks: the header of each, the list of those in use, and the spare mappings.

use std::ptr::NonNull;

use crate::budget::Tag;

const SPARES: usize = 32;

/// Mapped memory.
#[derive(Clone, Copy)]
pub(super) struct Span {
    pub(super) start: NonNull<u8>,
    pub(super) len: usize,
    /// The same for parts of one mapping, which can be joined and remapped as one.
    pub(super) lineage: usize,
    pub(super) aged: bool,
    /// Whether the program is known to fill it. It then has huge pages, if those are allowed.
    pub(super) filled: bool,
    /// Whether its block may be one of a series in which each is twice as long as the last.
    pub(super) in_series: bool,
}

impl Span {
    pub(super) fn joins(&self, next: &Self) -> bool {
        self.lineage == next.lineage && self.start.addr().get() + self.len == next.start.addr().get()
    }

    /// Keeps the first `len` bytes, and returns the rest.
    pub(super) fn split_off(&mut self, len: usize) -> Self {
        let rest = self.len - len;
        self.len = len;
        // SAFETY: the subtraction shows that the offset lies in the span.
        Self { start: unsafe { self.start.add(len) }, len: rest, ..*self }
    }
}

/// Stands just before the block. The reservoir's lock guards the links and the span; the rest is the owner's.
pub(super) struct HugeHeader {
    pub(super) span: Span,
    pub(super) owner: Tag,
    /// What the block counts for: its size, rounded up to slices.
    pub(super) bytes: usize,
    pub(super) next: Option<Huge>,
    pub(super) previous: Option<Huge>,
}

pub(super) const HEADER: usize = 64;

static_assertions::const_assert!(size_of::<HugeHeader>() <= HEADER);

/// A huge block in use. A value is valid until the block is freed or resized.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) struct Huge(pub(super) NonNull<HugeHeader>);

/// The huge blocks in use, and the spares.
pub(super) struct HugeBlocks {
    pub(super) first: Option<Huge>,
    pub(super) lineages: usize,
    pub(super) count: usize,
    pub(super) spares: [std::mem::MaybeUninit<Span>; SPARES],
    /// The bytes of the blocks that are out of the list while they are remapped.
    pub(super) moving: usize,
    /// How many spares were cleared by writing zeros since one was last cleared by discarding it.
    pub(super) overwritten: usize,
}

// SAFETY: it holds addresses of mappings, which any thread may use.
unsafe impl Send for HugeBlocks {}

impl HugeBlocks {
    pub(super) const fn new() -> Self {
        Self {
            first: None,
            lineages: 0,
            count: 0,
            spares: [std::mem::MaybeUninit::zeroed(); SPARES],
            moving: 0,
            overwritten: 0,
        }
    }

    pub(super) fn spares(&self) -> &[Span] {
        // SAFETY: the first `count` are initialised.
        unsafe { self.spares[..self.count].assume_init_ref() }
    }

    pub(super) fn spare_bytes(&self) -> usize {
        self.spares().iter().map(|span| span.len).sum()
    }

    pub(super) fn blocks(&self) -> impl Iterator<Item = Huge> {
        // SAFETY: a block in the list is mapped, and the lock is held.
        std::iter::successors(self.first, |huge| unsafe { (*huge.0.as_ptr()).next })
    }

    /// The mapping of a block in this list.
    pub(super) fn span_of(&self, huge: Huge) -> Span {
        // SAFETY: as in `blocks`.
        unsafe { (*huge.0.as_ptr()).span }
    }

    /// The start and length of each block's mapping, and of each spare.
    pub(super) fn spans(&self) -> impl Iterator<Item = (NonNull<u8>, usize)> {
        let used = self.blocks().map(|huge| self.span_of(huge));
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

impl Huge {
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
}
