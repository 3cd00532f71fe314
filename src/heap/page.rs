//! A page: an extent that is cut into blocks of one class.

use std::ptr::NonNull;

use super::chain::{Block, Chain, Run};
use super::class::Class;
use crate::reservoir::Extent;

/// The page's part of its descriptor.
#[repr(C)]
struct Record {
    state: State,
    // These two never change, so whoever has a block of the page may read them.
    class: u8,
    shard: u8,
}

/// Guarded by the lock of the page's shard.
///
/// ```text
/// carved = used + free.len ≤ the class's blocks      used = live + in bins + in batches
/// ```
#[repr(C, packed(2))]
#[derive(Clone, Copy)]
pub(super) struct State {
    free: *mut Block,
    /// The end of `free`, if that is not empty.
    last_free: *mut Block,
    next: Option<Page>,
    previous: Option<Page>,
    pub(super) used: u16,
    pub(super) carved: u16,
    /// Which of its class's lists the page is in.
    pub(super) list: Option<Fullness>,
}

/// Pages that are more than half full are reused first, so that the others can drain.
#[derive(Clone, Copy, PartialEq, Eq)]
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
    /// # Safety
    /// The caller must own the extent, whose length must be that of the class's pages.
    pub(super) unsafe fn new(extent: Extent, class: Class, shard: usize) -> Self {
        let null = std::ptr::null_mut();
        let state = State { free: null, last_free: null, next: None, previous: None, used: 0, carved: 0, list: None };
        // SAFETY: the caller's promise.
        unsafe { extent.state::<Record>().write(Record { state, class: class.number() as u8, shard: shard as u8 }) };
        Self(extent)
    }

    /// # Safety
    /// `extent` must be a page in use.
    #[inline]
    pub(super) unsafe fn from_extent(extent: Extent) -> Self {
        Self(extent)
    }

    /// # Safety
    /// The caller must have `block`, live or in a chain.
    #[inline]
    pub(super) unsafe fn of(block: *mut Block) -> Self {
        // SAFETY: such a block keeps its page in use.
        Self(unsafe { Extent::of(block.cast()) })
    }

    #[inline]
    pub(super) fn extent(self) -> Extent {
        self.0
    }

    pub(super) fn class(self) -> Class {
        // SAFETY: the page is valid, and this field never changes.
        Class::numbered(unsafe { (*self.0.state::<Record>()).class })
    }

    #[inline]
    pub(super) fn shard(self) -> usize {
        // SAFETY: as in `class`.
        usize::from(unsafe { (*self.0.state::<Record>()).shard })
    }

    /// # Safety
    /// The caller must hold the shard's lock, or have the page to itself, and make no second
    /// reference while the result lives.
    #[inline]
    pub(super) unsafe fn state<'a>(self) -> &'a mut State {
        // SAFETY: the caller's promise.
        unsafe { &mut (*self.0.state::<Record>()).state }
    }

    /// A copy of the state, for a caller that holds every shard's lock.
    ///
    /// # Safety
    /// Nobody may be writing to the state.
    pub(super) unsafe fn snapshot(self) -> State {
        // SAFETY: the caller's promise. A page that is not set up yet has zeros, which are valid.
        unsafe { (*self.0.state::<Record>()).state }
    }

    /// The address of the block with this number, which must be in the page.
    pub(super) fn block(self, number: usize, class: Class) -> NonNull<u8> {
        self.0.start().map_addr(|start| start.saturating_add(number * class.size()))
    }
}

impl State {
    fn free_len(&self) -> usize {
        usize::from(self.carved - self.used)
    }

    /// Takes back blocks of this page.
    #[inline]
    pub(super) fn put(&mut self, run: Run) {
        if self.free.is_null() {
            self.last_free = run.last();
        }
        // SAFETY: the page owns its list, and the equation gives its length.
        let mut free = unsafe { Chain::from_raw(self.free, self.free_len()) };
        free.prepend(run);
        (self.free, self.used) = (free.head(), self.carved - free.len() as u16);
    }

    /// Hands out all of the freed blocks.
    #[inline]
    pub(super) fn take(&mut self) -> Option<Run> {
        let (first, len) = (NonNull::new(self.free)?.as_ptr(), self.free_len());
        (self.free, self.used) = (std::ptr::null_mut(), self.carved);
        // SAFETY: the page owned the list, and has just let go of it.
        Some(unsafe { Run::from_raw(first, self.last_free, len) })
    }

    /// Checks the list of freed blocks against the counts.
    pub(super) fn check(&self, page: Page) -> Result<(), &'static str> {
        let (class, start) = (page.class(), page.extent().start().addr().get());
        if self.used > self.carved || self.carved > class.shape().blocks || { self.list }.is_some()
            == self.free.is_null()
        {
            return Err("a page's counts disagree");
        }
        let mut block = self.free;
        for _ in 0..self.free_len() {
            let offset = block.addr().wrapping_sub(start);
            if !offset.is_multiple_of(class.size()) || offset / class.size() >= usize::from(self.carved) {
                return Err("a page's list of free blocks leads out of the page");
            }
            // SAFETY: it is a free block of this page.
            block = unsafe { (*block).next };
        }
        block.is_null().then_some(()).ok_or("a page has more free blocks than it counts")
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
            next = unsafe { (*page.0.state::<Record>()).state.next };
            take(page);
        }
    }

    /// # Safety
    /// The page must be in this list.
    #[inline]
    pub(super) unsafe fn remove(&mut self, page: Page) {
        // SAFETY: its neighbours are in the list too, and each reference ends before the next.
        unsafe {
            let State { previous, next, .. } = *page.state();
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
