//! A load, from the claim of its key to its landing in the cache.
//!
//! A load puts its node into the index before the value is there. So a second loader finds it and
//! waits, and an invalidation finds it and spoils it.

use std::mem::ManuallyDrop;
use std::time::Duration;

use super::after::After;
use super::flags::{DETACHED, FILLED, STALE};
use super::home::Draft;
use super::matching::{Comparison, IsKey};
use super::publish::Terms;
use super::raw::RawCache;
use super::removal::RemovalCause;
use super::shard::ShardWriter;
use super::throttle::Booking;
use super::times::{self, Nanos, Times};
use super::wait::Wait;
use crate::error::Error;
use crate::heap::bookkeeping;
use crate::sga::lockfree::{Link, List, Node, Pin, Reader};
use crate::sga::waits;
use crate::sync::atomic::Ordering::Relaxed;

pub(super) enum LoadTurn<'a> {
    /// The entry has come meanwhile.
    Hit(Pin),
    /// Another is loading it. Claim again when that is over.
    Busy(Box<Wait<'a>>),
    Won(Flight<'a>),
}

/// The right and the duty to load a key. Dropping it lets a waiter take over.
pub(super) struct Flight<'a> {
    raw: &'a RawCache,
    link: Link,
    hash: u64,
    /// The invalidations of objects before the load began.
    epoch: u64,
    /// The purges that had ended by then.
    purges: usize,
    /// When the load began, and how many loads its time stands for. That is 0 if it is not timed.
    timing: (Nanos, u64),
}

impl RawCache {
    /// Starts a load in the block of an evicted entry, if entries own no memory and nothing stands in the way. That spares
    /// it the heap and the cache's account, which all threads share.
    ///
    /// # Safety
    /// `write_key` must write the key of an entry of this cache, and do nothing else.
    #[inline(always)]
    pub(super) unsafe fn claim_spare(&self, hash: u64, write_key: impl FnOnce(Link)) -> Option<Flight<'_>> {
        let (epoch, purges, timed) = (self.pool.objects.epoch(), self.purges.ended(), self.lifetime.is_set());
        // SAFETY: the block is of the kind that the load needs, and ours until it is in the index.
        let (link, scale) = self.shard(hash).write_lightly(
            &self.charges,
            #[inline(always)]
            |writer| unsafe {
                let link = writer.spare_block(hash, timed)?;
                writer.state.clock.expect(hash);
                link.0.write(Node::new(hash, 0, timed));
                write_key(link);
                writer.index_load(link);
                Some((link, writer.state.timer.scale()))
            },
        )?;
        Some(Flight { raw: self, link, hash, epoch, purges, timing: start_timing(scale) })
    }

    /// Makes `draft` the load of its key, unless that has an entry or a load.
    #[inline(always)]
    pub(in crate::sga) fn claim(&self, draft: Draft<'_>, hash: u64, is_key: IsKey<'_>) -> LoadTurn<'_> {
        let (shard, link, reader) = (self.shard_number(hash), draft.link, Reader::current());
        let (epoch, purges) = (self.pool.objects.epoch(), self.purges.ended());
        let (mut key, mut after) = (Comparison::new(hash, is_key), After::default());
        let outcome = self.until_compared(
            shard,
            &mut key,
            &mut after,
            #[inline(always)]
            |key, after| {
                // SAFETY: this is the writer, and the draft is ours.
                self.locked(
                    shard,
                    after,
                    #[inline(always)]
                    |writer| unsafe {
                        if let Some((found, _)) = key.decide(writer)?
                            && let Some(taken) = writer.join(&reader, found)
                        {
                            return Some(Err(taken));
                        }
                        writer.state.clock.expect(hash);
                        writer.index_load(link);
                        Some(Ok(writer.state.timer.scale()))
                    },
                )
            },
        );
        // Finishing drops values, which may ask for the key.
        let is_done = key.is_empty() && !after.is_needed;
        let mut settle = |key| _ = self.finish_key(key, &mut after) && self.fit(shard, 0);
        match outcome {
            Ok(scale) => {
                std::mem::forget(draft);
                let timing = start_timing(scale);
                let flight = Flight { raw: self, link, hash, epoch, purges, timing };
                if !is_done {
                    flight.run(|| settle(key));
                }
                LoadTurn::Won(flight)
            }
            Err((pin, is_entry)) => {
                settle(key);
                // If the key's `Drop` panicked after the result is made, that would be leaked.
                drop(draft);
                match is_entry {
                    true => LoadTurn::Hit(pin),
                    false => LoadTurn::Busy(bookkeeping(|| Box::new(Wait::new(self, shard, pin)))),
                }
            }
        }
    }
}

#[inline(always)]
fn start_timing(scale: u64) -> (Nanos, u64) {
    (if scale == 0 { 0 } else { times::now() }, scale)
}

