//! A page: an extent that is cut into blocks of one class, with a bit for each block that is free.
//!
//! The bits stand in the extent's second descriptor, or at the end of the page if they need more room.

use super::bin::BinSlot;
use super::class::Class;
use crate::budget::Tag;
use crate::reservoir::Extent;

/// The page's part of its descriptor.
#[repr(C)]
struct PageRecord {
    state: PageState,
    // These never change, so whoever has a block of the page may read them.
    start: usize,
    class: u8,
    shard: u8,
}

/// Guarded by the lock of the page's shard, as are the bits.
///
/// ```text
/// used + the bits that are set = the class's blocks      used = live + in bins
/// ```
#[derive(Clone, Copy)]
pub(super) struct PageState {
    bits: *mut u64,
    next: Option<Page>,
    previous: Option<Page>,
    /// With 16 bits it would be loaded as 32 all the same, which stalls the processor after a store.
    pub(super) used: u32,
    /// Once `used` has fallen to this, the page belongs in another list.
    pub(super) threshold: u16,
    /// No word before this one has a bit set.
    cursor: u8,
    /// Which of its class's lists the page is in.
    pub(super) list: Option<Fullness>,
}

/// Pages that are more than half full are reused first, so that the others can drain.
#[derive(Clone, Copy, PartialEq, Eq)]
#[repr(u8)]
pub(super) enum Fullness {
    Fuller,
    Emptier,
}

/// A page in use. A value is valid until the page is released, and the methods trust that.
#[derive(Clone, Copy, PartialEq, Eq)]
#[repr(transparent)]
pub(super) struct Page(Extent);

// SAFETY: it is an address, and its state is reached only under a lock.
unsafe impl Send for Page {}

impl Page {
    /// A page with every block free. It is private to `owner`, or plain if that is `NONE`.
    ///
    /// # Safety
    /// The caller must own the extent, whose length must be that of the class's pages.
    pub(super) unsafe fn new(extent: Extent, class: Class, shard: usize, owner: Tag) -> Self {
        let (blocks, in_page) = (usize::from(class.shape().blocks), class.bits_in_page());
        // SAFETY: the caller's promise, and the shape leaves room for the bits in one of the places.
        unsafe {
            let bits: *mut u64 = match in_page {
                0 => extent.annex(),
                _ => extent.start().add(extent.bytes() - in_page).as_ptr().cast(),
            };
            extent.label(owner.to_bits());
            bits.write_bytes(0xff, blocks / 64);
            if blocks % 64 != 0 {
                bits.add(blocks / 64).write((1 << (blocks % 64)) - 1);
            }
            let state = PageState { bits, next: None, previous: None, used: 0, threshold: 0, cursor: 0, list: None };
            let start = extent.start().addr().get();
            extent.state::<PageRecord>().write(PageRecord {
                state,
                start,
                class: class.number() as u8,
                shard: shard as u8,
            });
        }
        Self(extent)
    }

    /// # Safety
    /// `extent` must be a page in use.
    #[inline]
    pub(super) unsafe fn from_extent(extent: Extent) -> Self {
        Self(extent)
    }

    /// # Safety
    /// The caller must have `block`, live or in a bin.
    #[inline]
    pub(super) unsafe fn of(block: *mut u8) -> Self {
        // SAFETY: such a block keeps its page in use.
        Self(unsafe { Extent::of_small(block) })
    }

    #[inline]
    pub(super) fn extent(self) -> Extent {
        self.0
    }

    pub(super) fn class(self) -> Class {
        // SAFETY: the page is valid, and this field never changes.
        Class::numbered(unsafe { (*self.0.state::<PageRecord>()).class })
    }

    #[inline]
    pub(super) fn shard(self) -> usize {
        // SAFETY: as in `class`.
        usize::from(unsafe { (*self.0.state::<PageRecord>()).shard })
    }

    /// # Safety
    /// The caller must hold the shard's lock, or have the page to itself, and make no second
    /// reference while the result lives.
    #[inline]
    pub(super) unsafe fn state<'a>(self) -> &'a mut PageState {
        // SAFETY: the caller's promise.
        unsafe { &mut (*self.0.state::<PageRecord>()).state }
    }

    /// The blocks in use, for a caller that holds every shard's lock.
    ///
    /// # Safety
    /// Nobody may be writing to the count.
    pub(super) unsafe fn used(self) -> usize {
        // SAFETY: the caller's promise. A page that is not set up yet has zeros, which are valid.
        unsafe { (*self.0.state::<PageRecord>()).state.used as usize }
    }

