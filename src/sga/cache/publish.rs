//! Making a node an entry of its cache, and the insertion of a value that is built already.

use super::after::After;
use super::flags::{DEPENDS, DETACHED, FILLED};
use super::home::Draft;
use super::matching::{Comparison, IsKey};
use super::objects::{Dependencies, Object, RECORD_BYTES};
use super::raw::RawCache;
use super::removal::RemovalCause;
use super::shard::ShardWriter;
use super::times::{Expiry, Times};
use crate::error::Error;
use crate::sga::lockfree::{Link, List, Node, Pin, Reader};
use crate::sync::LockGuard;
use crate::sync::atomic::Ordering::Relaxed;

/// What an entry weighs and depends on, and when it ends.
pub(super) struct Terms<'a> {
    /// Its block without times, and what its key and its value own.
    pub(super) weight: usize,
    /// Whether the value may own more than that.
    pub(super) is_measured: bool,
    pub(super) objects: &'a [Object],
    pub(super) expiry: Option<Expiry>,
}

impl RawCache {
    /// Gives a node the weight and the times of `terms`, and returns that weight.
    ///
    /// # Safety
    /// The node must not be ready, and have room for times exactly if `terms` has an expiry.
    #[inline(always)]
    pub(super) unsafe fn apply(&self, link: Link, terms: &Terms<'_>) -> usize {
        let mut weight = terms.weight.saturating_add(terms.objects.len() * RECORD_BYTES);
        // SAFETY: the caller's promise. Nobody reads the weight or the times of a node that is not ready.
        unsafe {
            if let Some(expiry) = terms.expiry {
                Times::start(link, expiry);
                weight = weight.saturating_add(self.timing_weight());
            }
            link.node().set_weight(weight);
        }
        weight
    }

    /// The objects that an entry depends on.
    pub(super) fn objects_of(&self, entry: &Pin) -> Vec<Object> {
        if entry.node().flags.load(Relaxed) & DEPENDS == 0 { Vec::new() } else { self.pool.objects.of(entry.link()) }
    }

