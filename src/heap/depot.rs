//! What stands between the threads' bins and the reservoir: the pages that have free blocks.
//!
//! The depot is split into shards, each under a lock. A thread takes from its own shard, and blocks
//! go back to the shard of their page, so a consumer's frees find their way to the producer.

use std::cell::Cell;

use super::bin::BinSlot;
use super::class::{BINS, Class};
use super::label;
use super::page::{Fullness, Page, PageList};
use super::spares::{SPARE_MAX, SpareExtents};
use crate::budget::{self, Mode, Tag};
use crate::reservoir::{self, Extent, Mark, SLICE};
use crate::sync::atomic::AtomicU32;
use crate::sync::atomic::Ordering::Relaxed;
use crate::sync::{RawGuard, RawLock, array_of, global};

pub(super) const SHARDS: usize = if cfg!(granule_loom) { 2 } else { 32 };
/// A refill visits at most this many pages, which bounds the time under the lock.
const PAGES_PER_TAKE: usize = 32;
/// Blocks go back in groups of this many. If a group lies in one slice, as it mostly does when a structure is dropped in
/// the order in which it was built, its page is looked up once.
const GROUP: usize = 8;

/// How many partly free pages of a class a shard has to offer to the others.
#[derive(Clone, Copy)]
pub(super) enum Surplus {
    /// Worth taking if the heap would otherwise grow.
    Some,
    /// Worth taking before an empty page, which any class can use.
    Plenty,
}

impl Surplus {
    fn pages(self) -> u32 {
        [2, 16][self as usize]
    }
}

/// One shard's free blocks of one class.
struct Stock {
    /// The pages that have free blocks, by [`Fullness`], and their count.
    lists: [PageList; 2],
    listed: u32,
    /// Whether the shard's bits in [`OFFERS`] are set.
    offered: [bool; 2],
}

#[repr(align(64))]
pub(super) struct DepotShard {
    stocks: [Stock; BINS],
    spares: SpareExtents,
}

impl DepotShard {
    const EMPTY: Self = Self {
        stocks: [const { Stock { lists: [PageList::EMPTY; 2], listed: 0, offered: [false; 2] } }; _],
        spares: SpareExtents::NONE,
    };
}

global! {
    static DEPOT: [RawLock<DepotShard>; SHARDS] = array_of!(RawLock::new(DepotShard::EMPTY));
    /// For each class and each [`Surplus`], the shards that may have it.
    static OFFERS: [[AtomicU32; 2]; BINS] = array_of!([AtomicU32::new(0), AtomicU32::new(0)]);
}

/// Locks the first `count` shards, which stops all changes to their pages.
pub(super) fn lock_all(count: usize) -> [Option<RawGuard<'static, DepotShard>>; SHARDS] {
    std::array::from_fn(|shard| (shard < count).then(|| DEPOT[shard].lock()))
}

/// # Safety
/// As for `RawLock::hold_for_fork`.
pub(super) unsafe fn hold_for_fork(count: usize, held: bool) {
    // SAFETY: the caller's promise.
    DEPOT[..count].iter().for_each(|shard| unsafe { shard.hold_for_fork(held) });
}

/// Who asks for blocks.
#[derive(Clone, Copy)]
pub(super) struct Taker {
    pub(super) shard: usize,
    /// The thread's account, which is charged for the plain pages that it takes blocks from.
    pub(super) thread: Tag,
    /// The owner that a new page is private to; `NONE` for a plain class.
    pub(super) owner: Tag,
}

impl Stock {
    /// Moves a page of this stock to another list, or to none.
    #[inline]
    fn relist(&mut self, page: Page, to: Option<Fullness>) {
        // SAFETY: the stock is borrowed, so its shard's lock is held. `list` says where the page is.
        unsafe {
            let from = page.state().list;
            if from != to {
                page.state().list = to;
                if let Some(from) = from {
                    self.lists[from as usize].remove(page);
                    self.listed -= 1;
                }
                if let Some(to) = to {
                    self.lists[to as usize].push(page);
                    self.listed += 1;
                }
            }
        }
    }

    /// Charges a plain page of this stock to the thread that is about to use it.
    #[inline]
    fn adopt(&mut self, page: Page, class: Class, thread: Tag) {
        let owner = page.extent().owner();
        if owner != thread && !class.is_owned() {
            let bytes = class.page_bytes();
            if owner != Tag::NONE {
                budget::give(owner, bytes);
            }
            let _never_refused = budget::draw(thread, bytes, 0, Mode::Soft);
            page.extent().set_owner(thread);
        }
    }

