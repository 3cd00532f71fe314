//! How an entry gets into a cache: by a load or by an insertion.
//!
//! A load puts its node into the index before the value is there. So a second loader finds it and
//! waits, and an invalidation finds it and spoils it.

use std::mem::ManuallyDrop;
use std::sync::Arc;
use std::time::{Duration, Instant};

use super::after::After;
use super::flags::{DEPENDS, DETACHED, FILLED, READY, STALE};
use super::home::Draft;
use super::matching::{Comparison, IsKey, Match};
use super::objects::{Object, RECORD_BYTES};
use super::raw::RawCache;
use super::shard::ShardWriter;
use super::wait::Wait;
use crate::error::Error;
use crate::heap::bookkeeping;
use crate::sga::lockfree::{Link, List, Pin, Reader};
use crate::sga::waits;
use crate::sync::atomic::Ordering::Relaxed;

/// What an entry weighs and depends on.
pub(super) struct Terms<'a> {
    pub(in crate::sga) weight: usize,
    pub(in crate::sga) objects: &'a [Object],
}

impl Terms<'_> {
    #[inline]
    fn weight(&self) -> usize {
        self.weight.saturating_add(self.objects.len() * RECORD_BYTES)
    }
}

pub(super) enum LoadTurn<'a> {
    /// The entry has come meanwhile.
    Hit(Pin),
    /// Another is loading it. Claim again when that is over.
    Busy(Box<Wait<'a>>),
    Won(Flight<'a>),
}

/// How an entry comes into the cache.
enum Arrival<'a> {
    /// Its node is in the index already. `epoch` counts the invalidations of objects before the load began.
    Loaded { epoch: u64 },
    /// It takes the place of whatever its key has.
    Inserted(Comparison<'a>),
}

/// The right and the duty to load a key. Dropping it lets a waiter take over.
pub(super) struct Flight<'a> {
    raw: &'a Arc<RawCache>,
    link: Link,
    hash: u64,
    /// The invalidations of objects before the load began.
    epoch: u64,
    /// The purges that had ended by then.
    purges: usize,
    timing: Option<(Instant, u64)>,
}

