//! A hash table of nodes that is read without a lock.
//!
//! A bucket is one cache line: seven nodes, a byte of each one's hash, and two counts of the nodes
//! that passed it because it was full. So nodes never move and removal leaves no tombstone. A table is
//! replaced whole, and the writer waits for its readers, who are never in it for long.
//!
//! The INDEX rules in `docs/protocols.md` state the protocol.

use std::alloc::Layout;
use std::ptr::{self, NonNull};

use super::records::{self, PinSlot};
use super::{Link, Node, Pin, Reader, reader, zeroed};
use crate::heap::Owner;
use crate::sync::atomic::Ordering::{Acquire, Relaxed, Release};
use crate::sync::atomic::{AtomicPtr, AtomicU64};
use crate::sync::{array_of, thread};

const WAYS: usize = 7;
const ONES: u64 = 0x0001_0101_0101_0101;
/// A count that reaches this stays there.
const PASSED_MAX: u64 = 15;

#[repr(C, align(64))]
struct Bucket {
    /// A byte for each way, 0 if it is empty, and then the two counts.
    tags: AtomicU64,
    ways: [AtomicPtr<Node>; WAYS],
}

#[inline(always)]
fn tag_of(hash: u64) -> u8 {
    ((hash >> 32) as u8).max(1)
}

/// Where the count for the nodes like this one is, in a bucket's tags.
#[inline(always)]
fn count_shift(hash: u64) -> u64 {
    56 + (hash >> 4 & 4)
}

#[inline(always)]
fn passed(tags: u64, hash: u64) -> u64 {
    tags >> count_shift(hash) & PASSED_MAX
}

#[inline(always)]
fn recount(tags: u64, hash: u64, change: i64) -> u64 {
    if passed(tags, hash) == PASSED_MAX { tags } else { tags.wrapping_add_signed(change << count_shift(hash)) }
}

/// The top bit of each way's byte that equals `tag`.
#[inline(always)]
fn matching(tags: u64, tag: u8) -> u64 {
    let (difference, low) = (tags ^ (ONES * u64::from(tag)), ONES * 0x7f);
    !(((difference & low) + low) | difference) & (ONES << 7)
}

#[inline(always)]
fn first_way(matches: u64) -> usize {
    ((matches | 1 << (8 * WAYS - 1)).trailing_zeros() / 8) as usize
}

/// Pins the node that was read from `way`, and says whether it is still there. If not, the pin may
/// only be dropped.
#[inline(always)]
fn announce(slot: &'static PinSlot, way: &AtomicPtr<Node>, link: Link) -> (Pin, bool) {
    let mut pin = Pin::announce(slot, link);
    reader::fence();
    let published = pin.confirm(way.load(Acquire));
    (pin, published)
}

/// What stands before a table's buckets, in a line of its own.
#[repr(C)]
struct Head {
    buckets: usize,
    /// The number of tables that the index has had before.
    generation: u64,
}

#[derive(Clone, Copy)]
struct IndexTable<'a>(&'a [Bucket], &'a Head);

impl<'a> IndexTable<'a> {
    fn layout(buckets: usize) -> Option<Layout> {
        Layout::array::<Bucket>(buckets + 1).ok()
    }

    /// # Safety
    /// `start` must be null, or a table that stays allocated for `'a`.
    #[inline(always)]
    unsafe fn at(start: *mut Bucket) -> Self {
        // SAFETY: the caller's promise.
        match unsafe { start.cast::<Head>().as_ref() } {
            // SAFETY: the buckets follow the head.
            Some(head) => Self(unsafe { std::slice::from_raw_parts(start.add(1), head.buckets) }, head),
            None => Self(&[], &Head { buckets: 0, generation: 0 }),
        }
    }

    #[inline(always)]
    fn scale(self, bits: u32) -> usize {
        ((u64::from(bits) * self.0.len() as u64) >> 32) as usize
    }

