//! The models, and what they share.

mod admission;
mod budget;
mod buffers;
mod caches;
mod heap;
mod labels;
mod lanes;
mod redo;
mod reservoir;
mod sessions;
mod sizes;
mod work_areas;

use std::alloc::Layout;
use std::sync::Arc;

use loom::thread::{Builder, JoinHandle};

use crate::budget::{Account, Kind, NO_LIMIT};
use crate::pga::Pga;
use crate::sga::Sga;
use crate::sizing::Sizes;
use crate::uga::Areas;

/// Explores every execution of `body` that has at most `preemptions` forced switches.
/// `LOOM_MAX_PREEMPTIONS` sets another bound.
pub(crate) fn check(preemptions: usize, body: fn()) {
    let mut model = loom::model::Builder::new();
    model.preemption_bound.get_or_insert(preemptions);
    model.max_branches = 100_000;
    model.check(move || {
        // SAFETY: the last execution on this thread is over.
        unsafe { crate::os::unmap_all() };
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
    Builder::new().stack_size(1 << 16).spawn(run).unwrap()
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

/// A block of the heap that is filled with a byte, and checked when it is dropped.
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
            block.write_bytes(fill, 16);
            Some(Self(block, layout, fill))
        }
    }
}

impl Drop for Block {
    fn drop(&mut self) {
        if !std::thread::panicking() {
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