impl RawCache {
    /// Makes `draft` the load of its key, unless that has an entry or a load.
    #[inline]
    pub(in crate::sga) fn claim<'a>(
        self: &'a Arc<Self>,
        draft: Draft<'_>,
        hash: u64,
        is_key: IsKey<'_>,
    ) -> LoadTurn<'a> {
        let (shard, link, reader) = (self.shard_number(hash), draft.link, Reader::current());
        let (epoch, purges) = (self.pool.objects.epoch(), self.purges.ended());
        let (mut key, mut after) = (Comparison::new(hash, is_key), After::default());
        let attempt = |key: &Comparison<'_>, writer: &mut ShardWriter<'_>| {
            // SAFETY: this is the writer, a node of the index is not retired, and the draft is ours.
            unsafe {
                if let Some((found, node)) = key.decide(writer)? {
                    return Some(Err((Pin::new(&reader, found), node.list() != List::None)));
                }
                if !writer.index.insert(link, &self.charges.owner) {
                    writer.flag(link.node(), DETACHED);
                }
            }
            Some(Ok(writer.state.timer.scale()))
        };
        let outcome = self.until_compared(shard, &mut key, &mut after, |key, after| {
            self.locked(shard, after, |writer| attempt(key, writer))
        });
        let claim = match outcome {
            Ok(scale) => {
                std::mem::forget(draft);
                LoadTurn::Won(Flight {
                    raw: self,
                    link,
                    hash,
                    epoch,
                    purges,
                    timing: (scale != 0).then(|| (Instant::now(), scale)),
                })
            }
            Err((pin, true)) => {
                pin.node().touch();
                LoadTurn::Hit(pin)
            }
            Err((pin, false)) => LoadTurn::Busy(bookkeeping(|| Box::new(Wait::new(self, shard, pin)))),
        };
        // This drops values, which may ask for the key.
        let settle = || self.finish_key(key, &mut after) && self.fit(shard, 0);
        match &claim {
            LoadTurn::Won(flight) => flight.run(settle),
            _ => settle(),
        };
        claim
    }

    /// Makes `draft`, which has its value, the entry of its key.
    pub(in crate::sga) fn insert(
        self: &Arc<Self>,
        draft: Draft<'_>,
        hash: u64,
        is_key: IsKey<'_>,
        terms: &Terms<'_>,
    ) -> Result<(), Error> {
        let (link, weight, reader) = (draft.link, terms.weight(), Reader::current());
        if let Err(error) = self.check_weight(weight) {
            self.invalidate(hash, is_key);
            return Err(error);
        }
        let (mut draft, mut absent) = (Some(draft), false);
        // SAFETY: this is the writer, and the node is ours until it is in the index.
        let insert = |writer: &mut ShardWriter<'_>, found: Match<'_>, _| unsafe {
            link.node().set_weight(weight);
            writer.flag(link.node(), READY);
            let mut list = List::None;
            absent = found.is_none();
            match found {
                Some((old, node)) => {
                    writer.index.replace(old, link);
                    if node.list() == List::None {
                        writer.conclude(node, DETACHED);
                    } else {
                        list = writer.unlist(old);
                        link.node().touch();
                        writer.state.limbo.push(old);
                    }
                }
                None if writer.index.insert(link, &self.charges.owner) => {}
                None => return (None, false),
            }
            std::mem::forget(draft.take());
            writer.enlist(link, list);
            (Some(Pin::new(&reader, link)), true)
        };
        let (shard, mut key) = (self.shard_number(hash), Comparison::new(hash, is_key));
        key.learn(&self.shards[shard].index);
        let (_, cached) = self.publish(link, shard, terms, Arrival::Inserted(key), insert);
        if absent {
            self.charges.sampler.miss(hash, weight, None);
        }
        if cached { Ok(()) } else { Err(self.exhausted(weight)) }
    }

    /// Runs `enter`, which is told what the key has and whether the entry's objects are unchanged. It pins the entry,
    /// and says whether it is now in the cache. Then makes room, or else takes it out again.
    #[inline]
    fn publish(
        self: &Arc<Self>,
        link: Link,
        shard: usize,
        terms: &Terms<'_>,
        arrival: Arrival<'_>,
        mut enter: impl FnMut(&mut ShardWriter<'_>, Match<'_>, bool) -> (Option<Pin>, bool),
    ) -> (Option<Pin>, bool) {
        let mut attempt = |key: Option<&Comparison<'_>>, epoch: Option<u64>, after: &mut After| {
            let mut records = (!terms.objects.is_empty()).then(|| self.pool.objects.lock());
            self.locked(shard, after, |writer| {
                let found = key.map_or(Some(None), |key| key.decide(writer))?;
                let unchanged =
                    records.as_ref().zip(epoch).is_none_or(|(all, epoch)| all.unchanged(terms.objects, epoch));
                let (pin, entered) = enter(writer, found, unchanged);
                if let (Some(pin), true, Some(records)) = (&pin, entered, &mut records) {
                    writer.flag(pin.node(), DEPENDS);
                    records.add(link, terms.objects, &(Arc::downgrade(self) as _));
                }
                writer.keep_pace(terms.weight());
                Some((pin, entered))
            })
        };
        let mut after = After::default();
        let ((pin, entered), grew) = match arrival {
            Arrival::Loaded { epoch } => {
                (attempt(None, Some(epoch), &mut after).expect("a load compares no key"), self.finish(&mut after))
            }
            Arrival::Inserted(mut key) => {
                let entered =
                    self.until_compared(shard, &mut key, &mut after, |key, after| attempt(Some(key), None, after));
                (entered, self.finish_key(key, &mut after))
            }
        };
        let fits = !grew || self.fit(shard, terms.weight());
        if let (Some(pin), false) = (&pin, fits) {
            self.expel(shard, pin);
        }
        (pin, entered && fits)
    }

    #[cold]
    fn expel(&self, shard: usize, pin: &Pin) {
        self.write(shard, |writer| {
            if pin.node().list() != List::None {
                // SAFETY: it is on a list of this shard, and so in the index.
                unsafe {
                    writer.unlist(pin.link());
                    writer.retire(pin.link());
                }
                writer.state.evictions += 1;
                writer.collect = true;
            }
        });
    }
}

