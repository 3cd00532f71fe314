//! A thread's heap: its bins, and the gate that lets another thread empty them while it sleeps.
//!
//! The owner sets `busy`, reads the gate, uses its bins and clears `busy`, all with plain loads
//! and stores. A sweeper closes the gate, fences every thread, and reads `busy`. One of the two
//! must see the other's store, so they never have the bins at once.

use super::bin::Bin;
use super::class::{BINS, Class};
use super::depot;
use crate::sync::atomic::Ordering::{Acquire, Relaxed, Release};
use crate::sync::atomic::{AtomicBool, AtomicU8};
use crate::sync::{UnsafeCell, light_fence};

/// Tagged blocks may exist, so a free must look at its page's mark.
pub(super) const MARKS: u8 = 1;
/// The owner must reopen the gate before it uses its bins. A gate that stays closed shows an idle
/// thread.
pub(super) const CLOSED: u8 = 2;
/// A sweeper has the bins, or is about to. The gate cannot be reopened.
const SEIZED: u8 = 4;
/// The bins have been emptied since the gate was closed.
const DRAINED: u8 = 8;
/// The owner is to empty all of its bins when it reopens.
const FLUSH: u8 = 16;

#[repr(C, align(64))]
pub(super) struct ThreadHeap {
    gate: AtomicU8,
    /// Written only by the owner.
    busy: AtomicBool,
    bins: UnsafeCell<[Bin; BINS]>,
}

// SAFETY: the gate gives the bins to one thread at a time.
unsafe impl Sync for ThreadHeap {}

/// What [`ThreadHeap::close`] found.
#[derive(PartialEq, Eq)]
pub(super) enum Found {
    Active,
    Drained,
    /// It is now seized, and the caller must call [`ThreadHeap::release`].
    Idle,
}

impl ThreadHeap {
    pub(super) fn new() -> Self {
        Self { gate: AtomicU8::new(0), busy: AtomicBool::new(false), bins: UnsafeCell::new([Bin::EMPTY; _]) }
    }

    /// Runs `work` on a bin, unless the gate has one of the bits of `stop` set.
    ///
    /// # Safety
    /// Only the owner may call this. `stop` must include [`CLOSED`], and `work` must not come back
    /// into this heap.
    #[inline(always)]
    pub(super) unsafe fn with_bin<R>(&self, stop: u8, class: Class, work: impl FnOnce(&mut Bin) -> R) -> Option<R> {
        self.busy.store(true, Relaxed);
        light_fence();
        let open = self.gate.load(Relaxed) & stop == 0;
        // SAFETY: a sweeper now sees `busy`, or else this thread has seen the gate closed.
        let result = open.then(|| self.bins.with_mut(|bins| work(unsafe { &mut *class.entry(bins) })));
        self.busy.store(false, Release);
        result
    }

    #[inline(always)]
    pub(super) fn checks_marks(&self) -> bool {
        self.gate.load(Relaxed) & MARKS != 0
    }

    pub(super) fn check_marks(&self) {
        self.gate.fetch_or(MARKS, Relaxed);
    }

    /// Opens the gate. `None` while a sweeper has it; else whether all bins are to be emptied.
    pub(super) fn reopen(&self) -> Option<bool> {
        let open = |gate: u8| (gate & SEIZED == 0).then_some(gate & MARKS);
        self.gate.fetch_update(Acquire, Relaxed, open).ok().map(|gate| gate & FLUSH != 0)
    }

    /// Returns the blocks of all bins, or of the idle ones, to their pages. False if the gate is closed.
    ///
    /// # Safety
    /// Only the owner may call this.
    pub(super) unsafe fn flush(&self, all: bool) -> bool {
        self.busy.store(true, Relaxed);
        light_fence();
        let open = self.gate.load(Relaxed) & CLOSED == 0;
        if open {
            // SAFETY: as in `with_bin`.
            unsafe { self.drain(all) };
        }
        self.busy.store(false, Release);
        open
    }

    /// # Safety
    /// The caller must have the bins to itself.
    unsafe fn drain(&self, all: bool) {
        self.bins.with_mut(|bins| {
            // SAFETY: the caller's promise. The depot never calls into a thread's heap.
            for (class, bin) in Class::all().zip(unsafe { &mut *bins }) {
                if !bin.is_empty() && (all || bin.is_idle()) {
                    depot::put(class, bin.drain());
                }
            }
        });
    }

    /// Closes the gate, and seizes it if it was closed already or if `force` is set. Sweeps must not
    /// overlap.
    pub(super) fn close(&self, force: bool) -> Found {
        let mut found = Found::Drained;
        let _ = self.gate.fetch_update(Relaxed, Relaxed, |gate| {
            let (now, bits) = match (gate & DRAINED != 0, force, gate & CLOSED != 0) {
                (true, ..) => (Found::Drained, 0),
                (_, true, _) => (Found::Idle, CLOSED | SEIZED | FLUSH),
                (_, _, true) => (Found::Idle, SEIZED),
                _ => (Found::Active, CLOSED),
            };
            found = now;
            (bits != 0).then_some(gate | bits)
        });
        found
    }

    /// Empties the bins if the heap is seized and its owner is not using them, and lets it go.
    /// Returns whether they are empty.
    ///
    /// # Safety
    /// `fenced` must say that a heavy fence has run since this sweep's [`ThreadHeap::close`].
    pub(super) unsafe fn release(&self, fenced: bool) -> bool {
        let gate = self.gate.load(Relaxed);
        if gate & SEIZED == 0 {
            return gate & DRAINED != 0;
        }
        let ours = fenced && !self.busy.load(Acquire);
        if ours {
            // SAFETY: the owner is outside, and from now on it sees the gate closed.
            unsafe { self.drain(true) };
        }
        // While the gate is seized only sweepers change it.
        self.gate.store(if ours { gate & MARKS | CLOSED | DRAINED } else { gate & !SEIZED }, Release);
        ours
    }
}
