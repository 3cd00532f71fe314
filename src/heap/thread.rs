//! A thread's heap: its bins, the stacks behind them, and what happens when one runs empty or over.
//!
//! A sweep closes each bin. The owner reopens one when it next uses it, so a bin that the following
//! sweep finds closed is idle, and that sweep empties it, even while its thread sleeps.
//!
//! A heap is *awake* from when its thread opens a bin until a sweep finds all of them idle and empty. Sweeps visit only
//! heaps that are awake, so a thread that sleeps costs the others nothing.
//!
//! The BIN rules in `docs/protocols.md` say how the owner and a sweeper share a bin.

use std::ptr::{self, NonNull};

use super::bin::{BinSlot, Bins};
use super::class::{BINS, CACHED_SUM, Class};
use super::depot;
use crate::sync::atomic::Ordering::{Acquire, Relaxed, Release};
use crate::sync::atomic::{AtomicBool, AtomicPtr};
use crate::sync::{RawLock, const_fn, global};

/// A bin starts small, and doubles each time that it runs empty or over, this many times.
const LEVELS: u8 = 5;
/// A bin gets a short stack first, and one of its full capacity only if it outgrows that.
const SHORT_SHIFT: u8 = 3;
/// The bytes that all of a heap's stacks can take. Most of it is never touched.
pub(super) const AREA: usize = (CACHED_SUM + (CACHED_SUM >> SHORT_SHIFT) + 2 * BINS) * size_of::<BinSlot>();

#[repr(C, align(64))]
pub(super) struct ThreadHeap {
    pub(super) bins: Bins,
    stacks: RawLock<Stacks>,
    /// Whether it is in a list of [`AwakeHeaps`], or is being swept. It changes only under the lock of the stacks.
    awake: AtomicBool,
    next_awake: AtomicPtr<ThreadHeap>,
}

global! {
    /// The heaps that have woken, or were left awake by a sweep, since a sweeper last took this list.
    static AWAKE: AtomicPtr<ThreadHeap> = AtomicPtr::new(ptr::null_mut());
}

/// Heaps that are awake, and that only this value's holder may [visit](ThreadHeap::visit).
pub(super) struct AwakeHeaps(Option<&'static ThreadHeap>);

impl AwakeHeaps {
    pub(super) const NONE: Self = Self(None);

    /// Takes all of the heaps that are awake and in no other such list.
    pub(super) fn take() -> Self {
        // SAFETY: only heaps that last for good are listed.
        Self(unsafe { AWAKE.swap(ptr::null_mut(), Acquire).as_ref() })
    }

    pub(super) fn is_empty(&self) -> bool {
        self.0.is_none()
    }
}

impl Iterator for AwakeHeaps {
    type Item = &'static ThreadHeap;

    fn next(&mut self) -> Option<Self::Item> {
        let heap = self.0?;
        // SAFETY: as in `take`. Nobody changes the link until the heap has been visited (BIN-6).
        self.0 = unsafe { heap.next_awake.load(Relaxed).as_ref() };
        Some(heap)
    }
}

struct Stacks {
    /// Where the next stack is cut from the heap's area.
    unused: *mut BinSlot,
    each: [BinStack; BINS],
}

// SAFETY: the area belongs to the heap, whichever thread has that.
unsafe impl Send for Stacks {}

/// ```text
/// the blocks are in base + stolen..top        top ≤ base + room        stolen = 0 while it is open
/// ```
#[derive(Clone, Copy)]
struct BinStack {
    base: *mut BinSlot,
    room: u16,
    stolen: u16,
    level: u8,
    closed: bool,
}

impl BinStack {
    const NONE: Self = Self { base: ptr::null_mut(), room: 0, stolen: 0, level: 0, closed: false };

    fn capacity(&self, class: Class) -> usize {
        (usize::from(class.shape().cached) >> (LEVELS - self.level)).max(2)
    }

    fn len(&self, top: *mut BinSlot) -> usize {
        top.addr().saturating_sub(self.base.wrapping_add(self.stolen.into()).addr()) / size_of::<BinSlot>()
    }

    /// Returns the oldest `count` blocks to their pages. `keeper` is as for `depot::put`.
    ///
    /// # Safety
    /// The stack must have that many, and the owner must not be able to pop them.
    unsafe fn steal(&mut self, class: Class, count: usize, keeper: Option<usize>) {
        #[cfg(granule_loom)]
        (0..count)
            .for_each(|at| crate::sync::models::note_access(self.base.wrapping_add(usize::from(self.stolen) + at)));
        if count != 0 {
            // SAFETY: the caller's promise.
            unsafe {
                depot::put(class, std::slice::from_raw_parts_mut(self.base.add(self.stolen.into()), count), keeper)
            };
            self.stolen += count as u16;
        }
    }
}

/// How a sweep has left a heap.
struct Swept {
    empty: bool,
    /// Whether no bin had been opened since the sweep before.
    idle: bool,
}

/// What the owner's slow path came across, for the background thread.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Event {
    None,
    Reopened,
    Overflowed,
}

