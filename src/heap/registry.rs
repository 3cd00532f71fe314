//! All of the threads' heaps, and the sweep that empties those of idle threads.
//!
//! Heaps are reused and never unmapped, so a thread that ends without its exit hook, or that a
//! `fork` left behind, costs a record and harms nothing. A few heaps of threads that have exited
//! stay *warm* until the next sweep, with their blocks, for the threads that follow.

use std::cell::UnsafeCell;
use std::ptr::NonNull;
use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::Relaxed;

use super::depot::{self, SHARDS};
use super::local::local;
use super::record::{HeapRecord, RecordLink, RegistryEntry};
use super::thread::{AREA, AwakeHeaps, ThreadHeap};
use crate::budget::{self, Account, Tag};
use crate::os;
use crate::sync::{RawGuard, RawLock, global, heavy_fence};

const WARM_MAX: usize = 8;
/// The most heaps that a [`Sweep::Brief`] visits.
const BRIEF_VISITS: usize = 64;
/// A crowd of more than that which is starting up is swept at each of this many threads. Most of those work for a moment and then park, and
/// the next ones can use what they have left in their bins.
const THREADS_PER_SWEEP: usize = 4;

pub(super) struct Registry {
    running: RecordLink,
    warm: RecordLink,
    warm_count: usize,
    cold: RecordLink,
    /// The heaps that the last sweep has left for the next.
    unvisited: AwakeHeaps,
    /// The threads of each shard, and how many shards were ever used.
    threads: [u32; SHARDS],
    shards: usize,
    /// How many shards there may be; 0 before the first thread.
    shards_max: usize,
}

global! {
    static REGISTRY: RawLock<Registry> = RawLock::new(Registry {
        running: None,
        warm: None,
        warm_count: 0,
        cold: None,
        unvisited: AwakeHeaps::NONE,
        threads: [0; SHARDS],
        shards: 1,
        shards_max: 0,
    });
}

static THREADS: AtomicUsize = AtomicUsize::new(0);

/// The number of threads that have a heap.
pub(crate) fn threads() -> usize {
    THREADS.load(Relaxed)
}

/// The resident bytes of a thread's record, with its first stacks, and of its account.
pub(crate) fn thread_cost() -> usize {
    (size_of::<HeapRecord>() + 1024).next_multiple_of(os::page_size()) + size_of::<budget::AccountSlot>()
}

/// While this is held, no sweep runs and no shard comes into use.
pub(super) fn lock() -> RawGuard<'static, Registry> {
    REGISTRY.lock()
}

/// # Safety
/// As for `RawLock::hold_for_fork`.
pub(super) unsafe fn hold_for_fork(held: bool) {
    // SAFETY: the caller's promise. When the locks are given up, this thread holds the registry's.
    unsafe {
        let mut registry = if held { REGISTRY.lock() } else { REGISTRY.assume_held() };
        registry.each(|heap| heap.hold_for_fork(held));
        depot::hold_for_fork(SHARDS, held);
        if held {
            std::mem::forget(registry);
        }
    }
}

/// How hard a sweep tries.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Sweep {
    /// [`Sweep::Idle`] for a thread that has other work. With many heaps awake, each such sweep takes the next few.
    Brief,
    /// Empties the bins that were not used since the last sweep.
    Idle,
    /// Empties every bin that is not in use at this instant.
    All,
    /// [`Sweep::All`], which also visits the heaps that sleep. One of those has a block if its thread was interrupted in
    /// the middle of a free for as long as two sweeps took.
    Thorough,
}

/// Returns cached blocks to their pages, so that empty pages can serve something else.
pub(crate) fn sweep(how: Sweep) {
    // Threads that queued for a brief sweep would each hold what they have just allocated, and the heap would grow.
    let registry = if how == Sweep::Brief { REGISTRY.try_lock() } else { Some(lock()) };
    if let Some(mut registry) = registry {
        registry.sweep(how);
    }
}

impl Registry {
    fn entry<'a>(&'a mut self, record: &'a HeapRecord) -> &'a mut RegistryEntry {
        // SAFETY: there is one registry, and it stays borrowed for as long as the result lives.
        unsafe { &mut *record.entry.get() }
    }

    fn each(&mut self, mut visit: impl FnMut(&'static ThreadHeap)) {
        std::iter::successors(self.running, |record| self.entry(record).next).for_each(|record| visit(&record.heap));
    }

    pub(super) fn shards(&self) -> usize {
        self.shards
    }

    /// Returns whether every heap is now empty.
    pub(super) fn sweep(&mut self, how: Sweep) -> bool {
        while let Some(record) = self.take_warm() {
            self.cool(record);
        }
        if how == Sweep::Thorough {
            self.each(ThreadHeap::rouse);
        }
        let empty = self.pass(how) || (how >= Sweep::All && self.pass(how));
        (0..self.shards).for_each(|shard| _ = depot::release_spares(shard));
        empty
    }

    fn pass(&mut self, how: Sweep) -> bool {
        let (mut fenced, mut empty, own) = (None, true, local().fast_heap.get());
        let mut visit = |heap: &'static ThreadHeap| {
            let mut fence = || std::ptr::eq(heap, own) || *fenced.get_or_insert_with(heavy_fence);
            // SAFETY: passes do not overlap, and none meets a heap twice, so the fence comes after the heap's last
            // visit. A thread that closes its own bins sees that in its own later pops (BIN-3, BIN-5).
            empty &= unsafe { heap.visit(how >= Sweep::All, &mut fence) };
        };
        if how == Sweep::Brief {
            if self.unvisited.is_empty() {
                self.unvisited = AwakeHeaps::take();
            }
            self.unvisited.by_ref().take(BRIEF_VISITS).for_each(visit);
        } else {
            let woken = AwakeHeaps::take();
            self.unvisited.by_ref().chain(woken).for_each(&mut visit);
        }
        empty
    }

