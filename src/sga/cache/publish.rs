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
use crate::error::{Error, FirstPanic};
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

/// What a value that is being stored was made from.
#[derive(Default)]
pub(super) struct Basis {
    /// The key's entry or its lack of one, if the value is right only while that is so.
    pub(super) entry: Option<Option<Pin>>,
    /// If it was made from other entries, the purges that had ended before. After a later one, the key has no
    /// entry (FLAG-7).
    pub(super) purges: Option<usize>,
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

    /// Finishes the arrival of an entry or a spoilt value. It makes room for an entry, or else takes it out again, and
    /// returns whether there was room.
    #[inline(always)]
    pub(super) fn settle_in(&self, shard: usize, entry: &Pin, after: &mut After) -> bool {
        // SAFETY: the node is pinned, and has got its times.
        if let Some(times) = unsafe { Times::of(entry.link()) } {
            self.sweep_after(times.ends());
        }
        !after.is_needed || self.finish_and_fit(shard, entry, after)
    }

    /// A panic in a listener or a `Drop` must not leave the cache too large.
    fn finish_and_fit(&self, shard: usize, entry: &Pin, after: &mut After) -> bool {
        let (mut panic, mut fits) = (FirstPanic::default(), true);
        panic.run(|| _ = self.finish(after));
        if after.grew {
            panic.run(|| fits = self.fit(shard, entry.node().weight()));
        }
        if !fits {
            panic.run(|| self.expel(shard, entry));
        }
        panic.finish();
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
        let (shard, reader, mut after) = (self.shard_number(hash), Reader::enrolled()?, After::UNDROPPED);
        if !terms.objects.is_empty() || terms.expiry.is_some() || self.check_weight(terms.weight).is_err() {
            return None;
        }
        // SAFETY: the block has no room for times, and is ours until it is in the index, which has room for it.
        let entered = self.locked(
            shard,
            &mut after,
            #[inline(always)]
            |writer| unsafe {
                writer.state.clock.expect(hash);
                let link = writer.spare_block(hash, false)?;
                link.0.write(Node::new(hash, FILLED, false));
                write(link);
                self.apply(link, terms);
                writer.index.insert(link, &self.charges.owner);
                self.enter(writer, (link, List::None), terms, None);
                Some((Pin::new(&reader, link), writer.state.timer.count_miss()))
            },
        );
        let Some((pin, misses)) = entered else {
            self.finish(&mut after);
            return None;
        };
        self.charges.sampler.miss(misses, hash, terms.weight, None);
        let has_room = self.settle_in(shard, &pin, &mut after);
        drop(pin);
        Some(if has_room { Ok(()) } else { Err(self.exhausted(terms.weight)) })
    }

    /// Makes `draft` the entry of its key. `None` if the key does not have what `basis` expects.
    ///
    /// # Safety
    /// The draft must be this cache's and have its value. It must have room for times exactly if `terms` has an expiry.
    #[inline]
    pub(super) unsafe fn insert(
        &self,
        draft: Draft<'_>,
        (hash, is_key): (u64, IsKey<'_>),
        terms: &Terms<'_>,
        basis: Basis,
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
            is_expected =
                basis.entry.as_ref().is_none_or(|old| alive.map(|(link, _)| link) == old.as_ref().map(Pin::link));
            if is_expected && basis.purges.is_some_and(|ended| !self.purges.are_only(ended)) {
                found.inspect(|&(old, _)| _ = writer.invalidate(old));
                std::mem::forget(draft.take());
                writer.discard(link);
                writer.collect = true;
                return Some(Some(Pin::new(&reader, link)));
            }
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
        misses.inspect(|&count| self.charges.sampler.miss(count, hash, weight, None));
        // These pins would keep the old entry's room taken.
        let (mut panic, mut has_room) = (FirstPanic::default(), false);
        panic.run(|| drop((key, basis)));
        panic.run(|| match &pin {
            Some(pin) => has_room = self.settle_in(shard, pin, &mut after),
            None => _ = self.finish(&mut after),
        });
        panic.finish();
        match pin.filter(|_| has_room) {
            None if is_expected => Err(self.exhausted(weight)),
            pin => Ok(pin),
        }
    }
}
