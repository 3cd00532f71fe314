//! One shard: its index, what its lock guards, and what must wait until that is released.

use std::collections::BTreeMap;
use std::task::Waker;

use super::after::After;
use super::census::RunningCensus;
use super::charges::{CacheCharges, LIMBO_BYTES};
use super::flags::{AWAITED, DETACHED, STALE};
use super::timer::Timer;
use crate::heap::bookkeeping;
use crate::sga::lockfree::{Clock, Index, Link, List, Node, Retired, Unreachable};
use crate::sync::Lock;
use crate::sync::atomic::Ordering::{Relaxed, Release};
use crate::units::KIB;

/// A shard's allowance runs ahead of what it holds by this part, up to [`AHEAD_MAX`].
const AHEAD_PART: usize = 256;
const AHEAD_MAX: usize = 32 * KIB;
/// Removed entries are disposed of when there are this many of them, or they weigh [`LIMBO_BYTES`].
const LIMBO_LEN: usize = 512;
/// The cache's count of entries is corrected when a shard's has changed by this part.
const RECOUNT_PART: usize = 8;
/// The most that a shard keeps parked.
const PARKED_MAX: usize = 2 * LIMBO_BYTES;
/// A shard that holds less than this parks nothing, since that would be too great a part of it.
const PARKS_FROM: usize = 8 * PARKED_MAX;

#[repr(C)]
pub(super) struct CacheShard {
    pub(super) index: Index,
    number: usize,
    state: Lock<ShardState>,
}

pub(super) struct ShardState {
    /// Has each node of the index that is `READY`.
    pub(super) clock: Clock,
    pub(super) census: RunningCensus,
    /// Removed entries that wait for a batch. They do not count as held.
    pub(super) limbo: Retired,
    /// Removed entries of an earlier batch, which are dropped one for each new entry. The next load then gets the very
    /// blocks that one old entry had. So the entries of one page keep their values in the same few pages, and evicting
    /// them frees those too.
    pub(super) parked: Unreachable,
    /// The shard's part of what the cache is granted. It runs a little ahead of what is held, so
    /// that most misses touch nothing outside the shard.
    pub(super) allowance: usize,
    /// The shard's part of the cache's count of entries.
    counted: usize,
    /// Who waits for which load, by ticket.
    pub(super) waiters: BTreeMap<(Link, u64), Waker>,
    pub(super) tickets: u64,
    pub(super) timer: Timer,
    pub(super) loads: u64,
    pub(super) evictions: u64,
    pub(super) invalidations: u64,
}

impl CacheShard {
    pub(super) fn new(number: usize) -> Self {
        let state = ShardState {
            clock: Clock::new(),
            census: RunningCensus::default(),
            limbo: Retired::default(),
            parked: Unreachable::default(),
            allowance: 0,
            counted: 0,
            waiters: BTreeMap::new(),
            tickets: 0,
            timer: Timer::default(),
            loads: 0,
            evictions: 0,
            invalidations: 0,
        };
        Self { index: Index::new(), number, state: Lock::new(state) }
    }

    /// Runs `work` under the lock, and adds what is left to do to `after`.
    #[inline(always)]
    pub(super) fn write<R>(
        &self,
        charges: &CacheCharges,
        after: &mut After,
        work: impl FnOnce(&mut ShardWriter<'_>) -> R,
    ) -> R {
        let state = &mut *self.state.lock();
        let mut writer = ShardWriter { charges, index: &self.index, state, collect: false, after };
        let result = work(&mut writer);
        writer.close(self.number);
        result
    }
}

/// The holder of a shard's lock, and so the writer of its index.
pub(super) struct ShardWriter<'a> {
    pub(super) charges: &'a CacheCharges,
    pub(super) index: &'a Index,
    pub(super) state: &'a mut ShardState,
    /// Whether to dispose of the removed entries without waiting for a batch.
    pub(super) collect: bool,
    after: &'a mut After,
}

impl<'a> ShardWriter<'a> {
    /// The weight of the shard's entries and tables.
    #[inline]
    pub(super) fn held(&self) -> usize {
        self.state.clock.weight() + self.state.clock.bytes() + self.index.bytes()
    }

    #[inline]
    fn close(&mut self, number: usize) {
        let held = self.held();
        let step = (held / AHEAD_PART).min(AHEAD_MAX);
        if self.state.allowance.wrapping_sub(held) > 2 * step {
            self.refit(step);
        }
        let limbo = &mut self.state.limbo;
        if self.collect || limbo.len() >= LIMBO_LEN || limbo.weight() >= LIMBO_BYTES {
            self.after.retired.append(std::mem::take(limbo));
            self.after.keeper = (!self.collect && held >= PARKS_FROM).then_some(number);
        }
        if self.collect {
            self.after.due.append(std::mem::take(&mut self.state.parked));
        }
    }