    /// Puts a page of this stock into the list that its count calls for.
    #[inline(always)]
    fn file(&mut self, page: Page, class: Class) -> u16 {
        // SAFETY: the stock is borrowed, so its shard's lock is held.
        let (state, blocks) = (unsafe { page.state() }, class.shape().blocks);
        let (used, half) = (state.used as u16, blocks / 2);
        let list =
            (used != 0 && used != blocks).then_some(if used > half { Fullness::Fuller } else { Fullness::Emptier });
        state.threshold = match list {
            None => blocks,
            Some(Fullness::Fuller) => half,
            Some(Fullness::Emptier) => 0,
        };
        self.relist(page, list);
        used
    }

    /// Takes back those of the blocks whose pages are in `shard`, and adds the pages that become empty to a list. Moves
    /// the other blocks to the front, and says how many they are.
    ///
    /// # Safety
    /// This must be the stock of that shard and class. The caller must have the blocks, and give up those of the shard.
    #[inline(never)]
    unsafe fn put(&mut self, class: Class, shard: usize, blocks: &mut [BinSlot], empty: &mut PageList) -> usize {
        let (slots, mut others) = (Cell::from_mut(blocks).as_slice_of_cells(), 0);
        for group in slots.chunks(GROUP) {
            let first = group[0].get();
            let is_near = |block: &Cell<BinSlot>| block.get().addr() ^ first.addr() < SLICE;
            // SAFETY: the caller's promise, and blocks of one slice are of one page.
            unsafe {
                if let Ok(group) = <&[_; GROUP]>::try_from(group)
                    && group.iter().rev().all(is_near)
                    && self.put_in_page(class, shard, group.each_ref().map(Cell::get), empty)
                {
                    continue;
                }
                for block in group.iter().map(Cell::get) {
                    if !self.put_in_page(class, shard, [block], empty) {
                        slots[others].set(block);
                        others += 1;
                    }
                }
            }
        }
        others
    }

    /// [`Stock::put`] for blocks of one page. False if that is in another shard.
    #[inline(always)]
    unsafe fn put_in_page<const COUNT: usize>(
        &mut self,
        class: Class,
        shard: usize,
        blocks: [BinSlot; COUNT],
        empty: &mut PageList,
    ) -> bool {
        // SAFETY: the caller's promise.
        unsafe {
            let page = Page::of(blocks[0]);
            let is_ours = page.shard() == shard;
            if is_ours && page.put(class, blocks) {
                self.refile(page, class, empty);
            }
            is_ours
        }
    }

    /// # Safety
    /// The page must be of this stock. If it is empty, the list gets it.
    #[cold]
    #[inline(never)]
    unsafe fn refile(&mut self, page: Page, class: Class, empty: &mut PageList) {
        if self.file(page, class) == 0 {
            // SAFETY: an empty page is in no list, and nobody has a block of it.
            unsafe { empty.push(page) };
        }
    }

    /// Fills the start of `slots` from `first` and then from the fullest pages. Says how many it wrote.
    fn gather(&mut self, first: Option<Page>, class: Class, taker: Taker, slots: &mut [BinSlot]) -> Option<usize> {
        let (mut next, mut left) = (first, slots.len());
        for _ in 0..PAGES_PER_TAKE {
            let Some(page) = next.take().or_else(|| self.lists.iter().find_map(PageList::first)) else { break };
            self.adopt(page, class, taker.thread);
            // SAFETY: the stock is borrowed, so its shard's lock is held.
            left -= unsafe { page.take(class, &mut slots[..left]) };
            self.file(page, class);
            if left == 0 {
                return Some(slots.len());
            }
        }
        slots.copy_within(left.., 0);
        Some(slots.len() - left).filter(|&count| count != 0)
    }
}

/// Takes blocks from the taker's own shard, into the start of `slots`, which must not be empty.
pub(super) fn take(class: Class, taker: Taker, slots: &mut [BinSlot]) -> Option<usize> {
    let DepotShard { stocks, spares } = &mut *DEPOT[taker.shard].lock();
    let stock = &mut stocks[class.number()];
    stock.gather(None, class, taker, slots).or_else(|| {
        let extent = spares.take(class.page_bytes(), Mark::PAGE, Tag::NONE)?;
        // SAFETY: the extent was just taken, with the length of the class's pages.
        stock.gather(Some(unsafe { Page::new(extent, class, taker.shard, taker.owner) }), class, taker, slots)
    })
}