    /// Takes back blocks, and says whether the page now belongs in another list.
    ///
    /// # Safety
    /// As for [`Page::state`]. The caller gives up the blocks, which must lie in this page. `class` must be the page's.
    #[inline(always)]
    pub(super) unsafe fn put<const COUNT: usize>(self, class: Class, blocks: [BinSlot; COUNT]) -> bool {
        // SAFETY: the caller's promise, and each block of the page has a bit.
        unsafe {
            let (start, state) = ((*self.0.state::<PageRecord>()).start, self.state());
            let (bits, used, threshold) = (state.bits, state.used - COUNT as u32, state.threshold);
            for number in blocks.map(|block| class.divide(block.addr() - start)) {
                *bits.add(number / 64) |= 1 << (number % 64);
            }
            (state.used, state.cursor) = (used, 0);
            used <= threshold.into()
        }
    }

    /// Writes free blocks to the end of `slots`, the lowest last, and says how many.
    ///
    /// # Safety
    /// As for [`Page::state`], and `class` must be the page's.
    #[inline(always)]
    pub(super) unsafe fn take(self, class: Class, slots: &mut [BinSlot]) -> usize {
        // SAFETY: the caller's promise.
        let state = unsafe { self.state() };
        let (size, count) = (class.size(), slots.len().min(usize::from(class.shape().blocks) - state.used as usize));
        let first = slots.len() - count;
        let (mut slots, mut word) = (&mut slots[first..], usize::from(state.cursor));
        loop {
            // SAFETY: as many bits are set from the cursor on as there are slots left, or more.
            let place = unsafe { &mut *state.bits.add(word) };
            let (mut bits, block) = (*place, self.0.start().as_ptr().wrapping_add(word * 64 * size));
            if bits == u64::MAX && slots.len() >= 64 {
                let whole;
                (slots, whole) = slots.split_at_mut(slots.len() - 64);
                whole.iter_mut().enumerate().for_each(|(at, slot)| *slot = block.wrapping_add((63 - at) * size));
                bits = 0;
            }
            while bits != 0 {
                let [rest @ .., slot] = slots else { break };
                (*slot, slots) = (block.wrapping_add(bits.trailing_zeros() as usize * size), rest);
                bits &= bits - 1;
            }
            *place = bits;
            if slots.is_empty() {
                break;
            }
            word += 1;
        }
        (state.used, state.cursor) = (state.used + count as u32, word as u8);
        count
    }

    /// Checks the bits against the counts.
    ///
    /// # Safety
    /// The page must be set up, and nobody may be writing to its state.
    pub(super) unsafe fn check(self) -> Result<(), &'static str> {
        let blocks = usize::from(self.class().shape().blocks);
        // SAFETY: the caller's promise.
        let (state, bits) = unsafe {
            let state = (*self.0.state::<PageRecord>()).state;
            (state, std::slice::from_raw_parts(state.bits, blocks.div_ceil(64)))
        };
        let free: usize = bits.iter().skip(state.cursor.into()).map(|word| word.count_ones() as usize).sum();
        let agree = free + state.used as usize == blocks && state.list.is_some() == (free != 0);
        agree.then_some(()).ok_or("a page's free blocks do not match its count")
    }
}

/// A doubly linked list of pages of one shard. Whoever has it `&mut` has that shard's lock, or has
/// the pages to itself.
pub(super) struct PageList(Option<Page>);

impl PageList {
    pub(super) const EMPTY: Self = Self(None);

    #[inline]
    pub(super) fn first(&self) -> Option<Page> {
        self.0
    }

    /// # Safety
    /// The page must be in no list, and be guarded as this list's pages are.
    #[inline]
    pub(super) unsafe fn push(&mut self, page: Page) {
        let next = self.0.replace(page);
        // SAFETY: the caller's promise, and each reference ends before the next is made.
        unsafe {
            let state = page.state();
            (state.previous, state.next) = (None, next);
            if let Some(next) = next {
                next.state().previous = Some(page);
            }
        }
    }

    /// Hands each page to `take`. It writes to none of them.
    pub(super) fn consume(self, mut take: impl FnMut(Page)) {
        let mut next = self.0;
        while let Some(page) = next {
            // SAFETY: the list's pages are valid until they are handed on.
            next = unsafe { (*page.0.state::<PageRecord>()).state.next };
            take(page);
        }
    }

    /// # Safety
    /// The page must be in this list.
    #[inline]
    pub(super) unsafe fn remove(&mut self, page: Page) {
        // SAFETY: its neighbours are in the list too, and each reference ends before the next.
        unsafe {
            let PageState { previous, next, .. } = *page.state();
            match previous {
                Some(previous) => previous.state().next = next,
                None => self.0 = next,
            }
            if let Some(next) = next {
                next.state().previous = previous;
            }
        }
    }
}