    /// Parks removed entries, and has the oldest dropped if that makes too many.
    pub(super) fn park(&mut self, entries: Unreachable) {
        self.state.parked.append(entries);
        self.unpark(self.state.parked.weight().saturating_sub(PARKED_MAX), |left, _| left != 0);
    }

    /// Has about as much of the parked entries dropped as a new entry weighs.
    #[inline]
    pub(super) fn keep_pace(&mut self, weight: usize) {
        self.unpark(weight, |left, next| left > next / 2);
    }

    /// Moves parked entries to those that are due while `more` accepts the bytes that are left and the next weight.
    #[inline]
    fn unpark(&mut self, mut bytes: usize, more: impl Fn(usize, usize) -> bool) {
        while let Some(entry) = self.state.parked.pop_if(|weight| more(bytes, weight)) {
            bytes = bytes.saturating_sub(entry.weight());
            self.after.due.append(entry);
        }
    }

    /// Lowers the allowance by what is no longer held, and returns that.
    pub(super) fn give_up(&mut self, held_before: usize) -> usize {
        self.trim();
        let held = self.held();
        self.allow((self.state.allowance + held).saturating_sub(held_before));
        held_before.saturating_sub(held)
    }

    fn refit(&mut self, step: usize) {
        self.trim();
        self.allow(self.held() + step);
    }

    pub(super) fn trim(&mut self) {
        // SAFETY: this is the writer.
        unsafe { self.index.trim(&self.charges.owner) };
    }

    pub(super) fn allow(&mut self, allowance: usize) {
        let change = allowance.wrapping_sub(std::mem::replace(&mut self.state.allowance, allowance)) as isize;
        self.charges.grant(change);
        let (entries, counted) = (self.index.len(), self.state.counted);
        if entries.abs_diff(counted) > counted / RECOUNT_PART {
            self.charges.count_entries(entries.wrapping_sub(counted) as isize);
            self.state.counted = entries;
        }
        *(if change > 0 { &mut self.after.grew } else { &mut self.after.shrank }) = true;
    }

    /// # Safety
    /// The node must be in this shard's index, and on no list.
    #[inline]
    pub(super) unsafe fn enlist(&mut self, link: Link, list: List) {
        // SAFETY: the caller's promise.
        unsafe {
            match list {
                List::None => self.state.clock.admit(link),
                _ => self.state.clock.push(link, list),
            }
            match list {
                List::Kept => self.charges.keep(link.node().weight() as isize),
                _ => self.state.census.count(link.node().weight(), 1),
            }
        }
    }

    /// # Safety
    /// The node must be on a list of this shard.
    #[inline]
    pub(super) unsafe fn unlist(&mut self, link: Link) -> List {
        // SAFETY: the caller's promise.
        let (list, node) = unsafe { (self.state.clock.remove(link), link.node()) };
        match list {
            List::Kept => self.charges.keep(-(node.weight() as isize)),
            _ => self.state.census.count(node.weight(), -1),
        }
        list
    }

    /// Removes a node that is on no list from the index, and retires it.
    ///
    /// # Safety
    /// The node must be in this shard's index, and nobody be loading it.
    #[inline]
    pub(super) unsafe fn retire(&mut self, link: Link) {
        // SAFETY: the caller's promise.
        unsafe {
            self.index.remove(link);
            self.state.limbo.push(link);
        }
    }

    /// Removes an entry and returns true, or spoils a load.
    ///
    /// # Safety
    /// The node must be in this shard's index.
    pub(super) unsafe fn invalidate(&mut self, link: Link) -> bool {
        // SAFETY: the caller's promise. A node of the index that is on no list is being loaded.
        unsafe {
            if link.node().list() == List::None {
                self.flag(link.node(), STALE);
                return false;
            }
            self.unlist(link);
            self.retire(link);
        }
        self.state.invalidations += 1;
        true
    }

    /// Sets flags of a node of this shard, and returns those that it had.
    #[inline]
    pub(super) fn flag(&mut self, node: &Node, flags: u8) -> u8 {
        let before = node.flags.load(Relaxed);
        node.flags.store(before | flags, Release);
        before
    }

    /// Ends the wait for a load, with `flags` that say how.
    #[inline]
    pub(super) fn conclude(&mut self, node: &Node, flags: u8) {
        if self.flag(node, flags) & (AWAITED | DETACHED) == AWAITED {
            self.wake(Link(node.into()));
        }
    }

    #[cold]
    fn wake(&mut self, link: Link) {
        let waiters = self.state.waiters.extract_if((link, 0)..=(link, u64::MAX), |_, _| true);
        bookkeeping(|| self.after.woken.extend(waiters.map(|(_, waker)| waker)));
    }
}
