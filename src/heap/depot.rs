//! What stands between the threads' bins and the reservoir: pages with free blocks, and whole
//! batches that a bin has shed.
//!
//! The depot is split into shards, each under a lock. A thread takes from its own shard, and blocks
//! go back to the shard of their page, so a consumer's frees find their way to the producer.

use super::chain::Chain;
use super::class::{BINS, Class};
use super::page::{Fullness, Page, PageList};
use crate::budget::{self, Mode, Tag};
use crate::reservoir::{self, Extent};
use crate::sync::atomic::AtomicU32;
use crate::sync::atomic::Ordering::Relaxed;
use crate::sync::{Lock, LockGuard, array_of, global};

pub(super) const SHARDS: usize = if cfg!(granule_loom) { 2 } else { 32 };
/// The batches that a shard keeps for a class. More go back into their pages.
const BATCHES: usize = if cfg!(granule_loom) { 1 } else { 16 };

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
    /// The pages that have freed blocks, by [`Fullness`], and their count.
    lists: [PageList; 2],
    listed: u32,
    /// Whether the shard's bits in [`OFFERS`] are set.
    offered: [bool; 2],
    batched: u8,
    /// The page whose end has not been cut into blocks yet.
    carving: Option<Page>,
    batches: [Chain; BATCHES],
}

pub(super) struct Shard {
    /// A bit for each class that may have batches.
    stocked: [u64; BINS.div_ceil(64)],
    stocks: [Stock; BINS],
}

impl Shard {
    const EMPTY: Self = Self {
        stocked: [0; _],
        stocks: [const {
            Stock {
                lists: [PageList::EMPTY; 2],
                listed: 0,
                offered: [false; 2],
                batched: 0,
                carving: None,
                batches: [Chain::EMPTY; _],
            }
        }; _],
    };
}

global! {
    static DEPOT: [Lock<Shard>; SHARDS] = array_of!(Lock::new(Shard::EMPTY));
    /// For each class and each [`Surplus`], the shards that may have it.
    static OFFERS: [[AtomicU32; 2]; BINS] = array_of!([AtomicU32::new(0), AtomicU32::new(0)]);
}

/// Locks the first `count` shards, which stops all changes to their pages.
pub(super) fn lock_all(count: usize) -> [Option<LockGuard<'static, Shard>>; SHARDS] {
    std::array::from_fn(|shard| (shard < count).then(|| DEPOT[shard].lock()))
}

/// # Safety
/// As for `Lock::hold_for_fork`.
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
    /// About how many blocks it wants; at least 1.
    pub(super) want: usize,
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
        if owner != thread && !class.is_tagged() {
            let bytes = class.shape().page_bytes as usize;
            if owner != Tag::NONE {
                budget::give(owner, bytes);
            }
            let _never_refused = budget::draw(thread, bytes, 0, Mode::Soft);
            page.extent().set_owner(thread);
        }
    }

    fn pop_batch(&mut self) -> Option<Chain> {
        self.batched = self.batched.checked_sub(1)?;
        Some(std::mem::replace(&mut self.batches[usize::from(self.batched)], Chain::EMPTY))
    }

    /// Takes the freed blocks of the fullest pages.
    fn gather(&mut self, class: Class, taker: Taker) -> Option<Chain> {
        let mut chain = Chain::EMPTY;
        for _ in 0..16 {
            let Some(page) = self.lists.iter().find_map(PageList::first) else { break };
            self.relist(page, None);
            self.adopt(page, class, taker.thread);
            // SAFETY: the stock is borrowed, so its shard's lock is held.
            chain.prepend(unsafe { page.state() }.take()?);
            if 2 * chain.len() >= taker.want {
                break;
            }
        }
        Some(chain).filter(|chain| chain.len() != 0)
    }
}

/// Cuts new blocks from the end of the stock's carving page, and unlocks before it touches them.
fn carve(mut shard: LockGuard<'_, Shard>, class: Class, taker: Taker) -> Option<Chain> {
    let stock = &mut shard.stocks[class.number()];
    let page = stock.carving?;
    stock.adopt(page, class, taker.thread);
    // SAFETY: the shard's lock is held.
    let state = unsafe { page.state() };
    let (first, shape) = (state.carved, class.shape());
    let count = (shape.blocks - first).min(shape.carved).min(taker.want as u16);
    (state.carved, state.used) = (first + count, state.used + count);
    if first + count == shape.blocks {
        stock.carving = None;
    }
    drop(shard);
    // SAFETY: the blocks were just counted as handed out, and a carving page has at least one.
    Some(unsafe { Chain::carve(page.block(first.into(), class), class.size(), count.into()) })
}

/// Takes blocks from the taker's own shard.
pub(super) fn take(class: Class, taker: Taker) -> Option<Chain> {
    let mut shard = DEPOT[taker.shard].lock();
    let stock = &mut shard.stocks[class.number()];
    stock.pop_batch().or_else(|| stock.gather(class, taker)).or_else(|| carve(shard, class, taker))
}