/// Takes a spare extent of exactly `bytes` for a large block. The process is charged for it already.
pub(super) fn take_spare(shard: usize, bytes: usize, owner: Tag) -> Option<Extent> {
    (bytes <= SPARE_MAX).then(|| DEPOT[shard].lock().spares.take(bytes, Mark::LARGE, owner))?
}

pub(super) fn has_spare(shard: usize, bytes: usize) -> bool {
    bytes <= SPARE_MAX && DEPOT[shard].lock().spares.has(bytes)
}

/// Returns a shard's spare extents to the reservoir, and says whether it had any.
pub(super) fn release_spares(shard: usize) -> bool {
    let spares = std::mem::replace(&mut DEPOT[shard].lock().spares, SpareExtents::NONE);
    spares.release()
}

/// Frees an extent. The shard `keeper`, if there is one, may keep it as a spare.
///
/// # Safety
/// The caller must give up the extent, which only the process may be charged for.
pub(super) unsafe fn free_extent(extent: Extent, keeper: Option<usize>) {
    let bytes = extent.bytes();
    // SAFETY: the caller's promise.
    unsafe {
        if !keeper.is_some_and(|shard| bytes <= SPARE_MAX && DEPOT[shard].lock().spares.keep(extent)) {
            reservoir::free(extent);
            budget::discharge(bytes);
        }
    }
}

/// Takes blocks from a shard that has more partly free pages than it needs.
pub(super) fn take_surplus(class: Class, taker: Taker, surplus: Surplus, slots: &mut [BinSlot]) -> Option<usize> {
    let offers = &OFFERS[class.number()][surplus as usize];
    let mut shards = offers.load(Relaxed);
    while shards != 0 {
        let shard = shards.trailing_zeros();
        let stock = &mut DEPOT[shard as usize].lock().stocks[class.number()];
        if stock.listed >= surplus.pages() {
            return stock.gather(None, class, taker, slots);
        }
        stock.offered[surplus as usize] = false;
        offers.fetch_and(!(1 << shard), Relaxed);
        shards &= shards - 1;
    }
    None
}

/// Makes a page of a new extent, and takes its first blocks.
///
/// # Safety
/// The caller must give up an extent of the class's length, marked as a page, with no owner.
pub(super) unsafe fn add_page(extent: Extent, class: Class, taker: Taker, slots: &mut [BinSlot]) -> Option<usize> {
    // The bits may be in memory that is not resident yet. That fault is taken before the lock.
    if class.bits_in_page() != 0 {
        // SAFETY: the extent is the caller's.
        unsafe { extent.start().add(extent.bytes() - 1).write_volatile(0) };
    }
    let mut shard = DEPOT[taker.shard].lock();
    // SAFETY: the caller's promise.
    let page = unsafe { Page::new(extent, class, taker.shard, taker.owner) };
    shard.stocks[class.number()].gather(Some(page), class, taker, slots)
}

/// # Safety
/// No block of the page may be in use, and no stock may know the page.
unsafe fn release(page: Page, keeper: Option<usize>) {
    let extent = page.extent();
    let (owner, bytes) = (extent.owner(), extent.bytes());
    if owner != Tag::NONE {
        budget::give(owner, bytes);
    }
    // SAFETY: the page is the caller's alone, and so is its tag table.
    unsafe {
        if let Some(table) = label::table_of(extent, page.class()) {
            put(label::table_class(page.class()), &mut [table], keeper);
        }
        free_extent(extent, keeper);
    }
}

/// Returns blocks to their pages. Pages that become empty go to [`free_extent`].
///
/// # Safety
/// The caller must give up the blocks, which must be of `class`.
pub(super) unsafe fn put(class: Class, mut blocks: &mut [BinSlot], keeper: Option<usize>) {
    let mut empty = PageList::EMPTY;
    // Each round serves one shard, and moves the blocks of the others to the front.
    while let Some(&first) = blocks.first() {
        // SAFETY: the caller has the block.
        let shard = unsafe { Page::of(first) }.shard();
        let stock = &mut DEPOT[shard].lock().stocks[class.number()];
        // SAFETY: the lock of the shard is held, and the caller gives up the blocks.
        let others = unsafe { stock.put(class, shard, blocks, &mut empty) };
        for surplus in [Surplus::Some, Surplus::Plenty] {
            if stock.listed >= surplus.pages() && !std::mem::replace(&mut stock.offered[surplus as usize], true) {
                OFFERS[class.number()][surplus as usize].fetch_or(1 << shard, Relaxed);
            }
        }
        blocks = &mut blocks[..others];
    }
    // SAFETY: the pages of this list are ours alone.
    empty.consume(|page| unsafe { release(page, keeper) });
}
