//! What a thread knows without asking anyone: its heap, and who is being charged.

use std::cell::Cell;
use std::ptr::NonNull;

use super::bin::Bin;
use super::chain::{Chain, Run};
use super::class::{Class, FAST_MAX};
use super::depot::{self, Taker};
use super::registry::{self, Record};
use super::thread::{CLOSED, ThreadHeap};
use super::{keeper, start, supply};
use crate::budget::{Refusal, Tag};
use crate::os;
use crate::sync::per_thread;

/// It has no `Drop`, so it can be reached at any time, and in one instruction.
///
/// ```text
/// fast_max  = FAST_MAX or 0, and 0 if the thread has no heap
/// plain_max = fast_max if no owner is entered, else 0
/// ```
pub(super) struct Local {
    pub(super) plain_max: Cell<usize>,
    pub(super) fast_max: Cell<usize>,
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
    pub(super) static LOCAL: Local = Local {
        plain_max: Cell::new(0),
        fast_max: Cell::new(0),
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

impl Local {
    /// # Safety
    /// `fast_max` must not be 0.
    #[inline(always)]
    pub(super) unsafe fn fast_heap(&self) -> &'static ThreadHeap {
        // SAFETY: by the first equation.
        &unsafe { self.record.get().unwrap_unchecked() }.heap
    }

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
        self.fast_max.set(if record.is_some() { FAST_MAX } else { 0 });
        self.set_owner(self.owner.get());
    }

    #[inline(always)]
    pub(super) fn set_owner(&self, owner: Tag) {
        self.owner.set(owner);
        self.plain_max.set(if owner == Tag::NONE { self.fast_max.get() } else { 0 });
    }

    /// Opens the gate, and returns what has lain idle since it was last closed.
    #[cold]
    fn reopen(&self, heap: &ThreadHeap) {
        let all = loop {
            match heap.reopen() {
                Some(all) => break all,
                None => drop(registry::lock()),
            }
        };
        // SAFETY: this is the heap's thread.
        unsafe { heap.flush(all) };
        keeper::note_activity();
    }

    /// Runs `work` on one of this thread's bins. It must not come back into the heap.
    #[inline]
    fn with_bin<R>(&self, heap: &ThreadHeap, class: Class, mut work: impl FnMut(&mut Bin) -> R) -> R {
        loop {
            // SAFETY: this is the heap's thread, and the callers below only move lists.
            match unsafe { heap.with_bin(CLOSED, class, &mut work) } {
                Some(result) => return result,
                None => self.reopen(heap),
            }
        }
    }

    /// Returns all of this thread's cached blocks to their pages.
    pub(super) fn flush(&self) {
        if let Some(record) = self.record.get() {
            // SAFETY: this is the heap's thread.
            while !unsafe { record.heap.flush(true) } {
                while record.heap.reopen().is_none() {
                    drop(registry::lock());
                }
            }
        }
    }

    /// Takes a block, from wherever it has to.
    #[inline]
    pub(super) fn take(&self, class: Class) -> Result<NonNull<u8>, Refusal> {
        let heap = self.heap();
        let want = match heap.map(|heap| self.with_bin(heap, class, |bin| bin.pop().ok_or_else(|| bin.grow(class)))) {
            Some(Ok(block)) => return Ok(block),
            Some(Err(capacity)) => capacity,
            None => 1,
        };
        let taker = Taker { shard: self.shard.get(), thread: self.thread.get(), want };
        let mut chain = depot::take(class, taker).map_or_else(|| supply::blocks(self, class, taker), Ok)?;
        let block = chain.pop().ok_or(Refusal::system(class.size()));
        if let Some(heap) = heap {
            chain = self.with_bin(heap, class, |bin| bin.replace(std::mem::replace(&mut chain, Chain::EMPTY), want));
        }
        if chain.len() != 0 {
            depot::put(class, chain);
        }
        block
    }

    /// Frees a block, wherever it has to.
    ///
    /// # Safety
    /// The caller must give up a block of `class`.
    pub(super) unsafe fn put(&self, class: Class, block: *mut u8) {
        let Some(heap) = self.heap() else {
            // SAFETY: the caller's promise.
            return depot::put(class, unsafe { Run::from_raw(block.cast(), block.cast(), 1) }.into());
        };
        // SAFETY: the caller's promise, and the closure runs once.
        if !self.with_bin(heap, class, |bin| unsafe { bin.push(block) }) {
            self.shed(class);
        }
    }

    /// Passes on the surplus of a bin that has run over.
    pub(super) fn shed(&self, class: Class) {
        if let Some(record) = self.record.get()
            && !depot::put_batch(class, self.with_bin(&record.heap, class, |bin| bin.shed(class)))
        {
            keeper::note_many_frees();
        }
    }
}

/// The exit hook. Whatever the thread does afterwards goes straight to the depot.
pub(crate) fn exit_thread() {
    LOCAL.with(|local| {
        local.flush();
        local.exited.set(true);
        local.thread.set(Tag::PROCESS);
        if let Some(record) = local.record.get() {
            local.set_record(None);
            registry::lock().detach(record);
            keeper::note_free();
        }
    });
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
        let answer = super::outside(|| LOCAL.with(probe));
        *ANSWER.get_or_init(|| answer)
    })
}
