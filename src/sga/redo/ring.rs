//! The ring: many threads put entries in, and one at a time takes them out.
//!
//! An appender takes one of several *latches*, which no other thread is likely to want, moves the
//! head past the room for its entry, and copies the entry in. So the head is the only line that
//! appenders share. The drainer reads the head and then passes through each latch, after which all
//! that lies before that head is complete.
//!
//! An entry is never split. One that does not fit before the end starts the next lap, and the gap
//! is skipped.
//!
//! The RING rules in `docs/protocols.md` state the protocol.

use std::cell::Cell;

use super::bytes::SharedBytes;
use super::format::{FRAME, Frame};
use super::sink::Batch;
use crate::os;
use crate::sga::io::support::Alone;
use crate::sync::atomic::Ordering::{AcqRel, Acquire, Relaxed, Release, SeqCst};
use crate::sync::atomic::{AtomicU64, AtomicUsize};
use crate::sync::{Lock, LockGuard, UnsafeCell, per_thread};

/// The drainer passes through every latch, so their number is bounded.
const LATCHES_MAX: usize = 64;
/// Offsets have 31 bits.
pub(super) const CAPACITY_MAX: usize = 1 << 30;
/// How long the loser of a race for the head stays away, in spins. The winner meanwhile appends a run
/// of entries with the line in its own cache, which gets both done sooner than taking turns.
const BACK_OFF: u32 = if cfg!(granule_loom) { 0 } else { 64 };

per_thread! {
    /// The latch that this thread got last.
    static LATCH: Cell<usize> = Cell::new(0);
}

/// A place between two entries: the low half of the sequence number before it, whether the lap is
/// odd, and the offset.
#[derive(Clone, Copy, PartialEq, Eq)]
struct RingPosition(u64);

impl RingPosition {
    const LAP: u64 = 1 << 31;
    const ENTRY: u64 = 1 << 32;

    fn offset(self) -> usize {
        (self.0 & (Self::LAP - 1)) as usize
    }

    fn shares_lap(self, other: Self) -> bool {
        (self.0 ^ other.0) & Self::LAP == 0
    }

    /// The whole sequence number, given one that is not later and less than 2^32 earlier.
    fn sequence(self, earlier: u64) -> u64 {
        earlier + u64::from(((self.0 >> 32) as u32).wrapping_sub(earlier as u32))
    }

    /// The place after a new entry of `len` bytes at this head, if it has room.
    #[inline]
    fn after(self, len: usize, tail: Self, capacity: usize) -> Option<Self> {
        let end = if self.shares_lap(tail) { capacity } else { tail.offset() };
        let start = match self.offset() + len <= end {
            true => self.0,
            false if self.shares_lap(tail) && len <= tail.offset() => (self.0 ^ Self::LAP) & !(Self::LAP - 1),
            false => return None,
        };
        Some(Self(start.wrapping_add(Self::ENTRY + len as u64)))
    }

    fn bytes_since(self, tail: Self, capacity: usize) -> usize {
        (self.offset() + if self.shares_lap(tail) { 0 } else { capacity }).saturating_sub(tail.offset())
    }
}

/// `tail <= head <= tail + one lap`. What lies between them is the drainer's, once it has passed the
/// latches. The rest is free.
pub(super) struct Ring {
    head: Alone<AtomicU64>,
    /// Only the drainer writes this and `drained`.
    tail: AtomicU64,
    /// The sequence number before the tail.
    drained: AtomicU64,
    /// Where the entries of the tail's lap end, once the head is in the next.
    lap_end: AtomicUsize,
    latches: Box<[Alone<Lock<()>>]>,
    /// These two change only while the drainer holds every latch.
    capacity: AtomicUsize,
    bytes: UnsafeCell<SharedBytes>,
}

// SAFETY: the cell is read under a latch or by the drainer, and written by the drainer under all latches (RING-5).
unsafe impl Sync for Ring {}

impl Ring {
    /// A ring whose first entry will follow number `last`.
    pub(super) fn new(bytes: SharedBytes, last: u64) -> Self {
        assert!(bytes.len() <= CAPACITY_MAX);
        let latches = (2 * os::cpus()).next_power_of_two().min(LATCHES_MAX);
        Self {
            head: Alone(AtomicU64::new(last << 32)),
            tail: AtomicU64::new(last << 32),
            drained: AtomicU64::new(last),
            lap_end: AtomicUsize::new(0),
            latches: (0..latches).map(|_| Alone(Lock::new(()))).collect(),
            capacity: AtomicUsize::new(bytes.len()),
            bytes: UnsafeCell::new(bytes),
        }
    }

    #[inline]
    pub(super) fn capacity(&self) -> usize {
        self.capacity.load(Relaxed)
    }

    /// # Safety
    /// The caller must hold a latch, or be the drainer, while it uses the result.
    #[inline]
    unsafe fn bytes(&self) -> &SharedBytes {
        // SAFETY: the caller's promise keeps `replace` away (RING-5).
        self.bytes.with(|bytes| unsafe { &*bytes })
    }

    /// Whether an empty ring has room for this entry, wherever its head is.
    #[inline]
    pub(super) fn takes(&self, entry: &[u8]) -> bool {
        FRAME + entry.len() <= self.capacity() / 2
    }