impl Flight<'_> {
    #[inline]
    pub(in crate::sga) fn link(&self) -> Link {
        self.link
    }

    #[inline]
    pub(super) fn hash(&self) -> u64 {
        self.hash
    }

    /// Runs a loader, or a part of one, so that a wait inside it can tell if it would never end.
    #[inline(always)]
    pub(in crate::sga) fn run<R>(&self, loader: impl FnOnce() -> R) -> R {
        waits::loading(self.link, loader)
    }

    /// Goes on with another node. Those who wait for the old one come to wait for that, once the result is finished.
    ///
    /// # Safety
    /// The draft must be this cache's, and have this load's hash and no value.
    #[inline(always)]
    pub(super) unsafe fn move_to(&mut self, draft: Draft<'_>) -> After {
        let (new, mut after) = (ManuallyDrop::new(draft).link, After::default());
        let old = std::mem::replace(&mut self.link, new);
        // SAFETY: both nodes are this flight's, and the old one is in the index unless it is detached.
        self.raw.locked(self.raw.shard_number(self.hash), &mut after, |writer| unsafe {
            let flags = old.node().flags.load(Relaxed) & (STALE | DETACHED);
            writer.flag(new.node(), flags);
            if flags & DETACHED == 0 {
                writer.index.replace(old, new);
            }
            writer.conclude(old.node(), DETACHED);
            writer.discard(old);
        });
        after
    }

    /// Ends the load. The entry is cached unless it was spoilt or finds no room; the pin is good either way.
    ///
    /// # Safety
    /// The value must have been written. The node must have room for times exactly if `terms` has an expiry.
    #[inline(always)]
    pub(in crate::sga) unsafe fn land(self, terms: &Terms<'_>, booking: Option<Booking<'_>>) -> Result<Pin, Error> {
        let Self { raw, link, hash, epoch, purges, .. } = self;
        let (reader, time, shard) = (Reader::current(), self.time(), raw.shard_number(hash));
        std::mem::forget(self);
        // SAFETY: the caller's promise.
        let weight = unsafe { raw.apply(link, terms) };
        if let Err(error) = raw.check_weight(weight) {
            raw.charges.sampler.miss(1, hash, weight, time.map(|(time, _)| time));
            // SAFETY: the node is this flight's, and has its value.
            unsafe { raw.abandon(link, hash, FILLED, time) };
            return Err(error);
        }
        let (mut records, mut after) = (raw.records_for(terms), After::UNDROPPED);
        // SAFETY: the node is this flight's, and in the index unless it is detached.
        let (pin, misses) = raw.locked(
            shard,
            &mut after,
            #[inline(always)]
            |writer| unsafe {
                let (node, pin) = (link.node(), Pin::new(&reader, link));
                writer.count_load(time);
                if records.as_ref().is_none_or(|all| all.unchanged(terms.objects, epoch))
                    && raw.purges.are_only(purges)
                    && node.flags.load(Relaxed) & (STALE | DETACHED) == 0
                {
                    raw.enter(writer, (link, List::None), terms, records.as_deref_mut());
                    writer.conclude(node, FILLED);
                } else {
                    writer.abandon(link, FILLED);
                    // The value counts against the cache for as long as it is pinned.
                    writer.needs_room();
                }
                (pin, writer.state.timer.count_miss())
            },
        );
        drop(records);
        // The entry takes over the room that was kept for its load.
        drop(booking);
        let weight = weight + raw.charges.surcharge.each();
        raw.charges.sampler.miss(misses, hash, weight, time.map(|(time, _)| time));
        raw.throttle.note(weight);
        raw.settle_in(shard, &pin, &mut after);
        Ok(pin)
    }

    #[inline(always)]
    fn time(&self) -> Option<(Duration, u64)> {
        let (start, scale) = self.timing;
        (scale != 0).then(|| (Duration::from_nanos(times::now().saturating_sub(start)), scale))
    }
}

impl Drop for Flight<'_> {
    #[inline(always)]
    fn drop(&mut self) {
        // SAFETY: the node is this flight's.
        unsafe { self.raw.abandon(self.link, self.hash, 0, self.time()) };
    }
}

impl RawCache {
    /// # Safety
    /// The caller must give up a load of this cache. `flags` must be `FILLED` if it has a value, and else 0.
    #[cold]
    #[inline(never)]
    unsafe fn abandon(&self, link: Link, hash: u64, flags: u8, time: Option<(Duration, u64)>) {
        self.write(self.shard_number(hash), |writer| {
            writer.count_load(time);
            // SAFETY: the caller's promise.
            unsafe {
                // A waiter's pin may keep it for a moment, and must not make the cache evict for it.
                link.node().set_weight(self.bare_weight);
                writer.abandon(link, flags);
            }
        });
    }
}

impl ShardWriter<'_> {
    /// Puts a load into the index, or detaches it if that has no room.
    ///
    /// # Safety
    /// The node must be the caller's, and in no index.
    #[inline(always)]
    unsafe fn index_load(&mut self, link: Link) {
        // SAFETY: the caller's promise, and this is the writer.
        unsafe {
            if !self.index.insert(link, &self.charges.owner) {
                self.flag(link.node(), DETACHED);
            }
        }
    }

    /// Pins a key's entry or load, and says whether it is an entry. An entry that has expired is removed instead.
    ///
    /// # Safety
    /// The node must be in this shard's index.
    #[inline(never)]
    unsafe fn join(&mut self, reader: &Reader, link: Link) -> Option<(Pin, bool)> {
        // SAFETY: the caller's promise, and a node on a list is ready. The lock holds the node (PIN-4).
        unsafe {
            let is_entry = link.node().list() != List::None;
            if is_entry && !Times::of(link).is_none_or(Times::renew) {
                self.remove(link, RemovalCause::Expired);
                return None;
            }
            link.node().mark.hit();
            Some((Pin::new(reader, link), is_entry))
        }
    }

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
            if link.node().flags.load(Relaxed) & DETACHED == 0 {
                self.index.remove(link);
            }
            self.conclude(link.node(), flags | DETACHED);
            self.discard(link);
            self.collect |= flags & FILLED != 0;
        }
    }
}