impl Flight<'_> {
    #[inline]
    pub(in crate::sga) fn link(&self) -> Link {
        self.link
    }

    /// Runs a loader, or a part of one, so that a wait inside it can tell if it would never end.
    #[inline]
    pub(in crate::sga) fn run<R>(&self, loader: impl FnOnce() -> R) -> R {
        waits::loading(self.link, loader)
    }

    /// Ends the load. The entry is cached unless it was spoilt or finds no room; the pin is good
    /// either way.
    ///
    /// # Safety
    /// The value must have been written.
    #[inline]
    pub(in crate::sga) unsafe fn land(self, terms: &Terms<'_>) -> Result<Pin, Error> {
        let (weight, reader, time) = (terms.weight(), Reader::current(), self.time());
        let verdict = self.raw.check_weight(weight);
        let this = ManuallyDrop::new(self);
        // SAFETY: the node is this flight's, and in the index unless it is detached.
        let land = |writer: &mut ShardWriter<'_>, _: Match<'_>, unchanged: bool| unsafe {
            let (node, pin) = (this.link.node(), Pin::new(&reader, this.link));
            node.set_weight(weight);
            writer.count_load(time);
            let unchanged = unchanged && this.raw.purges.are_only(this.purges);
            let fresh = verdict.is_ok() && unchanged && node.flags.load(Relaxed) & (STALE | DETACHED) == 0;
            if fresh {
                writer.enlist(this.link, List::None);
                writer.conclude(node, READY | FILLED);
            } else {
                writer.abandon(this.link, FILLED);
                writer.collect = true;
            }
            (Some(pin), fresh)
        };
        this.raw.charges.sampler.miss(this.hash, weight, time.map(|(time, _)| time));
        let (pin, _) = this.raw.publish(
            this.link,
            this.raw.shard_number(this.hash),
            terms,
            Arrival::Loaded { epoch: this.epoch },
            land,
        );
        verdict.map(|()| pin.expect("a load is always pinned"))
    }

    #[inline]
    fn time(&self) -> Option<(Duration, u64)> {
        self.timing.map(|(start, scale)| (start.elapsed(), scale))
    }
}

impl Drop for Flight<'_> {
    fn drop(&mut self) {
        let time = self.time();
        self.raw.write(self.raw.shard_number(self.hash), |writer| {
            writer.count_load(time);
            // SAFETY: the node is this flight's.
            unsafe { writer.abandon(self.link, 0) }
        });
    }
}

impl ShardWriter<'_> {
    #[inline]
    fn count_load(&mut self, time: Option<(Duration, u64)>) {
        self.state.loads += 1;
        if let Some((time, scale)) = time {
            self.state.timer.add(time, scale);
        }
    }

    /// Retires the node of a load that is not to be cached.
    ///
    /// # Safety
    /// The caller must give up a load of this shard.
    unsafe fn abandon(&mut self, link: Link, flags: u8) {
        // SAFETY: the caller's promise, and a load is in the index until it is detached.
        unsafe {
            let detached = link.node().flags.load(Relaxed) & DETACHED != 0;
            self.conclude(link.node(), flags | DETACHED);
            if detached { self.state.limbo.push(link) } else { self.retire(link) }
        }
    }
}
