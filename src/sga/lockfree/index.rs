//! A hash table of nodes that is read without a lock.
//!
//! The table is replaced whole, and the writer then waits for its readers, who are never in it for long. A larger
//! table is filled a little at each insertion, so none of those takes long. Readers use the old one until it is complete.
//!
//! The INDEX rules in `docs/protocols.md` state the protocol.

use std::ptr::{self, NonNull};
use std::sync::atomic as plain;

use super::records::{self, PinSlot, ReaderRecord};
use super::table::{BUCKET_BYTES, BlankTable, Head, IndexTable, WAYS, Way};
use super::{Link, Pin, Reader, reader, room};
use crate::budget::effort::note_visits;
use crate::heap::Owner;
use crate::sync::atomic::AtomicPtr;
use crate::sync::atomic::Ordering::{Acquire, Relaxed, Release};
use crate::sync::light_fence;

/// How many of a hundred ways are taken when a table starts to grow, and in a new table. A search that must go past its
/// first bucket costs several times as much, and those become common above the first figure.
const FULL_PERCENT: usize = 70;
const NEW_PERCENT: usize = 55;
/// An insertion copies this many buckets to a table that is being filled, or clears [`CLEAR_STEP`] of that one's.
const COPY_STEP: usize = if cfg!(granule_loom) { 1 } else { 32 };
const CLEAR_STEP: usize = 4 * COPY_STEP;

/// Pins the node that was read from `way`, and says whether it is still there. If not, the pin may
/// only be dropped.
#[inline(always)]
fn announce(slot: &'static PinSlot, way: &Way, link: Link) -> (Pin, bool) {
    let mut pin = Pin::announce(slot, link);
    reader::fence();
    let published = pin.confirm(way.load(Acquire));
    (pin, published)
}

/// What a first look for a hash has found.
pub(crate) enum Glance {
    /// A node that very likely has this hash. Others may have it too.
    Candidate(Pin),
    Absent,
    Unsure,
}

/// Finds nodes by hash, at 13 to 17 bytes for each.
///
/// Any thread may [`find`](Self::find). The unsafe methods are for *the writer*: one thread at a
/// time, under a lock of the caller's. A node must stay allocated while it is in the index, and
/// afterwards until [`Pins::fenced`](super::Pins::fenced) does not hold it.
#[repr(C, align(64))]
pub(crate) struct Index {
    table: AtomicPtr<Head>,
    /// The number of buckets of the table, or of the one that is being filled.
    buckets: plain::AtomicUsize,
    /// The table that is being filled, if there is one, and how far that is: first its buckets that are cleared, and then
    /// also the old table's that are copied.
    next: plain::AtomicPtr<Head>,
    progress: plain::AtomicUsize,
    len: Len,
}

/// It changes often, so it is off the readers' line.
#[derive(Default)]
#[repr(align(64))]
struct Len(plain::AtomicUsize);

impl Index {
    pub(crate) fn new() -> Self {
        let (buckets, next, progress, len) = Default::default();
        Self { table: AtomicPtr::new(ptr::null_mut()), buckets, next, progress, len }
    }

    #[inline]
    pub(crate) fn len(&self) -> usize {
        self.len.0.load(Relaxed)
    }

    /// The number of buckets. It changes whenever nodes are about to move.
    #[inline]
    pub(crate) fn buckets(&self) -> usize {
        self.buckets.load(Relaxed)
    }

    /// The bytes of the table. One that is about to be replaced does not count.
    #[inline]
    pub(crate) fn bytes(&self) -> usize {
        (self.buckets() + usize::from(self.buckets() != 0)) * BUCKET_BYTES
    }

    /// The start of [`Index::find`], at which nearly every search ends.
    #[inline(always)]
    pub(crate) fn glance(&self, reader: &Reader, hash: u64) -> Glance {
        let (record, slot) = (reader.record, &reader.record.slots[0]);
        record.index.store(self.name(), Release);
        light_fence();
        // Without the alert, the record is listed, and light fences do for the rest of the lookup (REST-1, PIN-6).
        let way = match slot.node.load(Acquire).addr() | record.alert.load(Relaxed) {
            // SAFETY: as in `enter`.
            0 => unsafe { IndexTable::at(self.table.load(Acquire)) }
                .map_or(Err(false), |table| table.first_candidate(hash)),
            _ => Err(true),
        };
        let found = way.and_then(|way| {
            let mut pin = Pin::announce(slot, Link(NonNull::new(way.load(Acquire)).ok_or(true)?));
            light_fence();
            Ok((pin.confirm(way.load(Acquire)), pin))
        });
        record.index.store(ptr::null_mut(), Release);
        match found {
            Ok((true, pin)) => Glance::Candidate(pin),
            Err(false) => Glance::Absent,
            _ => {
                std::hint::cold_path();
                Glance::Unsure
            }
        }
    }

