//! A hash table of nodes that is read without a lock.
//!
//! A bucket is one cache line: seven nodes, a byte of each one's hash, and a count of the nodes that
//! passed it because it was full. So nodes never move and removal leaves no tombstone. A table is
//! replaced whole, and the writer waits for its readers, who are never in it for long.

use std::alloc::Layout;
use std::ptr::{self, NonNull};

use super::{Link, Node, Pin, Reader, reader, zeroed};
use crate::heap::Owner;
use crate::sync::atomic::Ordering::{Acquire, Relaxed, Release};
use crate::sync::atomic::{AtomicPtr, AtomicU64};
use crate::sync::{array_of, thread};

const WAYS: usize = 7;
const ONES: u64 = 0x0001_0101_0101_0101;
/// One in the top byte of [`Bucket::tags`]. A count that reaches 255 stays there.
const PASSED: u64 = 1 << 56;

#[repr(C, align(64))]
struct Bucket {
    /// A byte for each way, 0 if it is empty, and then the count.
    tags: AtomicU64,
    ways: [AtomicPtr<Node>; WAYS],
}

#[inline(always)]
fn tag_of(hash: u64) -> u8 {
    ((hash >> 32) as u8).max(1)
}

/// The top bit of each way's byte that equals `tag`.
#[inline(always)]
fn matching(tags: u64, tag: u8) -> u64 {
    let (difference, low) = (tags ^ (ONES * u64::from(tag)), ONES * 0x7f);
    !(((difference & low) + low) | difference) & (ONES << 7)
}

#[inline(always)]
fn first_way(matches: u64) -> usize {
    (matches.trailing_zeros() as usize / 8).min(WAYS - 1)
}

/// What stands before a table's buckets, in a line of its own.
#[repr(C)]
struct Head {
    buckets: usize,
    /// The number of tables that the index has had before.
    generation: u64,
}

#[derive(Clone, Copy)]
struct Table<'a>(&'a [Bucket], &'a Head);

impl<'a> Table<'a> {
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

    /// Orders the ways that searches for `hash` meet: by table, and then along the probe.
    fn place_of(self, hash: u64, way: &AtomicPtr<Node>) -> (u64, usize) {
        let (home, bytes) = (ptr::from_ref(&self.0[self.home(hash)]).addr(), size_of_val(self.0));
        (self.1.generation, (ptr::from_ref(way).addr() + bytes - home) % bytes)
    }

    #[inline(always)]
    fn home(self, hash: u64) -> usize {
        ((u64::from(hash as u32) * self.0.len() as u64) >> 32) as usize
    }