    /// The last sequence number that was given out.
    pub(super) fn last(&self) -> u64 {
        let drained = self.drained();
        RingPosition(self.head.0.load(Acquire)).sequence(drained)
    }

    pub(super) fn drained(&self) -> u64 {
        self.drained.load(Acquire)
    }

    /// About how many bytes wait to be drained.
    pub(super) fn pending(&self) -> usize {
        let tail = RingPosition(self.tail.load(Acquire));
        RingPosition(self.head.0.load(SeqCst)).bytes_since(tail, self.capacity())
    }

    #[inline]
    fn latch(&self) -> LockGuard<'_, ()> {
        let (mask, usual) = (self.latches.len() - 1, LATCH.with(Cell::get));
        self.latches[usual & mask].0.try_lock().unwrap_or_else(|| {
            let next = (usual + 1) & mask;
            LATCH.with(|latch| latch.set(next));
            self.latches[next].0.lock()
        })
    }

    /// Adds an entry, and returns its number and the bytes now pending. `None` if there is no room.
    #[inline]
    pub(super) fn push(&self, frame: Frame, entry: &[u8]) -> Option<(u64, usize)> {
        let _latch = self.latch();
        let (len, capacity) = (FRAME + entry.len(), self.capacity());
        loop {
            // In this order, the tail is no older than the one that the head's last mover saw. And the head cannot come
            // round to the same value: the drainer would have to pass this latch (RING-2, RING-4).
            let head = RingPosition(self.head.0.load(Acquire));
            let tail = RingPosition(self.tail.load(Acquire));
            let after = head.after(len, tail, capacity)?;
            if self.head.0.compare_exchange(head.0, after.0, SeqCst, Relaxed).is_err() {
                (0..BACK_OFF).for_each(|_| std::hint::spin_loop());
                continue;
            }
            if !after.shares_lap(head) {
                self.lap_end.store(head.offset(), Relaxed);
            }
            let sequence = after.sequence(self.drained.load(Relaxed));
            // SAFETY: the room was free, and moving the head made it this thread's. The drainer stays out until the
            // latch is released (RING-2, RING-3, RING-4).
            let room = unsafe { self.bytes().get_mut(after.offset() - len..after.offset()) };
            room[..FRAME].copy_from_slice(&frame.encode(sequence));
            room[FRAME..].copy_from_slice(entry);
            return Some((sequence, after.bytes_since(tail, capacity)));
        }
    }

    /// Hands `write` all entries so far, and then `bypass`, an entry that is numbered here and never
    /// enters the ring. Returns the last number written.
    ///
    /// # Safety
    /// Only one thread may be in here at a time, and none after `write` has failed.
    pub(super) unsafe fn drain<E>(
        &self,
        bypass: Option<(Frame, &[u8])>,
        mut write: impl FnMut(Batch<'_>) -> Result<(), E>,
    ) -> Result<u64, E> {
        let (tail, drained) = (RingPosition(self.tail.load(Relaxed)), self.drained.load(Relaxed));
        let mut head = RingPosition(match bypass {
            Some(_) => self.head.0.fetch_add(RingPosition::ENTRY, AcqRel),
            None => self.head.0.load(Acquire),
        });
        let mut last = head.sequence(drained);
        if head != tail {
            self.latches.iter().for_each(|latch| drop(latch.0.lock()));
            let ranges = match head.shares_lap(tail) {
                true => [tail.offset()..head.offset(), 0..0],
                false => [tail.offset()..self.lap_end.load(Relaxed), 0..head.offset()],
            };
            // SAFETY: whoever took room before `head` has left its latch, and nobody gets that room again until the
            // tail has moved (RING-3, RING-4).
            let parts = ranges.map(|range| unsafe { self.bytes().get(range) });
            write(Batch { parts, first: drained + 1, count: (last - drained) as usize })?;
        }
        if let Some((frame, entry)) = bypass {
            (head, last) = (RingPosition(head.0.wrapping_add(RingPosition::ENTRY)), last + 1);
            write(Batch { parts: [&frame.encode(last), entry], first: last, count: 1 })?;
        }
        self.drained.store(last, Release);
        self.tail.store(head.0, Release);
        Ok(last)
    }

    /// Drains the ring until it stays empty, and goes on in `bytes`. The caller should keep appenders away. `write`
    /// runs under no latch, because it may wait for a thread that is appending.
    ///
    /// # Safety
    /// As for [`Ring::drain`], which this counts as.
    pub(super) unsafe fn replace<E>(
        &self,
        bytes: SharedBytes,
        mut write: impl FnMut(Batch<'_>) -> Result<(), E>,
    ) -> Result<u64, E> {
        assert!(bytes.len() <= CAPACITY_MAX);
        let (last, _latches) = loop {
            // SAFETY: the caller's promise.
            let last = unsafe { self.drain(None, &mut write) }?;
            let latches: Vec<_> = self.latches.iter().map(|latch| latch.0.lock()).collect();
            if self.head.0.load(Acquire) == self.tail.load(Relaxed) {
                break (last, latches);
            }
        };
        self.head.0.store(last << 32, Release);
        self.tail.store(last << 32, Release);
        self.capacity.store(bytes.len(), Relaxed);
        // SAFETY: this is the drainer, and it holds every latch (RING-5).
        self.bytes.with_mut(|old| unsafe { *old = bytes });
        Ok(last)
    }
}
