//! The table of an index.
//!
//! A bucket is one cache line: seven nodes, a byte of each one's hash, and two counts of the nodes that passed it because
//! it was full. So nodes never move within a table, and removal leaves no tombstone.

use std::alloc::Layout;
use std::num::NonZero;
use std::ops::Range;
use std::ptr::{self, NonNull};

use super::{Link, Node, room};
use crate::heap::Owner;
use crate::sync::array_of;
use crate::sync::atomic::Ordering::{Acquire, Relaxed, Release};
use crate::sync::atomic::{AtomicPtr, AtomicU64};

pub(super) const WAYS: usize = 7;
/// A count that reaches this stays there.
const PASSED_MAX: u64 = 15;

/// The place of one node in a bucket.
pub(super) type Way = AtomicPtr<Node>;

#[repr(C, align(64))]
pub(super) struct Bucket {
    /// A byte for each way, which is 0 if that is empty and may be if not, and then the two counts.
    tags: AtomicU64,
    pub(super) ways: [Way; WAYS],
}

pub(super) const BUCKET_BYTES: usize = size_of::<Bucket>();

#[inline(always)]
fn tag_of(hash: u64) -> u8 {
    (hash >> 32) as u8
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

/// Some ways of a bucket. The plain back end finds them as other processors do, so that its tests cover that.
#[derive(Clone, Copy)]
struct WaySet(u64);

impl WaySet {
    /// The bits for each way.
    const BITS: u32 =
        if cfg!(all(target_arch = "x86_64", target_feature = "sse2", not(granule_plain_os))) { 1 } else { 8 };

    /// The ways whose tag is that of `hash`.
    #[cfg(all(target_arch = "x86_64", target_feature = "sse2", not(granule_plain_os)))]
    #[inline(always)]
    fn matching(tags: u64, hash: u64) -> Self {
        use std::arch::x86_64::*;
        // SAFETY: the target has SSE2.
        let equal = unsafe {
            let tag = _mm_cvtsi32_si128((hash >> 32) as i32);
            let repeated = _mm_shufflelo_epi16::<0>(_mm_unpacklo_epi8(tag, tag));
            _mm_movemask_epi8(_mm_cmpeq_epi8(_mm_cvtsi64_si128(tags as i64), repeated))
        };
        Self(u64::from(equal as u32 & ((1 << WAYS) - 1)))
    }

    /// The ways whose tag is that of `hash`, and perhaps others after the first of them.
    #[cfg(not(all(target_arch = "x86_64", target_feature = "sse2", not(granule_plain_os))))]
    #[inline(always)]
    fn matching(tags: u64, hash: u64) -> Self {
        const ONES: u64 = (u64::MAX / 0xff) >> 8;
        let difference = tags ^ (ONES * u64::from(tag_of(hash)));
        Self(difference.wrapping_sub(ONES) & !difference & (ONES << 7))
    }
}

impl Bucket {
    /// Takes the first way out of `set`, and returns it with its number.
    #[inline(always)]
    fn next_of(&self, set: &mut WaySet) -> Option<(&Way, usize)> {
        let number = (NonZero::new(set.0)?.trailing_zeros() / WaySet::BITS) as usize;
        set.0 &= set.0 - 1;
        // SAFETY: a set has bits only for the ways.
        Some((unsafe { self.ways.get_unchecked(number) }, number))
    }

    /// The bucket's nodes. Only the writer may follow them.
    pub(super) fn links(&self) -> impl Iterator<Item = Link> {
        self.ways.iter().filter_map(|way| NonNull::new(way.load(Relaxed)).map(Link))
    }

    pub(super) fn tags(&self) -> u64 {
        self.tags.load(Relaxed)
    }
}

/// What stands before a table's buckets, in a line of its own.
#[repr(C)]
pub(super) struct Head {
    /// At least 1.
    buckets: usize,
    /// The number of tables that the index has had before.
    generation: u64,
}

/// A table whose buckets are not all written yet.
pub(super) struct BlankTable(pub(super) NonNull<Head>);

fn layout(buckets: usize) -> Option<Layout> {
    Layout::array::<Bucket>(buckets + 1).ok()
}

impl BlankTable {
    /// `None` if `owner` has no room for it. `buckets` must not be 0.
    pub(super) fn allocate(buckets: usize, generation: u64, owner: &Owner) -> Option<Self> {
        let head = room::allocate(owner, layout(buckets).filter(|_| buckets != 0)?, false)?.cast();
        // SAFETY: the block is new, and starts with room for the head.
        unsafe { head.write(Head { buckets, generation }) };
        Some(Self(head))
    }

    /// # Safety
    /// The table must be allocated.
    pub(super) unsafe fn buckets(&self) -> usize {
        // SAFETY: the caller's promise.
        unsafe { self.0.as_ref() }.buckets
    }

    /// Makes buckets empty.
    ///
    /// # Safety
    /// The table must have these buckets, and nobody else may be able to reach it.
    pub(super) unsafe fn clear(&self, buckets: Range<usize>) {
        for number in buckets {
            let bucket = Bucket { tags: AtomicU64::new(0), ways: array_of!(AtomicPtr::new(ptr::null_mut())) };
            // SAFETY: the caller's promise, and the buckets follow the head.
            unsafe { self.0.cast::<Bucket>().add(1 + number).write(bucket) };
        }
    }

    /// # Safety
    /// Nobody else may be able to reach the table.
    pub(super) unsafe fn free(self) {
        // SAFETY: the caller's promise. It was allocated with this layout.
        unsafe { layout(self.buckets()).inspect(|&layout| room::free(self.0.cast(), layout)) };
    }
}

/// A table that is ready for use. It has at least one bucket.
#[derive(Clone, Copy)]
pub(super) struct IndexTable<'a>(&'a [Bucket], &'a Head);

impl<'a> IndexTable<'a> {
    /// # Safety
    /// `start` must be null, or a table whose buckets are written and that stays allocated for `'a`.
    #[inline(always)]
    pub(super) unsafe fn at(start: *mut Head) -> Option<Self> {
        // SAFETY: the caller's promise, and the buckets follow the head.
        unsafe {
            let head = start.as_ref()?;
            Some(Self(std::slice::from_raw_parts(start.cast::<Bucket>().add(1), head.buckets), head))
        }
    }

    /// # Safety
    /// `start` must be as for [`IndexTable::at`], and nobody else may be able to reach it.
    pub(super) unsafe fn free(start: *mut Head) {
        // SAFETY: the caller's promise.
        unsafe {
            // This shows the models that the buckets are written.
            #[cfg(granule_loom)]
            for number in 0..Self::at(start).map_or(0, |table| table.0.len()) {
                let bucket = &mut *start.cast::<Bucket>().add(1 + number);
                bucket.tags.with_mut(|_| ());
                bucket.ways.iter_mut().for_each(|way| way.with_mut(|_| ()));
            }
            NonNull::new(start).into_iter().for_each(|head| BlankTable(head).free());
        }
    }

    pub(super) fn buckets(self) -> &'a [Bucket] {
        self.0
    }

    pub(super) fn generation(self) -> u64 {
        self.1.generation
    }

    /// The number of the bucket where a search for a hash with these low bits starts. It rises with them.
    #[inline(always)]
    pub(super) fn home(self, bits: u32) -> usize {
        ((u64::from(bits) * self.0.len() as u64) >> 32) as usize
    }

    /// The least bits whose home is this bucket or a later one.
    pub(super) fn least_bits(self, home: usize) -> u64 {
        ((home as u64) << 32).div_ceil(self.0.len() as u64)
    }

    /// The bucket that a search visits after `step` others, and its number: its home, then a distant one, and from there
    /// every one. Without the jump, full buckets would grow into runs as nodes come and go.
    #[inline(always)]
    fn bucket(self, home: usize, step: usize) -> Option<(&'a Bucket, usize)> {
        let at = self.home((home as u32 + 1).wrapping_mul(0x9e37_79b9)) + step - 1;
        let at = at.checked_sub(self.0.len()).unwrap_or(at);
        self.0.get(at).filter(|_| step <= self.0.len()).map(|bucket| (bucket, at))
    }

    /// Shows `visit` each bucket of a search for `hash`, with its number and its step, until that returns something.
    #[inline(always)]
    fn walk<R>(self, hash: u64, mut visit: impl FnMut(&'a Bucket, usize, usize) -> Option<Option<R>>) -> Option<R> {
        let (bucket, home) = self.home_bucket(hash);
        visit(bucket, home, 0).unwrap_or_else(|| self.walk_on(home, visit))
    }

    #[cold]
    #[inline(never)]
    fn walk_on<R>(
        self,
        home: usize,
        mut visit: impl FnMut(&'a Bucket, usize, usize) -> Option<Option<R>>,
    ) -> Option<R> {
        (1..)
            .map_while(|step| Some((self.bucket(home, step)?, step)))
            .find_map(|((bucket, at), step)| visit(bucket, at, step))?
    }

    #[inline(always)]
    pub(super) fn home_bucket(self, hash: u64) -> (&'a Bucket, usize) {
        let home = self.home(hash as u32);
        // SAFETY: a home is less than the number of buckets, which is not 0.
        (unsafe { self.0.get_unchecked(home) }, home)
    }

    /// The first way of its home whose tag is that of `hash`, or else whether another bucket may have one.
    #[inline(always)]
    pub(super) fn first_candidate(self, hash: u64) -> Result<&'a Way, bool> {
        let (bucket, _) = self.home_bucket(hash);
        let tags = bucket.tags.load(Relaxed);
        bucket.next_of(&mut WaySet::matching(tags, hash)).map(|(way, _)| way).ok_or_else(|| passed(tags, hash) != 0)
    }

    /// The first way that may hold `hash` and that `accept` takes. That also gets its place in the search.
    #[inline(always)]
    pub(super) fn search<R>(self, hash: u64, mut accept: impl FnMut(&'a Way, Link, usize) -> Option<R>) -> Option<R> {
        self.walk(
            hash,
            #[inline(always)]
            move |bucket, _, step| {
                let tags = bucket.tags.load(Relaxed);
                let mut matches = WaySet::matching(tags, hash);
                while let Some((way, number)) = bucket.next_of(&mut matches) {
                    let node = NonNull::new(way.load(Acquire));
                    if let Some(found) = node.and_then(|node| accept(way, Link(node), step * WAYS + number)) {
                        return Some(Some(found));
                    }
                }
                (passed(tags, hash) == 0).then_some(None)
            },
        )
    }

    /// The nodes of each bucket that a search from `home` may visit. One may come twice.
    pub(super) fn reachable_from(self, home: usize) -> impl Iterator<Item = Link> + 'a {
        let mut step = 0;
        let next = move |bucket: &&Bucket| {
            step += 1;
            self.bucket(home, step).filter(|_| bucket.tags() >> (8 * WAYS) != 0).map(|(next, _)| next)
        };
        std::iter::successors(self.0.get(home), next).flat_map(Bucket::links)
    }

    /// Adds a node, and returns its bucket's number. There must be an empty way.
    #[inline(always)]
    pub(super) fn place(self, link: Link, hash: u64) -> Option<usize> {
        self.walk(
            hash,
            #[inline(always)]
            move |bucket, at, _| {
                let tags = bucket.tags.load(Relaxed);
                let mut matches = WaySet::matching(tags, 0);
                while let Some((way, number)) = bucket.next_of(&mut matches) {
                    if way.load(Relaxed).is_null() {
                        way.store(link.0.as_ptr(), Release);
                        bucket.tags.store(tags | u64::from(tag_of(hash)) << (8 * number), Relaxed);
                        return Some(Some(at));
                    }
                }
                bucket.tags.store(recount(tags, hash, 1), Relaxed);
                None
            },
        )
    }

    /// Puts `new` in the place of a node that the table has, or else empties that. Returns its bucket's number.
    #[inline(always)]
    pub(super) fn displace(self, link: Link, hash: u64, new: Option<Link>) -> Option<usize> {
        self.walk(
            hash,
            #[inline(always)]
            move |bucket, at, _| {
                let tags = bucket.tags.load(Relaxed);
                let mut matches = WaySet::matching(tags, hash);
                while let Some((way, number)) = bucket.next_of(&mut matches) {
                    if way.load(Relaxed) == link.0.as_ptr() {
                        match new {
                            Some(new) => way.store(new.0.as_ptr(), Release),
                            None => {
                                way.store(ptr::null_mut(), Relaxed);
                                bucket.tags.store(tags & !(0xff << (8 * number)), Relaxed);
                            }
                        }
                        return Some(Some(at));
                    }
                }
                if new.is_none() {
                    bucket.tags.store(recount(tags, hash, -1), Relaxed);
                }
                None
            },
        )
    }
}
