//! One shard: its index, what its lock guards, and what must wait until that is released.

use std::collections::{BTreeMap, BTreeSet};
use std::task::Waker;

use super::after::After;
use super::census::RunningCensus;
use super::charges::{CacheCharges, LIMBO_BYTES};
use super::flags::{AWAITED, DEPENDS, DETACHED, MEASURED, STALE};
use super::removal::RemovalCause;
use super::timer::Timer;
use super::times::{Nanos, Times};
use crate::heap::bookkeeping;
use crate::sga::lockfree::{Clock, Index, Link, List, Node, Retired, Unreachable, is_only_reader};
use crate::sync::Lock;
use crate::sync::atomic::Ordering::Relaxed;
use crate::units::KIB;

/// A shard's allowance runs ahead of what it holds by this part, up to [`AHEAD_MAX`]. In a small shard it runs
/// ahead by [`AHEAD_MIN`] if that is at most [`SMALL_AHEAD_PART`], so that a round of eviction takes enough entries.
const AHEAD_PART: usize = 256;
const SMALL_AHEAD_PART: usize = 64;
const AHEAD_MIN: usize = 2 * KIB;
const AHEAD_MAX: usize = 32 * KIB;
/// Removed entries are disposed of when they weigh [`LIMBO_BYTES`], or when there are this many of them: while their fence
/// takes a system call, and while it does not.
const LIMBO_LENS: [usize; 2] = [512, 32];
/// The cache's count of entries is corrected when a shard's has changed by this part.
const RECOUNT_PART: usize = 8;
/// The most that a shard keeps parked.
const PARKED_MAX: usize = 2 * LIMBO_BYTES;
/// A shard that holds less than this parks nothing, since that would be too great a part of it.
const PARKS_FROM: usize = 8 * PARKED_MAX;

#[inline(always)]
fn step_ahead(held: usize) -> usize {
    (held / AHEAD_PART).clamp(AHEAD_MIN, AHEAD_MAX).min(held / SMALL_AHEAD_PART)
}

#[repr(C)]
pub(super) struct CacheShard {
    pub(super) index: Index,
    number: usize,
    state: Lock<ShardState>,
}

pub(super) struct ShardState {
    /// Has each node of the index that is ready.
    pub(super) clock: Clock,
    /// How many of those have a measured weight, and what each of them counts for beyond that.
    pub(super) measured: usize,
    pub(super) surcharge: usize,
    /// Those that can expire, by when they should next be looked at.
    pub(super) timed: BTreeSet<(Nanos, Link)>,
    /// Whether the cache has a listener for removals.
    listens: bool,
    /// Whether entries own no memory, and have the same block unless they say when they expire.
    is_bare: bool,
    pub(super) census: RunningCensus,
    /// Removed entries that wait for a batch. They do not count as held.
    pub(super) limbo: Retired,
    /// Whether some of them were loads.
    has_debris: bool,
    /// Removed entries of an earlier batch, which are dropped one for each new entry. The next load then gets the very
    /// blocks that one old entry had. So the entries of one page keep their values in the same few pages, and evicting
    /// them frees those too. If entries own no memory, a new one simply takes over a parked one's block.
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
    /// The entries that were removed, by the number of their cause.
    pub(super) removals: [u64; 4],
}

impl CacheShard {
    pub(super) fn new(number: usize, listens: bool, is_bare: bool) -> Self {
        let state = ShardState {
            clock: Clock::new(),
            measured: 0,
            surcharge: 0,
            timed: BTreeSet::new(),
            listens,
            is_bare,
            census: RunningCensus::default(),
            limbo: Retired::default(),
            has_debris: false,
            parked: Unreachable::default(),
            allowance: 0,
            counted: 0,
            waiters: BTreeMap::new(),
            tickets: 0,
            timer: Timer::default(),
            loads: 0,
            removals: [0; 4],
        };
        Self { index: Index::new(), number, state: Lock::new(state) }
    }

    /// Returns when the writer that has the lock now is done.
    pub(super) fn wait_for_writer(&self) {
        drop(self.state.lock());
    }

