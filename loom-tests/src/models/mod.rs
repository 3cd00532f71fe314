//! The models, and what they share.

mod admission;
mod budget;
mod buffers;
mod caches;
mod fences;
mod heap;
mod hits;
mod index;
mod labels;
mod lanes;
mod nodes;
mod redo;
mod reservoir;
mod sessions;
mod sizes;
mod work_areas;

use std::alloc::Layout;
use std::hash::{Hash, Hasher};
use std::sync::Arc;

use loom::cell::UnsafeCell;
use loom::sync::mpsc::channel;
use loom::thread::{Builder, JoinHandle};

use crate::budget::{Account, Kind, NO_LIMIT};
use crate::pga::Pga;
use crate::sga::Sga;
use crate::sizing::Sizes;
use crate::sync::models::{begin_execution, note_access, note_thread};
use crate::uga::Areas;

/// Explores every execution of `body` that has at most `preemptions` forced switches.
/// `LOOM_MAX_PREEMPTIONS` sets another bound.
pub(crate) fn check(preemptions: usize, body: impl Fn() + Copy + Send + Sync + 'static) {
    let mut model = loom::model::Builder::new();
    model.preemption_bound.get_or_insert(preemptions);
    model.max_branches = 100_000;
    model.check(move || {
        // SAFETY: the last execution on this thread is over.
        unsafe { crate::os::unmap_all() };
        begin_execution();
        spawn(body).join().unwrap();
    });
}

/// Starts a thread with enough stack for the statics. It leaves the heap as a real one does.
pub(crate) fn spawn<T: Send + 'static>(body: impl FnOnce() -> T + Send + 'static) -> JoinHandle<T> {
    let run = || {
        let result = body();
        crate::heap::exit_thread();
        result
    };
    let handle = Builder::new().stack_size(1 << 16).spawn(run).unwrap();
    note_thread(handle.thread());
    handle
}

/// Which of two racing threads starts. Within a bound on preemptions, each choice has executions that the other lacks.
#[derive(Clone, Copy)]
pub(crate) struct Race {
    is_swapped: bool,
}

impl Race {
    /// For two threads that do the same.
    pub(crate) const SYMMETRIC: Self = Self { is_swapped: false };

    /// [`check`], once for each choice.
    pub(crate) fn check(preemptions: usize, body: impl Fn(Self) + Copy + Send + Sync + 'static) {
        for is_swapped in [false, true] {
            check(preemptions, move || body(Self { is_swapped }));
        }
    }

    /// Runs `one` against `other`, after both threads have run `prepare` in turn. A thread's first lookup runs full
    /// fences, which would hide a missing one, so that belongs in `prepare`. Nothing before or after the race is explored.
    pub(crate) fn run<S: Send + Sync + 'static>(self, shared: &Arc<S>, prepare: fn(&S), one: fn(&S), other: fn(&S)) {
        let (first, second) = if self.is_swapped { (other, one) } else { (one, other) };
        let (theirs, (start, started), (end, ended)) = (shared.clone(), channel(), channel());
        loom::stop_exploring();
        prepare(shared);
        let thread = spawn(move || {
            prepare(&theirs);
            start.send(()).unwrap();
            loom::explore();
            first(&theirs);
            ended.recv().unwrap();
            loom::stop_exploring();
        });
        started.recv().unwrap();
        second(shared);
        end.send(()).unwrap();
        thread.join().unwrap();
    }
}

/// A number of which loom sees each read. Making it and dropping it count as writes.
pub(crate) struct Watched(UnsafeCell<usize>);

// SAFETY: it is written only when it is dropped.
unsafe impl Sync for Watched {}

impl Watched {
    pub(crate) fn new(number: usize) -> Self {
        Self(UnsafeCell::new(number))
    }

    pub(crate) fn read(&self) -> usize {
        // SAFETY: the model is there to check this.
        self.0.with(|number| unsafe { *number })
    }
}

impl Drop for Watched {
    fn drop(&mut self) {
        if !std::thread::panicking() {
            // SAFETY: as above.
            self.0.with_mut(|number| unsafe { *number = usize::MAX });
        }
    }
}

impl Clone for Watched {
    fn clone(&self) -> Self {
        Self::new(self.read())
    }
}

impl PartialEq for Watched {
    fn eq(&self, other: &Self) -> bool {
        self.read() == other.read()
    }
}

impl Eq for Watched {}

impl Hash for Watched {
    fn hash<H: Hasher>(&self, hasher: &mut H) {
        self.read().hash(hasher);
    }
}

/// An instance's areas, wired as `Instance` does it.
pub(crate) struct Fixture {
    pub(crate) areas: Arc<Areas>,
    pub(crate) sizes: Arc<Sizes>,
    pub(crate) instance: Account,
}

impl Fixture {
    pub(crate) fn new() -> Self {
        let instance = Account::open_instance(None).unwrap();
        let (private, sizes) = (instance.open(Kind::Area, None, NO_LIMIT).unwrap(), Sizes::new(&instance));
        let (sga, pga) = (Sga::open(&instance, &sizes).unwrap(), Pga::open(&instance, private, &sizes).unwrap());
        Self { areas: Arc::new(Areas::new(&instance, sga, pga)), sizes, instance }
    }
}

/// A block of the heap that is filled with a byte, and checked when it is dropped. loom sees both accesses.
pub(crate) struct Block(*mut u8, Layout, u8);

// SAFETY: it owns the block.
unsafe impl Send for Block {}

impl Block {
    pub(crate) fn new(size: usize, fill: u8) -> Self {
        Self::try_new(size, fill).unwrap()
    }

    pub(crate) fn try_new(size: usize, fill: u8) -> Option<Self> {
        let layout = Layout::from_size_align(size, 8).unwrap();
        // SAFETY: the models' sizes are at least 16.
        unsafe {
            let block = std::ptr::NonNull::new(crate::heap::alloc(layout))?.as_ptr();
            note_access(block);
            block.write_bytes(fill, 16);
            Some(Self(block, layout, fill))
        }
    }
}

impl Drop for Block {
    fn drop(&mut self) {
        if !std::thread::panicking() {
            note_access(self.0);
            // SAFETY: the block is ours, and its first 16 bytes are written.
            unsafe {
                assert_eq!(*self.0.cast::<[u8; 16]>(), [self.2; 16], "the block was handed out twice");
                crate::heap::dealloc(self.0, self.1);
            }
        }
    }
}

/// Checks that the books agree and that nothing is left.
pub(crate) fn assert_all_returned() {
    crate::heap::verify().unwrap();
    assert_eq!(crate::budget::process().total(), 0);
}
