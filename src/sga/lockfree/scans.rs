//! The writer's ways to go through many nodes of an index.

use std::ptr::NonNull;

use super::table::{Bucket, IndexTable};
use super::{Index, Link};
use crate::sync::atomic::Ordering::Relaxed;

impl Index {
    /// # Safety
    /// As for [`Index::links`].
    unsafe fn all_buckets(&self) -> &[Bucket] {
        // SAFETY: the caller's promise.
        unsafe { self.table() }.map_or(&[], IndexTable::buckets)
    }

    /// Every node, in the order of their hashes. It touches none of them.
    ///
    /// # Safety
    /// For the writer, who may remove nodes meanwhile but not insert or trim.
    pub(crate) unsafe fn links(&self) -> impl Iterator<Item = Link> {
        // SAFETY: the caller's promise.
        unsafe { self.all_buckets() }.iter().flat_map(Bucket::links)
    }

    /// The nodes in `count` buckets from number `first`, each with its bucket's number. It touches none of them.
    ///
    /// # Safety
    /// As for [`Index::links`].
    pub(crate) unsafe fn links_in(&self, first: usize, count: usize) -> impl Iterator<Item = (Link, usize)> {
        // SAFETY: the caller's promise.
        let buckets = unsafe { self.all_buckets() }.iter().enumerate().skip(first).take(count);
        buckets.flat_map(|(number, bucket)| bucket.links().map(move |link| (link, number)))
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
        for (number, bucket) in unsafe { self.all_buckets() }.iter().enumerate().skip(first).take(count) {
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
        let buckets = unsafe { self.all_buckets() };
        let tags = numbers.filter_map(|number| buckets.get(number)).map(Bucket::tags);
        std::hint::black_box(tags.fold(0, u64::wrapping_add));
    }

    /// Calls `found` at least once for each node in a range of hashes, by their low 32 bits. The range starts at `from`, and
    /// is about as long as `count` buckets. Returns where the next one starts, if there is one. So a walk from 0 meets each
    /// node that is there throughout in one range, however the table changes between the calls.
    ///
    /// # Safety
    /// For the writer.
    pub(crate) unsafe fn in_range(&self, from: u32, count: usize, mut found: impl FnMut(Link)) -> Option<u32> {
        // SAFETY: the caller's promise.
        let table = unsafe { self.table() }?;
        let homes = table.home(from)..(table.home(from) + count).min(table.buckets().len());
        let range = u64::from(from)..table.least_bits(homes.end);
        // SAFETY: a node is allocated while it is in the index.
        let is_in_range = |link: &Link| range.contains(&u64::from(unsafe { link.node() }.hash() as u32));
        homes.flat_map(|home| table.reachable_from(home)).filter(is_in_range).for_each(&mut found);
        range.end.try_into().ok()
    }
}