impl ThreadHeap {
    const_fn! {
        /// A heap that holds nothing and has no room, until it is [`reset`](Self::reset).
        pub(super) fn new() -> Self {
            let stacks = RawLock::new(Stacks { unused: ptr::null_mut(), each: [BinStack::NONE; BINS] });
            Self { bins: Bins::new(), stacks, awake: AtomicBool::new(false), next_awake: AtomicPtr::new(ptr::null_mut()) }
        }
    }

    /// Forgets the stacks, and cuts new ones from `area`.
    ///
    /// # Safety
    /// The heap must be empty and have no other owner. The area must be [`AREA`] bytes of its own.
    pub(super) unsafe fn reset(&self, area: NonNull<u8>) {
        let mut stacks = self.stacks.lock();
        stacks.unused = area.as_ptr().cast();
        for (class, stack) in Class::all().zip(&mut stacks.each).filter(|(_, stack)| stack.room != 0) {
            *stack = BinStack::NONE;
            self.bins.close(class);
            // SAFETY: the caller owns the heap, and the bin has no blocks (BIN-1).
            unsafe { self.bins.set_top(class, ptr::null_mut()) };
        }
    }

    fn list(&'static self) {
        let link = |next| {
            self.next_awake.store(next, Relaxed);
            Some(ptr::from_ref(self).cast_mut())
        };
        let _always_stored = AWAKE.fetch_update(Release, Relaxed, link);
    }

    /// Has sweeps visit this heap. The borrow shows that its lock is held.
    #[inline]
    fn wake(&'static self, _: &mut Stacks) {
        if !self.awake.load(Relaxed) {
            self.awake.store(true, Relaxed);
            self.list();
        }
    }

    /// Opens a bin, with its `len` blocks at the bottom of a stack that suits its level.
    ///
    /// # Safety
    /// Only the owner may call this.
    unsafe fn open(&'static self, stacks: &mut Stacks, class: Class, len: usize) -> *mut BinSlot {
        self.wake(stacks);
        let stack = &mut stacks.each[class.number()];
        let (blocks, capacity) = (stack.base.wrapping_add(stack.stolen.into()), stack.capacity(class));
        if capacity > usize::from(stack.room) {
            let short = (class.shape().cached >> SHORT_SHIFT).max(2);
            stack.room = if capacity > usize::from(short) { class.shape().cached } else { short };
            stack.base = stacks.unused;
            stacks.unused = stacks.unused.wrapping_add(stack.room.into());
        }
        (stack.stolen, stack.closed) = (0, false);
        // SAFETY: the area has room for a short and a full stack of each class. The blocks fitted a stack that was no
        // longer than this one, and no sweeper reads them without the lock (BIN-4).
        unsafe {
            if len != 0 && blocks != stack.base {
                blocks.copy_to(stack.base, len);
            }
            self.bins.set_top(class, stack.base.add(len));
            self.bins.open(class, stack.base, stack.base.add(capacity));
        }
        stack.base
    }

    /// Takes a block after a pop has failed. If there is none, `fill` is asked to write some to the
    /// start of a slice, the first to be used last, and to say how many, which must not be 0.
    ///
    /// # Safety
    /// Only the owner may call this. `fill` must give up blocks of `class`, and must not push or pop.
    #[inline]
    pub(super) unsafe fn refill<E>(
        &'static self,
        class: Class,
        fill: impl FnOnce(&mut [BinSlot]) -> Result<usize, E>,
    ) -> (Result<BinSlot, E>, Event) {
        let mut stacks = self.stacks.lock();
        let stack = &mut stacks.each[class.number()];
        let (len, event) = (stack.len(self.bins.top(class)), if stack.closed { Event::Reopened } else { Event::None });
        stack.level = LEVELS.min(stack.level + u8::from(!stack.closed && stack.room != 0));
        let want = stack.capacity(class) / 2;
        // SAFETY: the caller is the owner. It takes the top block under the lock, or else fills slots that are above
        // the top until it has taken one of them (BIN-1, BIN-4).
        unsafe {
            let base = self.open(&mut stacks, class, len);
            let take = |len: usize| {
                #[cfg(granule_loom)]
                (0..len).for_each(|at| crate::sync::models::note_access(base.add(at)));
                self.bins.set_top(class, base.add(len - 1));
                base.add(len - 1).read()
            };
            if len != 0 {
                return (Ok(take(len)), event);
            }
            drop(stacks);
            let block = fill(std::slice::from_raw_parts_mut(base, want)).map(take);
            // Sweeps may have found the heap empty while `fill` was at work.
            if !self.awake.load(Relaxed) {
                self.wake(&mut self.stacks.lock());
            }
            (block, event)
        }
    }

