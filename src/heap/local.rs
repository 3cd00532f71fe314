//! What a thread knows without asking anyone: its heap, and who is being charged.

use std::cell::Cell;
use std::ptr::NonNull;

use super::bin::Slot;
use super::checks::{self, FAST_LIMIT};
use super::class::Class;
use super::depot::{self, Taker};
use super::registry::{self, Record};
use super::thread::{Event, ThreadHeap};
use super::{keeper, start, supply};
use crate::budget::{Refusal, Tag};
use crate::os;
use crate::sync::{global, per_thread};

global! {
    /// The heap of a thread that has none. It is only read, and sends every free to the general path.
    static NO_HEAP: ThreadHeap = ThreadHeap::new();
}

/// It has no `Drop`, so it can be reached at any time, and in one instruction.
///
/// ```text
/// fast_max  = FAST_MAX or 0, and 0 if the thread has no heap
/// plain_max = fast_max if no owner is entered, else 0
/// ```
pub(super) struct Local {
    pub(super) plain_max: Cell<usize>,
    pub(super) fast_max: Cell<usize>,
    /// The record's heap, or [`NO_HEAP`].
    pub(super) fast_heap: Cell<&'static ThreadHeap>,
    /// Its own address, once it has had a heap. Computing that would lengthen each free's fast path.
    pub(super) this: Cell<Option<&'static Local>>,
    record: Cell<Option<&'static Record>>,
    /// The entered owner, or `NONE`. See `meter` for the next two.
    pub(super) owner: Cell<Tag>,
    pub(super) credit: Cell<usize>,
    pub(super) drawn: Cell<isize>,
    /// The thread's account; the process's while it has none.
    pub(super) thread: Cell<Tag>,
    shard: Cell<usize>,
    /// The bytes that it has taken from the reservoir since it last swept for that.
    pub(super) turnover: Cell<usize>,
    exited: Cell<bool>,
    /// Whether this thread waits for the caches to give way when it passes a target.
    pub(super) waits: Cell<bool>,
    /// Set by the general path, for [`is_global`].
    pub(super) reached: Cell<bool>,
}

per_thread! {
    static LOCAL: Local = Local {
        plain_max: Cell::new(0),
        fast_max: Cell::new(0),
        fast_heap: Cell::new(&NO_HEAP),
        this: Cell::new(None),
        record: Cell::new(None),
        owner: Cell::new(Tag::NONE),
        credit: Cell::new(0),
        drawn: Cell::new(0),
        thread: Cell::new(Tag::PROCESS),
        shard: Cell::new(0),
        turnover: Cell::new(0),
        exited: Cell::new(false),
        waits: Cell::new(true),
        reached: Cell::new(false),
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
    /// The thread's heap, made on first use. `None` after the exit hook, or without memory.
    #[inline]
    pub(super) fn heap(&self) -> Option<&'static ThreadHeap> {
        self.record.get().or_else(|| self.attach()).map(|record| &record.heap)
    }

    #[cold]
    fn attach(&self) -> Option<&'static Record> {
        if self.exited.get() {
            return None;
        }
        start::startup();
        let (record, shard, thread) = registry::lock().attach()?;
        self.shard.set(shard);
        self.thread.set(thread);
        self.set_record(Some(record));
        os::at_thread_exit(exit_thread);
        Some(record)
    }

    fn set_record(&self, record: Option<&'static Record>) {
        self.record.set(record);
        self.this.set(Some(local()));
        self.fast_heap.set(record.map_or(&NO_HEAP, |record| &record.heap));
        self.fast_max.set(if record.is_some() { FAST_LIMIT } else { 0 });
        self.set_owner(self.owner.get());
    }

    #[inline(always)]
    pub(super) fn set_owner(&self, owner: Tag) {
        self.owner.set(owner);
        self.plain_max.set(if owner == Tag::NONE { self.fast_max.get() } else { 0 });
    }

    /// Returns all of this thread's cached blocks to their pages.
    pub(super) fn flush(&self) {
        checks::drain();
        if let Some(record) = self.record.get() {
            // SAFETY: this is the heap's thread.
            unsafe { record.heap.flush() }
        }
    }

    /// Takes a block, from wherever it has to.
    #[inline]
    pub(super) fn take(&self, class: Class) -> Result<NonNull<u8>, Refusal> {
        // SAFETY: this is the heap's thread.
        self.heap().and_then(|heap| unsafe { heap.bins.pop(class) }).map_or_else(|| self.refill(class), Ok)
    }

    #[inline(never)]
    fn refill(&self, class: Class) -> Result<NonNull<u8>, Refusal> {
        let taker = Taker { shard: self.shard.get(), thread: self.thread.get() };
        let fill = |slots: &mut [Slot]| {
            depot::take(class, taker, slots).map_or_else(|| supply::blocks(self, class, taker, slots), Ok)
        };
        let block = match self.record.get() {
            Some(record) => {
                // SAFETY: this is the heap's thread. The supply may sweep, but never allocates or frees.
                let (block, event) = unsafe { record.heap.refill(class, fill) };
                report(event);
                block?
            }
            None => {
                let mut slot = [std::ptr::null_mut()];
                fill(&mut slot)?;
                slot[0]
            }
        };
        NonNull::new(block).ok_or(Refusal::system(class.size()))
    }

    /// Frees a block, wherever it has to.
    ///
    /// # Safety
    /// The caller must give up a block of `class`.
    #[inline]
    pub(super) unsafe fn put(&self, class: Class, block: *mut u8) {
        // SAFETY: the caller's promise, and this is the heap's thread.
        unsafe {
            match self.heap() {
                Some(heap) if heap.bins.push(class, block) => {}
                Some(heap) => report(heap.overflow(class, block)),
                None => depot::put(class, &mut [block]),
            }
        }
    }
}

#[inline]
fn report(event: Event) {
    match event {
        Event::None => {}
        Event::Reopened => keeper::note_activity(),
        Event::Overflowed => keeper::note_many_frees(),
    }
}

/// The exit hook. Whatever the thread does afterwards goes straight to the depot.
pub(crate) fn exit_thread() {
    let local = local();
    local.exited.set(true);
    local.thread.set(Tag::PROCESS);
    if let Some(record) = local.record.get() {
        local.set_record(None);
        registry::lock().detach(record);
        keeper::note_activity();
        keeper::note_free();
    }
}

/// Whether the program's plain allocations come here.
pub(crate) fn is_global() -> bool {
    static ANSWER: std::sync::OnceLock<bool> = std::sync::OnceLock::new();
    let probe = |local: &Local| {
        // With the fast paths shut, an allocation that comes here leaves a trace.
        local.reached.set(false);
        local.fast_max.set(0);
        local.plain_max.set(0);
        let mut bytes = Vec::<u8>::new();
        let _ = std::hint::black_box(&mut bytes).try_reserve(1);
        std::hint::black_box(&mut bytes);
        local.set_record(local.record.get());
        local.reached.get()
    };
    ANSWER.get().copied().unwrap_or_else(|| {
        let answer = super::outside(|| probe(local()));
        *ANSWER.get_or_init(|| answer)
    })
}
