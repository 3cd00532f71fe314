//! What a thread knows without asking anyone: its heap, and who is being charged.

use std::cell::Cell;

use super::class::FAST_LIMIT;
use super::record::HeapRecord;
use super::thread::ThreadHeap;
use crate::budget::Tag;
use crate::sync::{global, per_thread};

global! {
    /// The heap of a thread that has none. It is never used, because that thread's fast paths are shut.
    static NO_HEAP: ThreadHeap = ThreadHeap::new();
}

/// It has no `Drop`, so it can be reached at any time, and in one instruction.
///
/// ```text
/// fast_max  = FAST_MAX or 0, and 0 if the thread has no heap or its frees are being counted
/// plain_max = fast_max if no owner is entered, else 0
/// ```
pub(super) struct Local {
    pub(super) plain_max: Cell<usize>,
    pub(super) fast_max: Cell<usize>,
    /// The record's heap, or [`NO_HEAP`].
    pub(super) fast_heap: Cell<&'static ThreadHeap>,
    pub(super) record: Cell<Option<&'static HeapRecord>>,
    /// The entered owner, or `NONE`. See `meter` for the next two.
    pub(super) owner: Cell<Tag>,
    pub(super) credit: Cell<usize>,
    pub(super) drawn: Cell<isize>,
    /// The thread's account; the process's while it has none.
    pub(super) thread: Cell<Tag>,
    pub(super) shard: Cell<usize>,
    pub(super) exited: Cell<bool>,

    /// Set by the general path, for `is_global`.
    pub(super) reached: Cell<bool>,
    /// What has been freed while `freed_by` runs.
    pub(super) freed: Cell<Option<isize>>,
}

per_thread! {
    static LOCAL: Local = Local {
        plain_max: Cell::new(0),
        fast_max: Cell::new(0),
        fast_heap: Cell::new(&NO_HEAP),
        record: Cell::new(None),
        owner: Cell::new(Tag::NONE),
        credit: Cell::new(0),
        drawn: Cell::new(0),
        thread: Cell::new(Tag::PROCESS),
        shard: Cell::new(0),
        exited: Cell::new(false),

        reached: Cell::new(false),
        freed: Cell::new(None),
    };
}

/// This thread's state. Unlike `LOCAL.with`, it leaves no closure that the compiler may not inline.
#[inline(always)]
pub(super) fn local() -> &'static Local {
    // SAFETY: it has no destructor, so it lasts as long as its thread, and it is not `Sync`, so the
    // reference stays on that thread. No caller keeps it past its own return.
    LOCAL.with(|local| unsafe { &*std::ptr::from_ref(local) })
}

impl Local {
    pub(super) fn set_record(&self, record: Option<&'static HeapRecord>) {
        self.record.set(record);
        self.fast_heap.set(record.map_or(&NO_HEAP, |record| &record.heap));
        self.fast_max.set(if record.is_some() && self.freed.get().is_none() { FAST_LIMIT } else { 0 });
        self.set_owner(self.owner.get());
    }

    #[inline(always)]
    pub(super) fn set_owner(&self, owner: Tag) {
        self.owner.set(owner);
        self.plain_max.set(if owner == Tag::NONE { self.fast_max.get() } else { 0 });
    }
}