    /// Runs `work` under the lock. It must not change what the shard holds, and must wake nobody.
    #[inline(always)]
    pub(super) fn write_lightly<R>(&self, charges: &CacheCharges, work: impl FnOnce(&mut ShardWriter<'_>) -> R) -> R {
        let (state, mut after) = (&mut *self.state.lock(), After::UNDROPPED);
        work(&mut ShardWriter { charges, index: &self.index, state, collect: false, after: &mut after })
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
        let ShardState { clock, measured, surcharge, .. } = &*self.state;
        clock.weight() + measured * surcharge + clock.bytes() + self.index.bytes()
    }

    /// Counts the cache's surcharge as it is now. The caller must then fit the cache.
    #[inline]
    pub(super) fn take_surcharge(&mut self) {
        self.state.surcharge = self.charges.surcharge.each();
    }

    #[inline(always)]
    fn close(&mut self, number: usize) {
        let (held, limbo) = (self.held(), &self.state.limbo);
        let weight = limbo.weight() + limbo.len() * self.state.surcharge;
        let is_batch =
            self.collect || limbo.len() >= LIMBO_LENS[usize::from(is_only_reader())] || weight >= LIMBO_BYTES;
        if is_batch || self.state.allowance.wrapping_sub(held) > 2 * step_ahead(held) {
            self.settle(number, is_batch);
        }
    }

    /// Brings the allowance in line with what is held, and hands on the removed entries if they make a batch.
    #[inline(never)]
    fn settle(&mut self, number: usize, is_batch: bool) {
        let held = self.held();
        if self.state.allowance.wrapping_sub(held) > 2 * step_ahead(held) {
            self.trim();
            self.allow(self.held() + step_ahead(held));
        }
        if is_batch {
            let seldom = self.after.seldom();
            seldom.retired.append(std::mem::take(&mut self.state.limbo));
            let parks = held >= PARKS_FROM && self.state.surcharge == 0 || self.state.is_bare;
            seldom.keeper = (!std::mem::take(&mut self.state.has_debris) && parks && !self.collect).then_some(number);
            seldom.collect |= self.collect;
        }
        if self.collect {
            self.after.due.append(std::mem::take(&mut self.state.parked));
        }
    }

    /// Parks removed entries, and has the oldest dropped if that makes too many.
    pub(super) fn park(&mut self, entries: Unreachable) {
        self.state.parked.append(entries);
        let most = if self.state.is_bare { PARKED_MAX.min(self.held() / 2) } else { PARKED_MAX };
        self.unpark(self.state.parked.weight().saturating_sub(most), |left, _| left != 0);
    }

    /// The block of a parked entry that needs no dropping, for a new one. There is none if a node of the index has
    /// its hash, or if the index might not take it.
    #[inline(always)]
    pub(super) fn spare_block(&mut self, hash: u64, timed: bool) -> Option<Link> {
        // SAFETY: this is the writer, and the nodes of the index are allocated.
        let is_vacant = unsafe { self.index.get(hash, |other| other.node().hash() as u32 == hash as u32) }.is_none();
        let suits = |node: &Node| node.mark.is_timed() == timed && node.flags.load(Relaxed) & DEPENDS == 0;
        if is_vacant && self.state.is_bare && !self.index.would_grow() {
            self.state.parked.take_if(suits)
        } else {
            None
        }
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
            self.after.is_needed = true;
        }
    }

    /// Lowers the allowance by what is no longer held, and returns that.
    pub(super) fn give_up(&mut self, held_before: usize) -> usize {
        self.trim();
        let held = self.held();
        self.allow((self.state.allowance + held).saturating_sub(held_before));
        held_before.saturating_sub(held)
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
        self.after.grew |= change > 0;
        self.after.is_needed = true;
    }

    /// Makes a node an entry: on `list`, or where a new one belongs if that is `None`.
    ///
    /// # Safety
    /// The node must be in this shard's index or take another's place there next. It must be on no list, and have its
    /// value, its weight and its times.
    #[inline(always)]
    pub(super) unsafe fn admit(&mut self, link: Link, list: List, is_measured: bool) {
        // SAFETY: the caller's promise.
        unsafe {
            if is_measured {
                self.flag(link.node(), MEASURED);
                self.state.measured += 1;
                self.take_surcharge();
            }
            link.node().mark.set_ready();
            self.enlist(link, list);
            if let Some(times) = Times::of(link) {
                self.file(link, times);
            }
        }
    }