    /// The bucket that a search for `hash` visits after `step` others: its own, then a distant one, and
    /// from there every one. Without the jump, full buckets would grow into runs as nodes come and go.
    #[inline(always)]
    fn bucket(self, hash: u64, step: usize) -> Option<&'a Bucket> {
        if step == 0 {
            return self.0.get(self.scale(hash as u32));
        }
        let at = self.scale((hash as u32).wrapping_mul(0x9e37_79b9)) + step - 1;
        self.0.get(at.checked_sub(self.0.len()).unwrap_or(at)).filter(|_| step <= self.0.len())
    }

    /// The first way that may hold `hash` and that `accept` takes. That also gets its place in the search.
    #[inline(always)]
    fn search<R>(self, hash: u64, mut accept: impl FnMut(&'a AtomicPtr<Node>, Link, usize) -> Option<R>) -> Option<R> {
        for step in 0.. {
            let bucket = self.bucket(hash, step)?;
            let tags = bucket.tags.load(Relaxed);
            let mut matches = matching(tags, tag_of(hash));
            while matches != 0 {
                let (way, place) = (&bucket.ways[first_way(matches)], step * WAYS + first_way(matches));
                if let Some(found) = NonNull::new(way.load(Acquire)).and_then(|node| accept(way, Link(node), place)) {
                    return Some(found);
                }
                matches &= matches - 1;
            }
            if passed(tags, hash) == 0 {
                break;
            }
        }
        None
    }

    /// There must be an empty way.
    #[inline]
    fn place(self, link: Link, hash: u64) {
        for bucket in (0..).map_while(|step| self.bucket(hash, step)) {
            let tags = bucket.tags.load(Relaxed);
            let empty = matching(tags, 0);
            if empty != 0 {
                bucket.ways[first_way(empty)].store(link.0.as_ptr(), Release);
                return bucket.tags.store(tags | u64::from(tag_of(hash)) << (8 * first_way(empty)), Relaxed);
            }
            bucket.tags.store(recount(tags, hash, 1), Relaxed);
        }
    }

    fn links(self) -> impl Iterator<Item = Link> + 'a {
        self.0.iter().flat_map(|bucket| &bucket.ways).filter_map(|way| NonNull::new(way.load(Relaxed)).map(Link))
    }
}

/// Finds nodes by hash, at 11 to 15 bytes for each.
///
/// Any thread may [`find`](Self::find). The unsafe methods are for *the writer*: one thread at a
/// time, under a lock of the caller's. A node must stay allocated while it is in the index, and
/// afterwards until [`Pins::fenced`](super::Pins::fenced) does not hold it.
#[repr(C, align(64))]
pub(crate) struct Index {
    table: AtomicPtr<Bucket>,
    counts: Counts,
}

/// What the writer changes, off the readers' line.
#[derive(Default)]
#[repr(align(64))]
struct Counts {
    len: std::sync::atomic::AtomicUsize,
    buckets: std::sync::atomic::AtomicUsize,
}

impl Index {
    pub(crate) fn new() -> Self {
        Self { table: AtomicPtr::new(ptr::null_mut()), counts: Counts::default() }
    }

    #[inline]
    pub(crate) fn len(&self) -> usize {
        self.counts.len.load(Relaxed)
    }

    /// The bytes of the table.
    #[inline]
    pub(crate) fn bytes(&self) -> usize {
        let buckets = self.counts.buckets.load(Relaxed);
        (buckets + usize::from(buckets != 0)) * size_of::<Bucket>()
    }