    /// The lock of the named objects, if the entry depends on any. It is taken before the shard's.
    #[inline(always)]
    pub(super) fn records_for(&self, terms: &Terms<'_>) -> Option<LockGuard<'_, Dependencies>> {
        (!terms.objects.is_empty()).then(|| self.pool.objects.lock())
    }

    /// Makes a node an entry on `list`, and records what it depends on.
    ///
    /// # Safety
    /// As for [`ShardWriter::admit`]. `records` must be from [`RawCache::records_for`].
    #[inline(always)]
    pub(super) unsafe fn enter(
        &self,
        writer: &mut ShardWriter<'_>,
        (link, list): (Link, List),
        terms: &Terms<'_>,
        records: Option<&mut Dependencies>,
    ) {
        // SAFETY: the caller's promise.
        unsafe {
            if let Some(records) = records {
                writer.flag(link.node(), DEPENDS);
                records.add(link, terms.objects, &(self.this.clone() as _));
            }
            writer.admit(link, list, terms.is_measured);
            if !self.home.shape.is_bare {
                writer.keep_pace(link.node().weight());
            }
        }
    }

    /// Makes room for an entry that has just come, or else takes it out again. Returns whether it has stayed.
    #[inline(always)]
    pub(super) fn settle_in(&self, shard: usize, entry: &Pin, grew: bool) -> bool {
        // SAFETY: the entry is pinned and ready.
        if let Some(times) = unsafe { Times::of(entry.link()) } {
            self.sweep_after(times.ends());
        }
        let fits = !grew || self.fit(shard, entry.node().weight());
        if !fits {
            self.expel(shard, entry);
        }
        fits
    }

    #[cold]
    fn expel(&self, shard: usize, pin: &Pin) {
        self.write(shard, |writer| {
            if pin.node().list() != List::None {
                // SAFETY: it is on a list of this shard.
                unsafe { writer.remove(pin.link(), RemovalCause::Evicted) };
                writer.collect = true;
            }
        });
    }

    /// Makes an entry in the block of an evicted one, as [`RawCache::claim_spare`] does for a load. `None` if it has not
    /// called `write`.
    ///
    /// # Safety
    /// `write` must write the key and the value of an entry of this cache, and do nothing else.
    #[inline(always)]
    pub(super) unsafe fn insert_in_spare(
        &self,
        hash: u64,
        terms: &Terms<'_>,
        write: impl FnOnce(Link),
    ) -> Option<Result<(), Error>> {
        let (shard, reader) = (self.shard_number(hash), Reader::enrolled()?);
        if !terms.objects.is_empty() || terms.expiry.is_some() || self.check_weight(terms.weight).is_err() {
            return None;
        }
        // SAFETY: the block has no room for times, and is ours until it is in the index, which has room for it.
        let (entered, grew) = self.write(
            shard,
            #[inline(always)]
            |writer| unsafe {
                let link = writer.spare_block(hash, false)?;
                link.0.write(Node::new(hash, FILLED, false));
                write(link);
                self.apply(link, terms);
                writer.index.insert(link, &self.charges.owner);
                self.enter(writer, (link, List::None), terms, None);
                Some((Pin::new(&reader, link), writer.state.timer.count_miss()))
            },
        );
        let (pin, misses) = entered?;
        self.charges.sampler.miss(misses, hash, terms.weight, None);
        Some(if self.settle_in(shard, &pin, grew) { Ok(()) } else { Err(self.exhausted(terms.weight)) })
    }

    /// Makes `draft` the entry of its key. If `expected` is given, it does so only in place of that entry, and otherwise
    /// returns `None`.
    ///
    /// # Safety
    /// The draft must be this cache's and have its value. It must have room for times exactly if `terms` has an expiry.
    #[inline]
    pub(super) unsafe fn insert(
        &self,
        draft: Draft<'_>,
        (hash, is_key): (u64, IsKey<'_>),
        terms: &Terms<'_>,
        expected: Option<Link>,
    ) -> Result<Option<Pin>, Error> {
        let (link, reader, shard) = (draft.link, Reader::current(), self.shard_number(hash));
        // SAFETY: the caller's promise.
        let weight = unsafe { self.apply(link, terms) };
        if let Err(error) = self.check_weight(weight) {
            self.invalidate(hash, is_key);
            return Err(error);
        }
        let (mut draft, mut misses, mut is_expected) = (Some(draft), None, true);
        // SAFETY: this is the writer, and the node is ours until it is in the index. A node on a list is ready.
        let mut insert = |key: &Comparison<'_>, writer: &mut ShardWriter<'_>, records: Option<&mut _>| unsafe {
            let found = key.decide(writer)?.map(|(old, node)| (old, node.list() != List::None));
            let alive = found.filter(|&(old, is_entry)| is_entry && !Times::of(old).is_some_and(Times::is_over));
            is_expected = expected.is_none_or(|expected| alive == Some((expected, true)));
            if !is_expected || found.is_none() && !writer.index.insert(link, &self.charges.owner) {
                return Some(None);
            }
            let list = found.filter(|(_, is_entry)| *is_entry).map_or(List::None, |(old, _)| writer.unlist(old));
            self.enter(writer, (link, list), terms, records);
            match found {
                Some((old, is_entry)) => {
                    link.node().mark.hit();
                    writer.index.replace(old, link);
                    match is_entry {
                        true => writer.retire(old, alive.map_or(RemovalCause::Expired, |_| RemovalCause::Replaced)),
                        false => writer.conclude(old.node(), DETACHED),
                    }
                }
                None => misses = Some(writer.state.timer.count_miss()),
            }
            std::mem::forget(draft.take());
            Some(Some(Pin::new(&reader, link)))
        };
        let (mut key, mut after) = (Comparison::new(hash, is_key), After::default());
        key.learn(&self.shard(hash).index);
        let pin = self.until_compared(shard, &mut key, &mut after, |key, after| {
            let mut records = self.records_for(terms);
            self.locked(shard, after, |writer| insert(key, writer, records.as_deref_mut()))
        });
        let grew = self.finish_key(key, &mut after);
        misses.inspect(|&count| self.charges.sampler.miss(count, hash, weight, None));
        match pin.filter(|pin| self.settle_in(shard, pin, grew)) {
            None if is_expected => Err(self.exhausted(weight)),
            pin => Ok(pin),
        }
    }
}