    /// # Safety
    /// The node must be an entry of this shard that is on no list.
    #[inline(always)]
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
    pub(super) unsafe fn unlist(&mut self, link: Link) -> List {
        // SAFETY: the caller's promise.
        let (list, node) = unsafe { (self.state.clock.remove(link), link.node()) };
        match list {
            List::Kept => self.charges.keep(-(node.weight() as isize)),
            _ => self.state.census.count(node.weight(), -1),
        }
        list
    }

    /// Makes an entry's weight a stated one.
    pub(super) fn unmeasure(&mut self, node: &Node) {
        let flags = node.flags.load(Relaxed);
        self.state.measured -= usize::from(flags & MEASURED != 0);
        node.flags.store(flags & !MEASURED, Relaxed);
    }

    /// Retires an entry, and notes why.
    ///
    /// # Safety
    /// The caller must give up an entry of this shard that it has taken off its list and out of the index.
    #[inline(always)]
    pub(super) unsafe fn retire(&mut self, link: Link, cause: RemovalCause) {
        // SAFETY: the caller's promise.
        unsafe {
            self.state.measured -= usize::from(self.flag(link.node(), cause.to_flags()) & MEASURED != 0);
            self.state.removals[cause as usize] += 1;
            if let Some(times) = Times::of(link) {
                self.unfile(link, times);
            }
            if self.state.listens { self.after.seldom().unheard.push(link) } else { self.state.limbo.push(link) }
        }
    }

    /// # Safety
    /// The node must be on a list of this shard.
    pub(super) unsafe fn remove(&mut self, link: Link, cause: RemovalCause) {
        // SAFETY: the caller's promise, and such a node is in the index.
        unsafe {
            self.unlist(link);
            self.index.remove(link);
            self.retire(link, cause);
        }
    }

    /// Retires the node of a load. Its weight does not show what its key owns, so its batch is not parked.
    ///
    /// # Safety
    /// The caller must give up a node of this shard that is in no index and has never been on a list.
    pub(super) unsafe fn discard(&mut self, link: Link) {
        self.state.has_debris = true;
        // SAFETY: the caller's promise.
        unsafe { self.state.limbo.push(link) };
    }

    /// Has the cache fitted afterwards.
    pub(super) fn needs_room(&mut self) {
        (self.after.grew, self.after.is_needed) = (true, true);
    }

    /// Removes an entry, or spoils a load. Returns whether that was an entry that had not expired.
    ///
    /// # Safety
    /// The node must be in this shard's index.
    pub(super) unsafe fn invalidate(&mut self, link: Link) -> bool {
        // SAFETY: the caller's promise. A node of the index that is on no list is being loaded.
        unsafe {
            if link.node().list() == List::None {
                self.flag_load(link, link.node(), STALE);
                return false;
            }
            let is_alive = !Times::of(link).is_some_and(Times::is_over);
            self.remove(link, if is_alive { RemovalCause::Invalidated } else { RemovalCause::Expired });
            is_alive
        }
    }

    /// Sets `STALE` or `AWAITED` on a load. One that has both is not waited for without end.
    pub(super) fn flag_load(&mut self, link: Link, node: &Node, flag: u8) {
        if self.flag(node, flag) & (STALE | AWAITED) == (STALE | AWAITED) & !flag {
            self.after.note_spoilt(node.hash(), link);
        }
    }

    /// Sets flags of a node of this shard, and returns those that it had.
    #[inline]
    pub(super) fn flag(&mut self, node: &Node, flags: u8) -> u8 {
        let before = node.flags.load(Relaxed);
        node.flags.store(before | flags, Relaxed);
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
        bookkeeping(|| self.after.seldom().woken.extend(waiters.map(|(_, waker)| waker)));
    }
}
