//! All of the threads' heaps, and the sweep that empties those of idle threads.
//!
//! Heaps are reused and never unmapped, so a thread that ends without its exit hook, or that a
//! `fork` left behind, costs a record and harms nothing.

use std::cell::UnsafeCell;
use std::ptr::NonNull;

use super::depot::{self, SHARDS};
use super::thread::{Found, ThreadHeap};
use crate::budget::{self, Account, Tag};
use crate::os;
use crate::sync::{Lock, LockGuard, global, heavy_fence};

/// A heap with what the registry knows of it.
#[repr(C)]
pub(super) struct Record {
    pub(super) heap: ThreadHeap,
    /// Guarded by the registry's lock.
    entry: UnsafeCell<Entry>,
}

// SAFETY: `entry` is reached only through the registry, under its lock.
unsafe impl Sync for Record {}

type Link = Option<&'static Record>;

struct Entry {
    next: Link,
    previous: Link,
    shard: usize,
    account: Option<Account>,
}

pub(super) struct Registry {
    running: Link,
    unused: Link,
    /// The threads of each shard, and how many shards were ever used.
    threads: [u32; SHARDS],
    shards: usize,
    /// How many shards there may be; 0 before the first thread.
    shards_max: usize,
    marks: bool,
}

global! {
    static REGISTRY: Lock<Registry> = Lock::new(Registry {
        running: None,
        unused: None,
        threads: [0; SHARDS],
        shards: 1,
        shards_max: 0,
        marks: false,
    });
}

/// While this is held, no sweep runs and no shard comes into use.
pub(super) fn lock() -> LockGuard<'static, Registry> {
    REGISTRY.lock()
}

/// # Safety
/// As for `Lock::hold_for_fork`.
pub(super) unsafe fn hold_for_fork(held: bool) {
    // SAFETY: the caller's promise.
    unsafe {
        REGISTRY.hold_for_fork(held);
        depot::hold_for_fork(SHARDS, held);
    }
}

/// How hard a sweep tries.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Sweep {
    /// Empties the heaps that were not used since the last sweep.
    Idle,
    /// Empties every heap that is not in use at this instant.
    All,
}

/// Returns cached blocks to their pages, so that empty pages can serve something else.
pub(crate) fn sweep(how: Sweep) {
    lock().sweep(how);
}

impl Registry {
    fn entry<'a>(&'a mut self, record: &'a Record) -> &'a mut Entry {
        // SAFETY: there is one registry, and it stays borrowed for as long as the result lives.
        unsafe { &mut *record.entry.get() }
    }

    fn each(&mut self, mut visit: impl FnMut(&ThreadHeap)) {
        std::iter::successors(self.running, |record| self.entry(record).next).for_each(|record| visit(&record.heap));
    }

    pub(super) fn shards(&self) -> usize {
        self.shards
    }

    /// Returns whether every heap is now empty.
    pub(super) fn sweep(&mut self, how: Sweep) -> bool {
        let (mut seized, mut empty) = (false, true);
        self.each(|heap| seized |= heap.close(how == Sweep::All) == Found::Idle);
        let fenced = seized && heavy_fence();
        // SAFETY: the fence came after each `close`.
        self.each(|heap| empty &= unsafe { heap.release(fenced) });
        depot::unbatch(self.shards);
        empty
    }

    /// Makes every free look at its page's mark. It must happen before the first tagged block is
    /// made: whoever is handed such a block then sees the change too.
    pub(super) fn check_marks(&mut self) {
        if !std::mem::replace(&mut self.marks, true) {
            self.each(ThreadHeap::check_marks);
        }
    }

    /// Gives a new thread a heap, a shard and an account.
    pub(super) fn attach(&mut self) -> Option<(&'static Record, usize, Tag)> {
        if self.unused.is_none() {
            self.make_records()?;
        }
        let (record, account) = (self.unused?, Account::open_thread(os::thread_id())?);
        self.unused = self.entry(record).next;
        if self.shards_max == 0 {
            self.shards_max = SHARDS.min(2 * os::cpus());
        }
        let shard = (0..self.shards_max).min_by_key(|&shard| self.threads[shard]).unwrap_or(0);
        self.threads[shard] += 1;
        self.shards = self.shards.max(shard + 1);
        let (next, tag) = (self.running.replace(record), account.tag());
        *self.entry(record) = Entry { next, previous: None, shard, account: Some(account) };
        if let Some(next) = next {
            self.entry(next).previous = Some(record);
        }
        record.heap.reopen();
        if self.marks {
            record.heap.check_marks();
        }
        Some((record, shard, tag))
    }

    /// Takes back an empty heap, and closes its thread's account.
    pub(super) fn detach(&mut self, record: &'static Record) {
        let Entry { next, previous, shard, .. } = *self.entry(record);
        match previous {
            Some(previous) => self.entry(previous).next = next,
            None => self.running = next,
        }
        if let Some(next) = next {
            self.entry(next).previous = previous;
        }
        self.threads[shard] -= 1;
        let next = self.unused.replace(record);
        *self.entry(record) = Entry { next, previous: None, shard, account: None };
    }

    fn make_records(&mut self) -> Option<()> {
        let count = if cfg!(granule_loom) { 1 } else { os::page_size().max(16 << 10) / size_of::<Record>() };
        let records: NonNull<Record> = budget::map_bookkeeping(count * size_of::<Record>())?.cast();
        for index in 0..count {
            let entry = UnsafeCell::new(Entry { next: self.unused, previous: None, shard: 0, account: None });
            // SAFETY: the mapping is new, has room for `count` records, and is never unmapped.
            self.unused = Some(unsafe {
                records.add(index).write(Record { heap: ThreadHeap::new(), entry });
                records.add(index).as_ref()
            });
        }
        Some(())
    }
}