    /// Gives a new thread a heap, a shard and an account.
    pub(super) fn attach(&mut self) -> Option<(&'static HeapRecord, usize, Tag)> {
        let account = Account::open_thread(os::thread_id())?;
        if self.warm.is_none() && threads() > BRIEF_VISITS && threads().is_multiple_of(THREADS_PER_SWEEP) {
            self.sweep(Sweep::Brief);
        }
        let record = self.take_warm().or_else(|| self.take_cold())?;
        if self.shards_max == 0 {
            self.shards_max = SHARDS.min(2 * os::cpus());
        }
        let last = self.entry(record).shard;
        let shard = (0..self.shards_max).min_by_key(|&shard| (self.threads[shard], shard != last)).unwrap_or(0);
        self.threads[shard] += 1;
        THREADS.fetch_add(1, Relaxed);
        self.shards = self.shards.max(shard + 1);
        let (next, tag) = (self.running.replace(record), account.tag());
        let entry = self.entry(record);
        (entry.next, entry.previous, entry.shard, entry.account) = (next, None, shard, Some(account));
        if let Some(next) = next {
            self.entry(next).previous = Some(record);
        }
        Some((record, shard, tag))
    }

    /// Takes back the heap of a thread that will not use it again, and closes that thread's account.
    pub(super) fn detach(&mut self, record: &'static HeapRecord) {
        let RegistryEntry { next, previous, shard, .. } = *self.entry(record);
        match previous {
            Some(previous) => self.entry(previous).next = next,
            None => self.running = next,
        }
        if let Some(next) = next {
            self.entry(next).previous = previous;
        }
        self.threads[shard] -= 1;
        THREADS.fetch_sub(1, Relaxed);
        self.entry(record).account = None;
        if self.warm_count == WARM_MAX {
            return self.cool(record);
        }
        self.entry(record).next = self.warm.replace(record);
        self.warm_count += 1;
    }

    fn take_warm(&mut self) -> RecordLink {
        let record = self.warm?;
        (self.warm, self.warm_count) = (self.entry(record).next, self.warm_count - 1);
        Some(record)
    }

    /// Empties a heap that is in no list, and returns the memory of its stacks.
    fn cool(&mut self, record: &'static HeapRecord) {
        let area = self.entry(record).area;
        let lead = area.addr().get().wrapping_neg() % os::page_size();
        // SAFETY: the heap has no owner, and its stacks are forgotten before their pages are discarded. The mapping
        // ends at a page boundary, and so does the range (BIN-3).
        unsafe {
            record.heap.flush();
            record.heap.reset(area);
            if lead < AREA {
                os::discard(area.add(lead), (AREA - lead).next_multiple_of(os::page_size()));
            }
        }
        self.entry(record).next = self.cold.replace(record);
    }

    fn take_cold(&mut self) -> RecordLink {
        if let Some(record) = self.cold {
            self.cold = self.entry(record).next;
            return Some(record);
        }
        let record: NonNull<HeapRecord> = budget::map_table(size_of::<HeapRecord>(), AREA)?.cast();
        // SAFETY: the mapping is new, has room for a record and its area, and is never unmapped.
        unsafe {
            let area = record.add(1).cast();
            let entry = UnsafeCell::new(RegistryEntry { next: None, previous: None, shard: 0, area, account: None });
            record.write(HeapRecord { heap: ThreadHeap::new(), entry });
            record.as_ref().heap.reset(area);
            Some(record.as_ref())
        }
    }
}

#[cfg(all(test, target_os = "linux", not(any(granule_loom, granule_plain_os))))]
mod tests {
    use std::sync::{Barrier, Mutex};

    use super::super::class::Class;
    use super::*;

    #[test]
    fn sweeps_stop_visiting_threads_that_have_parked() {
        const THREADS: usize = 3 * BRIEF_VISITS;
        let (heaps, steps) = (Mutex::new(Vec::new()), Barrier::new(THREADS + 1));
        let awake = || heaps.lock().unwrap().iter().filter(|heap: &&&ThreadHeap| heap.is_awake()).count();
        let park = || {
            let block = local().take(Class::holding(100), Tag::NONE).unwrap();
            // SAFETY: the block was just taken, and this is the heap's thread.
            unsafe { local().heap().unwrap().overflow(Class::holding(100), block.as_ptr(), 0) };
            heaps.lock().unwrap().push(local().fast_heap.get());
            steps.wait();
            steps.wait();
        };
        let left = std::thread::scope(|scope| {
            (0..THREADS).for_each(|_| _ = scope.spawn(park));
            steps.wait();
            // One round of the heaps closes their bins, and the next empties them. Other tests' heaps take turns too.
            (0..30).for_each(|_| sweep(Sweep::Brief));
            let left = awake();
            steps.wait();
            left
        });
        assert_eq!(left, 0);
    }
}