/// Takes blocks from a shard that has more partly free pages than it needs.
pub(super) fn take_surplus(class: Class, taker: Taker, surplus: Surplus) -> Option<Chain> {
    let offers = &OFFERS[class.number()][surplus as usize];
    let mut shards = offers.load(Relaxed);
    while shards != 0 {
        let shard = shards.trailing_zeros();
        let stock = &mut DEPOT[shard as usize].lock().stocks[class.number()];
        if stock.listed >= surplus.pages() {
            return stock.gather(class, taker);
        }
        stock.offered[surplus as usize] = false;
        offers.fetch_and(!(1 << shard), Relaxed);
        shards &= shards - 1;
    }
    None
}

/// Makes a page of a new extent, and takes its first blocks. If another thread was quicker, the
/// extent goes back and the blocks come from that thread's page.
///
/// # Safety
/// The caller must give up an extent of the class's length and mark, with no owner.
pub(super) unsafe fn add_page(extent: Extent, class: Class, taker: Taker) -> Option<Chain> {
    let mut shard = DEPOT[taker.shard].lock();
    // SAFETY: the caller's promise.
    let page = unsafe { Page::new(extent, class, taker.shard) };
    let needless = *shard.stocks[class.number()].carving.get_or_insert(page) != page;
    let chain = carve(shard, class, taker);
    if needless {
        // SAFETY: nobody else has seen the page.
        unsafe { release(page) };
    }
    chain
}

/// # Safety
/// No block of the page may be in use, and no stock may know the page.
unsafe fn release(page: Page) {
    let extent = page.extent();
    let (owner, bytes) = (extent.owner(), extent.bytes());
    if owner != Tag::NONE {
        budget::give(owner, bytes);
    }
    // SAFETY: the page is the caller's alone.
    unsafe { reservoir::free(extent) };
    budget::discharge(bytes);
}

/// Keeps a batch whole for the next refill, if there is room. False if it went into its pages.
pub(super) fn put_batch(class: Class, batch: Chain) -> bool {
    if batch.len() == 0 {
        return true;
    }
    // SAFETY: the chain has its first block.
    let mut shard = DEPOT[unsafe { Page::of(batch.head()) }.shard()].lock();
    shard.stocked[class.number() / 64] |= 1 << (class.number() % 64);
    let stock = &mut shard.stocks[class.number()];
    if let Some(place) = stock.batches.get_mut(usize::from(stock.batched)) {
        *place = batch;
        stock.batched += 1;
        return true;
    }
    drop(shard);
    put(class, batch);
    false
}

/// Returns blocks to their pages, and pages that become empty to the reservoir.
pub(super) fn put(class: Class, mut chain: Chain) {
    let (page_bytes, half) = (class.shape().page_bytes as usize, class.shape().blocks / 2);
    let mut empty = PageList::EMPTY;
    // Each round serves one shard, and sets the blocks of the others aside.
    while chain.len() != 0 {
        // SAFETY: the chain has its first block.
        let shard = unsafe { Page::of(chain.head()) }.shard();
        let stock = &mut DEPOT[shard].lock().stocks[class.number()];
        let mut others = Chain::EMPTY;
        while chain.len() != 0 {
            // SAFETY: as above.
            let page = unsafe { Page::of(chain.head()) };
            let start = page.extent().start().addr().get();
            let Some(run) = chain.take_run(|block, _| block.addr().wrapping_sub(start) < page_bytes) else { break };
            if page.shard() != shard {
                others.prepend(run);
                continue;
            }
            // SAFETY: the lock of the page's shard is held.
            let state = unsafe { page.state() };
            state.put(run);
            let used = state.used;
            stock.relist(page, (used != 0).then_some(if used > half { Fullness::Fuller } else { Fullness::Emptier }));
            if used == 0 {
                stock.carving.take_if(|carving| *carving == page);
                // SAFETY: the page is out of its stock, and nobody has a block of it.
                unsafe { empty.push(page) };
            }
        }
        for surplus in [Surplus::Some, Surplus::Plenty] {
            if stock.listed >= surplus.pages() && !std::mem::replace(&mut stock.offered[surplus as usize], true) {
                OFFERS[class.number()][surplus as usize].fetch_or(1 << shard, Relaxed);
            }
        }
        chain = others;
    }
    // SAFETY: the pages of this list are ours alone.
    empty.consume(|page| unsafe { release(page) });
}

/// Returns every batch of the first `count` shards to its pages.
pub(super) fn unbatch(count: usize) {
    for shard in &DEPOT[..count] {
        let stocked = std::mem::take(&mut shard.lock().stocked);
        for (word, mut bits) in stocked.into_iter().enumerate() {
            while bits != 0 {
                let class = Class::numbered((word * 64) as u8 + bits.trailing_zeros() as u8);
                for _ in 0..BATCHES {
                    let Some(batch) = shard.lock().stocks[class.number()].pop_batch() else { break };
                    put(class, batch);
                }
                bits &= bits - 1;
            }
        }
    }
}