    /// Every bucket, from the hash's own onward.
    #[inline(always)]
    fn probe(self, hash: u64) -> impl Iterator<Item = &'a Bucket> {
        let mut at = self.home(hash);
        (0..self.0.len()).map(move |_| {
            let bucket = &self.0[at];
            at = if at + 1 == self.0.len() { 0 } else { at + 1 };
            bucket
        })
    }

    /// The first way that may hold `hash` and that `accept` takes.
    #[inline(always)]
    fn search<R>(self, hash: u64, mut accept: impl FnMut(&'a AtomicPtr<Node>, Link) -> Option<R>) -> Option<R> {
        for bucket in self.probe(hash) {
            let tags = bucket.tags.load(Relaxed);
            let mut matches = matching(tags, tag_of(hash));
            while matches != 0 {
                let way = &bucket.ways[first_way(matches)];
                if let Some(found) = NonNull::new(way.load(Acquire)).and_then(|node| accept(way, Link(node))) {
                    return Some(found);
                }
                matches &= matches - 1;
            }
            if tags < PASSED {
                break;
            }
        }
        None
    }

    /// There must be an empty way.
    #[inline]
    fn place(self, link: Link, hash: u64) {
        for bucket in self.probe(hash) {
            let tags = bucket.tags.load(Relaxed);
            let empty = matching(tags, 0);
            if empty != 0 {
                bucket.ways[first_way(empty)].store(link.0.as_ptr(), Release);
                return bucket.tags.store(tags | u64::from(tag_of(hash)) << (8 * first_way(empty)), Relaxed);
            }
            bucket.tags.store(tags.checked_add(PASSED).unwrap_or(tags), Relaxed);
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
        match self.candidate(reader, hash, |_, _| true)? {
            Some(pin) if is_it(&pin) => Some(pin),
            other => {
                drop(other);
                self.find_among_several(reader, hash, &mut is_it)
            }
        }
    }

    /// Nodes never move within a table, so a search can go on after the way that it last tried.
    #[cold]
    fn find_among_several(&self, reader: &Reader, hash: u64, is_it: &mut dyn FnMut(&Pin) -> bool) -> Option<Pin> {
        let mut tried = None;
        loop {
            let mut place = (0, 0);
            let is_next = |table: Table<'_>, way: &AtomicPtr<Node>| {
                place = table.place_of(hash, way);
                tried.is_none_or(|tried| place > tried)
            };
            if let Some(pin) = self.candidate(reader, hash, is_next)? {
                if is_it(&pin) {
                    return Some(pin);
                }
                tried = Some(place);
            }
        }
    }

    /// Pins the first node that may have this hash, among the ways that `is_next` accepts. The inner
    /// `None` says that the node or the table changed meanwhile.
    #[inline(always)]
    fn candidate(
        &self,
        reader: &Reader,
        hash: u64,
        mut is_next: impl FnMut(Table<'_>, &AtomicPtr<Node>) -> bool,
    ) -> Option<Option<Pin>> {
        let (slot, keeps) = reader.slot();
        let start = self.table.load(Relaxed);
        reader.record.table.store(start.cast(), Release);
        reader::fence();
        let current = self.table.load(Acquire);
        if current != start {
            reader.record.table.store(ptr::null_mut(), Release);
            return Some(None);
        }
        // SAFETY: the table was current after the record named it, so its writer waits for us.
        let table = unsafe { Table::at(current) };
        let found = table.search(hash, |way, link| {
            is_next(table, way).then(|| {
                let mut pin = Pin::announce(slot, link);
                reader::fence();
                let published = pin.confirm(way.load(Acquire));
                (pin, published)
            })
        });
        reader.record.table.store(ptr::null_mut(), Release);
        let (pin, published) = found?;
        Some(published.then(|| if keeps { pin } else { pin.into_counted() }))
    }

    /// # Safety
    /// For the writer, who must not resize while the result lives.
    #[inline(always)]
    unsafe fn table(&self) -> Table<'_> {
        // SAFETY: only the writer frees a table.
        unsafe { Table::at(self.table.load(Relaxed)) }
    }

    /// The node with this hash that `is_it` accepts.
    ///
    /// # Safety
    /// For the writer.
    #[inline]
    pub(crate) unsafe fn get(&self, hash: u64, mut is_it: impl FnMut(Link) -> bool) -> Option<Link> {
        // SAFETY: the caller's promise.
        unsafe { self.table() }.search(hash, |_, link| is_it(link).then_some(link))
    }

    /// Every node, in the order of their hashes. It touches none of them.
    ///
    /// # Safety
    /// For the writer, who may remove nodes meanwhile but not insert or trim.
    pub(crate) unsafe fn links(&self) -> impl Iterator<Item = Link> {
        // SAFETY: the caller's promise.
        unsafe { self.table() }.links()
    }

    /// Publishes a node. False if the table is full and `owner` has no room for a larger one.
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
        let swap = |way: &AtomicPtr<Node>, link| (link == old).then(|| way.store(new.0.as_ptr(), Release));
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
        for bucket in table.probe(hash) {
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
            bucket.tags.store(if tags >= 255 * PASSED { tags } else { tags - PASSED }, Relaxed);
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
        let Some(start) = Table::layout(buckets).and_then(|layout| zeroed::allocate(owner, layout)) else {
            return false;
        };
        let (start, old) = (start.cast::<Bucket>().as_ptr(), self.table.load(Relaxed));
        // SAFETY: the block holds the length and the buckets, and is ours until it is published. The
        // caller is the writer, so the old table and its nodes are allocated.
        unsafe {
            start.cast::<Head>().write(Head { buckets, generation: Table::at(old).1.generation + 1 });
            for at in 1..=buckets {
                let ways = array_of!(AtomicPtr::new(ptr::null_mut()));
                start.add(at).write(Bucket { tags: AtomicU64::new(0), ways });
            }
            Table::at(old).links().for_each(|link| Table::at(start).place(link, link.node().hash()));
        }
        self.table.store(start, Release);
        self.counts.buckets.store(buckets, Relaxed);
        if !old.is_null() {
            reader::fence_readers();
            for record in reader::records() {
                while record.table.load(Acquire) == old.cast() {
                    thread::yield_now();
                }
            }
            // SAFETY: its last reader has left, and no other can enter.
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
        if let Some((block, layout)) = NonNull::new(start).zip(Table::layout(Table::at(start).0.len())) {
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