    /// Pins the node with this hash that `is_it` accepts. `is_it` may run any code. No lock may be
    /// held. A node that is there throughout is found.
    #[inline(always)]
    pub(crate) fn find(&self, reader: &Reader, hash: u64, mut is_it: impl FnMut(&Pin) -> bool) -> Option<Pin> {
        match self.glance(reader, hash) {
            Glance::Absent => return None,
            Glance::Candidate(pin) if is_it(&pin) => return Some(pin),
            unsure => drop(unsure),
        }
        self.find_among_several(reader, hash, is_it)
    }

    /// [`Index::find`] without a glance. Nodes never move within a table, so a search can go on after the way that it last
    /// tried (INDEX-5).
    #[inline(never)]
    pub(crate) fn find_among_several(
        &self,
        reader: &Reader,
        hash: u64,
        mut is_it: impl FnMut(&Pin) -> bool,
    ) -> Option<Pin> {
        let mut tried = None;
        loop {
            let (slot, keeps) = reader.slot();
            let next = |table: IndexTable<'_>| {
                table.search(hash, |way, link, place| {
                    let place = Some((table.generation(), place));
                    (place > tried).then(|| (announce(slot, way, link), place))
                })
            };
            if let ((pin, true), place) = self.enter(reader.record, next)? {
                let pin = if keeps { pin } else { pin.into_counted() };
                if is_it(&pin) {
                    return Some(pin);
                }
                tried = place;
            }
        }
    }

    /// Runs `look`, which must not wait or drop a pin, on the table if there is one (INDEX-3, INDEX-4).
    #[inline(always)]
    fn enter<R>(&self, record: &ReaderRecord, look: impl FnOnce(IndexTable<'_>) -> Option<R>) -> Option<R> {
        record.index.store(self.name(), Release);
        reader::fence_and_stay_listed(record);
        // SAFETY: the record named the index before this load, so a writer that replaces the table waits for us (INDEX-3).
        let found = unsafe { IndexTable::at(self.table.load(Acquire)) }.and_then(look);
        record.index.store(ptr::null_mut(), Release);
        found
    }

    #[inline(always)]
    fn name(&self) -> *mut () {
        ptr::from_ref(self).cast_mut().cast()
    }

    /// # Safety
    /// For the writer, who must not insert or trim while the result lives.
    #[inline(always)]
    pub(super) unsafe fn table(&self) -> Option<IndexTable<'_>> {
        // SAFETY: only the writer frees a table (INDEX-1).
        unsafe { IndexTable::at(self.table.load(Relaxed)) }
    }

    /// The node with this hash that `is_it` accepts.
    ///
    /// # Safety
    /// For the writer.
    #[inline(always)]
    pub(crate) unsafe fn get(&self, hash: u64, mut is_it: impl FnMut(Link) -> bool) -> Option<Link> {
        // SAFETY: the caller's promise.
        unsafe { self.table() }?.search(hash, |_, link, _| is_it(link).then_some(link))
    }

    /// Starts to fetch the bucket where a search for `hash` begins.
    ///
    /// # Safety
    /// For the writer.
    #[inline(always)]
    pub(crate) unsafe fn prefetch(&self, hash: u64) {
        // SAFETY: the caller's promise.
        unsafe { self.table() }.inspect(|table| room::prefetch(table.home_bucket(hash).0));
    }

    /// Makes a change to the table, which returns the bucket that it has changed. If that bucket has been copied to the
    /// next table, it makes the change there too.
    ///
    /// # Safety
    /// For the writer.
    #[inline(always)]
    unsafe fn change(&self, change: impl Fn(IndexTable<'_>) -> Option<usize>) {
        #[cold]
        #[inline(never)]
        fn again(next: Option<IndexTable<'_>>, change: impl Fn(IndexTable<'_>) -> Option<usize>) {
            next.and_then(change);
        }
        // SAFETY: the caller's promise.
        let (changed, next) = (unsafe { self.table() }.and_then(&change), self.next.load(Relaxed));
        if !next.is_null() && changed.is_some_and(|bucket| self.buckets() + bucket < self.progress.load(Relaxed)) {
            // SAFETY: copying has begun, so all buckets of the next table are written. It is the writer's alone.
            again(unsafe { IndexTable::at(next) }, change);
        }
    }

    /// Whether the next insertion would work on a larger table.
    #[inline(always)]
    pub(crate) fn would_grow(&self) -> bool {
        (self.len() + 1) * 100 > self.buckets() * WAYS * FULL_PERCENT || !self.next.load(Relaxed).is_null()
    }

    /// Publishes a node. False if the table is full and `owner` has no room for a larger one (INDEX-2).
    ///
    /// # Safety
    /// For the writer. The node must be in no index.
    #[inline(always)]
    pub(crate) unsafe fn insert(&self, link: Link, owner: &Owner) -> bool {
        let len = self.len() + 1;
        // SAFETY: the caller's promise.
        unsafe {
            if self.would_grow() && !self.grow(len, owner) {
                return false;
            }
            let hash = link.node().hash();
            self.change(move |table| table.place(link, hash));
        }
        self.len.0.store(len, Relaxed);
        true
    }

    /// Puts `new` in the place of `old`, so that a reader finds one or the other.
    ///
    /// # Safety
    /// For the writer. `old` must be in the index, and `new` have the same hash and be in none.
    pub(crate) unsafe fn replace(&self, old: Link, new: Link) {
        // SAFETY: the caller's promise.
        unsafe { self.change(|table| table.displace(old, old.node().hash(), Some(new))) };
    }

    /// Unlinks a node. Readers may still be pinning it.
    ///
    /// # Safety
    /// For the writer. The node must be in the index.
    #[inline(always)]
    pub(crate) unsafe fn remove(&self, link: Link) {
        self.len.0.store(self.len() - 1, Relaxed);
        // SAFETY: the caller's promise.
        unsafe {
            let hash = link.node().hash();
            self.change(move |table| table.displace(link, hash, None));
        }
    }

    /// Shrinks a table that is mostly empty.
    ///
    /// # Safety
    /// For the writer.
    #[inline]
    pub(crate) unsafe fn trim(&self, owner: &Owner) {
        if self.buckets() > 4 && self.len() * 10 < self.buckets() * WAYS * 3 {
            // SAFETY: the caller's promise.
            unsafe {
                self.begin(self.len(), owner);
                while self.advance() {}
            }
        }
    }

    /// Takes a step towards a table that has room for `len` nodes. False if the present one is full.
    ///
    /// # Safety
    /// For the writer.
    #[cold]
    unsafe fn grow(&self, len: usize, owner: &Owner) -> bool {
        // SAFETY: the caller's promise.
        unsafe {
            let has_room = || self.table().is_some_and(|table| len * 16 <= table.buckets().len() * WAYS * 15);
            if self.next.load(Relaxed).is_null() {
                self.begin(len, owner);
            }
            while self.advance() && !has_room() {}
            has_room()
        }
    }

    /// Makes a blank table for `len` nodes the next one, if `owner` has room for it.
    ///
    /// # Safety
    /// For the writer.
    #[cold]
    unsafe fn begin(&self, len: usize, owner: &Owner) {
        let buckets = len * 100 / (NEW_PERCENT * WAYS) + 1;
        // SAFETY: the caller's promise, and no reader has seen an earlier next table.
        unsafe {
            let generation = self.table().map_or(0, IndexTable::generation) + 1;
            let Some(BlankTable(next)) = BlankTable::allocate(buckets, generation, owner) else { return };
            NonNull::new(self.next.swap(next.as_ptr(), Relaxed)).into_iter().for_each(|old| BlankTable(old).free());
        }
        self.buckets.store(buckets, Relaxed);
        self.progress.store(0, Relaxed);
    }

    /// Fills the next table a little further, and publishes it once it is complete. Returns whether there is more to do.
    ///
    /// # Safety
    /// For the writer.
    unsafe fn advance(&self) -> bool {
        let Some(next) = NonNull::new(self.next.load(Relaxed)) else { return false };
        let (buckets, before) = (self.buckets(), self.progress.load(Relaxed));
        let cleared = (before + CLEAR_STEP).min(buckets);
        // SAFETY: the next table has this many buckets, and is the writer's alone until it is published. The old table
        // and its nodes are allocated (INDEX-1).
        unsafe {
            BlankTable(next).clear(before..cleared);
            if cleared < buckets {
                self.progress.store(cleared, Relaxed);
                return true;
            }
            let (old, new) = (self.table().map_or(&[][..], IndexTable::buckets), IndexTable::at(next.as_ptr()));
            let copied = before.saturating_sub(buckets);
            for link in old.iter().skip(copied).take(COPY_STEP).flat_map(|bucket| bucket.links()) {
                note_visits(1);
                new.and_then(|new| new.place(link, link.node().hash()));
            }
            self.progress.store(buckets + copied + COPY_STEP, Relaxed);
            if copied + COPY_STEP < old.len() {
                return true;
            }
        }
        self.next.store(ptr::null_mut(), Relaxed);
        let old = self.table.load(Relaxed);
        self.table.store(next.as_ptr(), Release);
        if !old.is_null() {
            reader::fence_readers();
            records::listed().for_each(|record| record.wait_until_out_of(|index| index == self.name()));
            // SAFETY: its last reader has left, and no other can enter (INDEX-3).
            unsafe { IndexTable::free(old) };
        }
        false
    }
}

impl Drop for Index {
    fn drop(&mut self) {
        // SAFETY: readers borrow the index, so there are none.
        unsafe {
            IndexTable::free(self.table.load(Relaxed));
            NonNull::new(self.next.load(Relaxed)).into_iter().for_each(|next| BlankTable(next).free());
        }
    }
}