    /// Adds a block after a push has failed. `shard` is the owner's.
    ///
    /// # Safety
    /// Only the owner may call this, and it gives up a block of `class`.
    pub(super) unsafe fn overflow(&'static self, class: Class, block: *mut u8, shard: usize) -> Event {
        let mut stacks = self.stacks.lock();
        let stack = &mut stacks.each[class.number()];
        let (mut len, mut event) = (stack.len(self.bins.top(class)), Event::None);
        match stack.closed {
            true => event = Event::Reopened,
            false => stack.level = LEVELS.min(stack.level + u8::from(stack.room != 0)),
        }
        // SAFETY: the caller is the owner and holds the lock. The bin is left under its capacity (BIN-4).
        unsafe {
            if len >= stack.capacity(class) {
                let kept = stack.capacity(class) / 2;
                stack.steal(class, len - kept, Some(shard));
                (len, event) = (kept, Event::Overflowed);
            }
            let slot = self.open(&mut stacks, class, len).add(len);
            slot.write(block);
            self.bins.set_top(class, slot.add(1));
        }
        event
    }

    /// Sweeps a heap that has come out of a list of [`AwakeHeaps`], and lists it again unless it is idle and empty.
    /// Returns whether it is empty. Without `wait`, it is passed over if its owner holds its lock.
    ///
    /// # Safety
    /// As for [`ThreadHeap::sweep`].
    pub(super) unsafe fn visit(&'static self, wait: bool, fence: &mut dyn FnMut() -> bool) -> bool {
        let Some(mut stacks) = (if wait { Some(self.stacks.lock()) } else { self.stacks.try_lock() }) else {
            self.list();
            return false;
        };
        // SAFETY: the caller's promise.
        let Swept { empty, idle } = unsafe { self.sweep(&mut stacks, fence) };
        match empty && idle {
            true => self.awake.store(false, Relaxed),
            false => self.list(),
        }
        empty
    }

    #[cfg(all(test, not(granule_loom)))]
    pub(super) fn is_awake(&self) -> bool {
        self.awake.load(Relaxed)
    }

    /// Has the next sweep visit this heap, even if it seems idle.
    pub(super) fn rouse(&'static self) {
        self.wake(&mut self.stacks.lock());
    }

    /// Empties the bins that are closed, and closes the others. `fence` is asked before a bin is emptied, and may
    /// forbid that.
    ///
    /// # Safety
    /// `fence` may return true only if the caller is the owner, or if there is none, or if a heavy
    /// fence has run since a thread other than the owner last called this.
    unsafe fn sweep(&self, stacks: &mut Stacks, fence: &mut dyn FnMut() -> bool) -> Swept {
        let (mut empty, mut idle) = (true, true);
        for (class, stack) in Class::all().zip(&mut stacks.each).filter(|(_, stack)| stack.room != 0) {
            let was_closed = std::mem::replace(&mut stack.closed, true);
            if !was_closed {
                self.bins.close(class);
                idle = false;
            }
            if stack.len(self.bins.top(class)) == 0 {
                continue;
            }
            if was_closed && fence() {
                // SAFETY: a pop that missed the closing has lowered the top before the fence (BIN-2, BIN-3).
                unsafe { stack.steal(class, stack.len(self.bins.top(class)), None) };
                stack.level = stack.level.saturating_sub(1);
            } else {
                empty = false;
            }
        }
        Swept { empty, idle }
    }

    /// Returns all of the blocks to their pages.
    ///
    /// # Safety
    /// The caller must be the owner, or there must be none.
    pub(super) unsafe fn flush(&self) {
        let stacks = &mut self.stacks.lock();
        // SAFETY: the caller's promise. The first pass closes what the second empties (BIN-3).
        let _empty = unsafe { self.sweep(stacks, &mut || true).empty || self.sweep(stacks, &mut || true).empty };
    }

    /// # Safety
    /// As for `RawLock::hold_for_fork`.
    pub(super) unsafe fn hold_for_fork(&self, held: bool) {
        // SAFETY: the caller's promise.
        unsafe { self.stacks.hold_for_fork(held) }
    }
}
