//! A thread's use of its record of what it is reading, and the fences that make that visible.
//!
//! A reader announces a node or an index in its record before it uses it, and a writer looks at the records before it
//! frees one. The PIN and INDEX rules in `docs/protocols.md` state the protocol.

use std::cell::Cell;
use std::marker::PhantomData;
use std::mem::ManuallyDrop;
use std::time::Duration;

use super::records::{self, PinSlot, ReaderRecord};
use crate::sync::atomic::Ordering::{Acquire, Relaxed, Release, SeqCst};
use crate::sync::atomic::{self, AtomicU8, AtomicUsize};
use crate::sync::{global, heavy_fence, light_fence, per_thread};

global! {
    /// How many records are taken.
    static READERS: AtomicUsize = AtomicUsize::new(0);
}

per_thread! {
    static MINE: Cell<Option<&'static ReaderRecord>> = Cell::new(None);
}

per_thread! {
    static AT_EXIT: AtExit = AtExit;
}

struct AtExit;

impl Drop for AtExit {
    fn drop(&mut self) {
        // A model's statics may be gone before its threads' destructors run.
        if !cfg!(granule_loom) {
            exit_reader();
        }
    }
}

/// Gives up the record of a thread that is exiting.
pub(crate) fn exit_reader() {
    if let Some(record) = MINE.with(Cell::take) {
        give_up(record);
    }
}

fn take_record() -> &'static ReaderRecord {
    READERS.fetch_add(1, Relaxed);
    // Pairs with the fence of a writer that finds itself alone (PIN-7).
    atomic::fence(SeqCst);
    if !records::exist() {
        fence_everyone();
    }
    ReaderRecord::take()
}

#[cold]
fn give_up(record: &ReaderRecord) {
    record.give_up();
    READERS.fetch_sub(1, Release);
}

/// This thread's right to fill the slots of a record.
pub(crate) struct Reader {
    pub(super) record: &'static ReaderRecord,
    /// Whether the thread is exiting, and has the record only for now.
    borrowed: bool,
    not_send: PhantomData<*const ()>,
}

impl Reader {
    #[inline(always)]
    pub(crate) fn current() -> Self {
        let (record, borrowed) = MINE.with(Cell::get).map_or_else(Self::enrol, |record| (record, false));
        Self { record, borrowed, not_send: PhantomData }
    }

    /// `None` if the thread has no record yet, or no longer.
    #[inline(always)]
    pub(crate) fn enrolled() -> Option<ManuallyDrop<Self>> {
        MINE.with(Cell::get).map(|record| ManuallyDrop::new(Self { record, borrowed: false, not_send: PhantomData }))
    }

    #[cold]
    fn enrol() -> (&'static ReaderRecord, bool) {
        let (record, stays) = (take_record(), AT_EXIT.try_with(|_| ()).is_ok());
        if stays {
            MINE.with(|mine| mine.set(Some(record)));
        }
        (record, !stays)
    }

    /// A small number that no other reader has now.
    #[inline(always)]
    pub(super) fn number(&self) -> usize {
        self.record.number
    }

    /// The address of the record, for the models.
    #[cfg(granule_loom)]
    pub(crate) fn address(&self) -> *const () {
        std::ptr::from_ref(self.record).cast()
    }

    /// Whether one of this thread's slots holds the node.
    #[cfg(feature = "storage")]
    pub(crate) fn has_pinned(&self, link: super::Link) -> bool {
        self.record.slots.iter().any(|slot| slot.node.load(Relaxed) == link.0.as_ptr())
    }

    /// The nodes in this thread's slots. A thread that has no record does not get one.
    #[cfg(feature = "storage")]
    pub(crate) fn pinned_here() -> impl Iterator<Item = super::Link> {
        let slots = MINE.with(Cell::get).into_iter().flat_map(|record| &record.slots);
        slots.filter_map(|slot| std::ptr::NonNull::new(slot.node.load(Relaxed)).map(super::Link))
    }

    /// An empty slot, and whether it may be kept.
    #[inline(always)]
    pub(super) fn slot(&self) -> (&'static PinSlot, bool) {
        let [kept @ .., spare] = &self.record.slots;
        kept.iter().find(|slot| slot.node.load(Acquire).is_null()).map_or((spare, false), |slot| (slot, true))
    }
}

impl Drop for Reader {
    #[inline(always)]
    fn drop(&mut self) {
        if self.borrowed {
            give_up(self.record);
        }
    }
}

global! {
    /// Who pays for the fences. It only ever moves down the list that follows (PIN-6).
    static FENCES: AtomicU8 = AtomicU8::new(WRITERS);
}
const WRITERS: u8 = 0;
const CHANGING: u8 = 1;
const BOTH: u8 = 2;

/// Orders a reader's store to its record before its next load.
#[inline(always)]
pub(super) fn fence() {
    light_fence();
    if FENCES.load(Relaxed) != WRITERS {
        full_fence();
    }
}

/// [`fence`], after a store that writers must see even if the record has been idle (REST-1).
#[inline(always)]
pub(super) fn fence_and_stay_listed(record: &ReaderRecord) {
    light_fence();
    if record.alert.load(Relaxed) != 0 {
        attend(record);
    }
}

#[cold]
#[inline(never)]
fn attend(record: &ReaderRecord) {
    if FENCES.load(Relaxed) == WRITERS {
        record.alert.swap(0, Acquire);
    }
    atomic::fence(SeqCst);
    if FENCES.load(Relaxed) != WRITERS {
        record.require_fences();
    }
    record.stay_listed();
}

#[cold]
fn full_fence() {
    atomic::fence(SeqCst);
}

/// The writer's half of [`fence`]. It is cheap while no other thread has a record (PIN-7).
pub(super) fn fence_readers() {
    atomic::fence(SeqCst);
    if READERS.load(Acquire) != usize::from(MINE.with(Cell::get).is_some()) {
        fence_everyone();
    }
}

/// Whether [`fence_readers`] is likely to be cheap.
#[inline]
pub(crate) fn is_only_reader() -> bool {
    READERS.load(Relaxed) <= 1
}

/// Takes the records that have been idle since the last call off the writers' list.
pub(crate) fn rest_idle_readers() {
    records::rest_idle(fence_readers);
}

/// As [`fence_readers`], and also for threads that were only sent a pin.
pub(super) fn fence_everyone() {
    let fences = FENCES.load(Acquire);
    if fences == WRITERS && heavy_fence() {
        return;
    }
    if fences != BOTH {
        FENCES.fetch_max(CHANGING, SeqCst);
        // The first reader finds out before it reads. A later failure means that a system-call
        // filter was installed since, and stores that readers made unfenced need time to drain.
        atomic::fence(SeqCst);
        if records::exist() {
            records::all().for_each(ReaderRecord::require_fences);
            std::thread::sleep(Duration::from_millis(20));
            records::all().for_each(|record| record.wait_until_out_of(|index| !index.is_null()));
        }
        FENCES.store(BOTH, Release);
    }
    atomic::fence(SeqCst);
}