    /// Pins the node with this hash that `is_it` accepts. `is_it` may run any code. No lock may be
    /// held. A node that is there throughout is found.
    #[inline(always)]
    pub(crate) fn find(&self, reader: &Reader, hash: u64, mut is_it: impl FnMut(&Pin) -> bool) -> Option<Pin> {
        // Nearly every search ends at the first candidate of the first bucket.
        let slot = &reader.record.slots[0];
        let first = |table: IndexTable<'_>| {
            let bucket = table.bucket(hash, 0).filter(|_| slot.node.load(Acquire).is_null())?;
            let tags = bucket.tags.load(Relaxed);
            match matching(tags, tag_of(hash)) {
                0 => (passed(tags, hash) == 0).then_some(None),
                matches => {
                    let way = &bucket.ways[first_way(matches)];
                    Some(Some(announce(slot, way, Link(NonNull::new(way.load(Acquire))?))))
                }
            }
        };
        match self.enter(reader, first).flatten() {
            Some(None) => return None,
            Some(Some((pin, true))) if is_it(&pin) => return Some(pin),
            unsure => drop(unsure),
        }
        self.find_among_several(reader, hash, is_it)
    }

    /// Nodes never move within a table, so a search can go on after the way that it last tried (INDEX-5).
    #[inline(never)]
    fn find_among_several(&self, reader: &Reader, hash: u64, mut is_it: impl FnMut(&Pin) -> bool) -> Option<Pin> {
        let mut tried = None;
        loop {
            let (slot, keeps) = reader.slot();
            let next = |table: IndexTable<'_>| {
                table.search(hash, |way, link, place| {
                    let place = Some((table.1.generation, place));
                    (place > tried).then(|| (announce(slot, way, link), place))
                })
            };
            let Some(found) = self.enter(reader, next) else { continue };
            if let ((pin, true), place) = found? {
                let pin = if keeps { pin } else { pin.into_counted() };
                if is_it(&pin) {
                    return Some(pin);
                }
                tried = place;
            }
        }
    }

    /// Runs `look`, which must not wait or drop a pin, on the table. `None` if that is being replaced (INDEX-3,
    /// INDEX-4).
    #[inline(always)]
    fn enter<R>(&self, reader: &Reader, look: impl FnOnce(IndexTable<'_>) -> R) -> Option<R> {
        let start = self.table.load(Relaxed);
        reader.record.table.store(start.cast(), Release);
        reader::fence();
        reader.record.stay_listed();
        let current = self.table.load(Acquire);
        // SAFETY: the table was current after the record named it, so its writer waits for us (INDEX-3).
        let found = (current == start).then(|| look(unsafe { IndexTable::at(current) }));
        reader.record.table.store(ptr::null_mut(), Release);
        found
    }

    /// # Safety
    /// For the writer, who must not resize while the result lives.
    #[inline(always)]
    unsafe fn table(&self) -> IndexTable<'_> {
        // SAFETY: only the writer frees a table (INDEX-1).
        unsafe { IndexTable::at(self.table.load(Relaxed)) }
    }

    /// The node with this hash that `is_it` accepts.
    ///
    /// # Safety
    /// For the writer.
    #[inline]
    pub(crate) unsafe fn get(&self, hash: u64, mut is_it: impl FnMut(Link) -> bool) -> Option<Link> {
        // SAFETY: the caller's promise.
        unsafe { self.table() }.search(hash, |_, link, _| is_it(link).then_some(link))
    }

    /// Every node, in the order of their hashes. It touches none of them.
    ///
    /// # Safety
    /// For the writer, who may remove nodes meanwhile but not insert or trim.
    pub(crate) unsafe fn links(&self) -> impl Iterator<Item = Link> {
        // SAFETY: the caller's promise.
        unsafe { self.table() }.links()
    }

    /// The nodes in `count` buckets from number `first`, each with its bucket's number. It touches none of them.
    ///
    /// # Safety
    /// As for [`Index::links`].
    pub(crate) unsafe fn links_in(&self, first: usize, count: usize) -> impl Iterator<Item = (Link, usize)> {
        // SAFETY: the caller's promise.
        let buckets = unsafe { self.table() }.0.iter().enumerate().skip(first).take(count);
        let ways = buckets.flat_map(|(number, bucket)| bucket.ways.iter().map(move |way| (way.load(Relaxed), number)));
        ways.filter_map(|(node, number)| Some((Link(NonNull::new(node)?), number)))
    }

    /// Calls `found` for those of [`Index::links_in`] whose addresses `wanted` accepts. It is several times as fast
    /// as a filter if few are wanted, because it does not branch on each way.
    ///
    /// # Safety
    /// For the writer.
    #[inline]
    pub(crate) unsafe fn select(
        &self,
        (first, count): (usize, usize),
        wanted: impl Fn(usize) -> bool,
        mut found: impl FnMut(Link, usize),
    ) {
        // SAFETY: the caller's promise.
        for (number, bucket) in unsafe { self.table() }.0.iter().enumerate().skip(first).take(count) {
            let nodes = bucket.ways.each_ref().map(|way| way.load(Relaxed));
            let mut ways = nodes.iter().rev().fold(0, |ways, node| ways << 1 | u32::from(wanted(node.addr())));
            while ways != 0 {
                NonNull::new(nodes[ways.trailing_zeros() as usize]).inspect(|&node| found(Link(node), number));
                ways &= ways - 1;
            }
        }
    }

    /// Brings buckets into the processor's cache. It overlaps the misses of this loop, which has no branch to guess.
    ///
    /// # Safety
    /// For the writer.
    pub(crate) unsafe fn warm(&self, numbers: impl Iterator<Item = usize>) {
        // SAFETY: the caller's promise.
        let buckets = &unsafe { self.table() }.0;
        let tags = numbers.filter_map(|number| buckets.get(number)).map(|bucket| bucket.tags.load(Relaxed));
        std::hint::black_box(tags.fold(0, u64::wrapping_add));
    }

    /// The number of buckets.
    pub(crate) fn buckets(&self) -> usize {
        self.counts.buckets.load(Relaxed)
    }

    /// Publishes a node. False if the table is full and `owner` has no room for a larger one (INDEX-2).
    ///
    /// # Safety
    /// For the writer. The node must be in no index.
    #[inline]
    pub(crate) unsafe fn insert(&self, link: Link, owner: &Owner) -> bool {
        let (len, ways) = (self.len() + 1, self.counts.buckets.load(Relaxed) * WAYS);
        // SAFETY: the caller's promise.
        unsafe {
            if len * 5 > ways * 4 && !self.resize(len, owner) && len * 16 > ways * 15 {
                return false;
            }
            self.table().place(link, link.node().hash());
        }
        self.counts.len.store(len, Relaxed);
        true
    }

    /// Puts `new` in the place of `old`, so that a reader finds one or the other.
    ///
    /// # Safety
    /// For the writer. `old` must be in the index, and `new` have the same hash and be in none.
    pub(crate) unsafe fn replace(&self, old: Link, new: Link) {
        let swap = |way: &AtomicPtr<Node>, link, _| (link == old).then(|| way.store(new.0.as_ptr(), Release));
        // SAFETY: the caller's promise.
        unsafe { self.table().search(old.node().hash(), swap) };
    }

    /// Unlinks a node. Readers may still be pinning it.
    ///
    /// # Safety
    /// For the writer. The node must be in the index.
    #[inline]
    pub(crate) unsafe fn remove(&self, link: Link) {
        // SAFETY: the caller's promise.
        let (table, hash) = unsafe { (self.table(), link.node().hash()) };
        self.counts.len.store(self.len() - 1, Relaxed);
        for bucket in (0..).map_while(|step| table.bucket(hash, step)) {
            let tags = bucket.tags.load(Relaxed);
            let mut matches = matching(tags, tag_of(hash));
            while matches != 0 {
                let way = first_way(matches);
                if bucket.ways[way].load(Relaxed) == link.0.as_ptr() {
                    bucket.ways[way].store(ptr::null_mut(), Relaxed);
                    return bucket.tags.store(tags & !(0xff << (8 * way)), Relaxed);
                }
                matches &= matches - 1;
            }
            bucket.tags.store(recount(tags, hash, -1), Relaxed);
        }
    }

    /// Shrinks a table that is mostly empty.
    ///
    /// # Safety
    /// For the writer.
    #[inline]
    pub(crate) unsafe fn trim(&self, owner: &Owner) {
        let buckets = self.counts.buckets.load(Relaxed);
        if buckets > 4 && self.len() * 3 < buckets * WAYS {
            // SAFETY: the caller's promise.
            unsafe { self.resize(self.len(), owner) };
        }
    }

    /// Moves to a table that `len` nodes fill to five eighths.
    #[cold]
    unsafe fn resize(&self, len: usize, owner: &Owner) -> bool {
        let buckets = len * 8 / (5 * WAYS) + 1;
        let Some(start) = IndexTable::layout(buckets).and_then(|layout| zeroed::allocate(owner, layout)) else {
            return false;
        };
        let (start, old) = (start.cast::<Bucket>().as_ptr(), self.table.load(Relaxed));
        // SAFETY: the block holds the length and the buckets, and is ours until it is published. The caller is the
        // writer, so the old table and its nodes are allocated (INDEX-1).
        unsafe {
            start.cast::<Head>().write(Head { buckets, generation: IndexTable::at(old).1.generation + 1 });
            for at in 1..=buckets {
                let ways = array_of!(AtomicPtr::new(ptr::null_mut()));
                start.add(at).write(Bucket { tags: AtomicU64::new(0), ways });
            }
            IndexTable::at(old).links().for_each(|link| IndexTable::at(start).place(link, link.node().hash()));
        }
        self.table.store(start, Release);
        self.counts.buckets.store(buckets, Relaxed);
        if !old.is_null() {
            reader::fence_readers();
            for record in records::listed() {
                while record.table.load(Acquire) == old.cast() {
                    thread::yield_now();
                }
            }
            // SAFETY: its last reader has left, and no other can enter (INDEX-3).
            unsafe { free(old) };
        }
        true
    }
}

/// # Safety
/// `start` must be null, or a table that nobody else can reach.
unsafe fn free(start: *mut Bucket) {
    // SAFETY: the caller's promise. It was allocated with this layout.
    unsafe {
        if let Some((block, layout)) = NonNull::new(start).zip(IndexTable::layout(IndexTable::at(start).0.len())) {
            // This shows the models that the buckets are written.
            #[cfg(granule_loom)]
            (1..=IndexTable::at(start).0.len()).for_each(|at| (*start.add(at)).tags.with_mut(|tags| *tags = 0));
            Owner::free(block.cast(), layout);
        }
    }
}

impl Drop for Index {
    fn drop(&mut self) {
        // SAFETY: readers borrow the index, so there are none.
        unsafe { free(self.table.load(Relaxed)) };
    }
}
