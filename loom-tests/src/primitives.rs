//! loom's side of `sync`.

#[path = "atomic.rs"]
pub(crate) mod atomic;

use std::cell::{Cell, RefCell};
use std::collections::BTreeMap;
use std::rc::Rc;

pub(crate) use loom::cell::UnsafeCell;
pub(crate) use loom::sync::{
    Condvar as RawCondvar, Mutex as RawMutex, MutexGuard as RawMutexGuard, MutexGuard as RawGuard,
};
pub(crate) use loom::thread;

pub(crate) struct RawLock<T>(RawMutex<T>);

impl<T> RawLock<T> {
    pub(crate) fn new(value: T) -> Self {
        Self(RawMutex::new(value))
    }

    pub(crate) fn lock(&self) -> RawGuard<'_, T> {
        self.0.lock().unwrap()
    }

    pub(crate) fn try_lock(&self) -> Option<RawGuard<'_, T>> {
        self.0.try_lock().ok()
    }

    pub(crate) unsafe fn assume_held(&self) -> RawGuard<'_, T> {
        unreachable!("no model forks");
    }

    pub(crate) unsafe fn hold_for_fork(&self, _: bool) {
        unreachable!("no model forks");
    }
}

/// What the fences and [`note_access`] keep for one execution. loom does not see it, so it adds no ordering.
#[derive(Default)]
struct Execution {
    /// A cell for each thread that the execution may have.
    fence_cells: Vec<atomic::AtomicU8>,
    /// The threads that have been started, in the order of their cells.
    threads: RefCell<Vec<thread::ThreadId>>,
    refuses_heavy_fences: Cell<bool>,
    shadows: RefCell<BTreeMap<usize, UnsafeCell<()>>>,
}

std::thread_local! {
    /// All threads of an execution run on one real thread.
    static EXECUTION: RefCell<Rc<Execution>> = RefCell::default();
}

fn execution() -> Rc<Execution> {
    EXECUTION.with_borrow(Rc::clone)
}

/// Each execution calls this before it starts a thread.
pub(crate) fn begin_execution() {
    atomic::STRICT.take();
    let fence_cells = (1..loom::MAX_THREADS).map(|_| atomic::AtomicU8::new(0)).collect();
    EXECUTION.set(Rc::new(Execution { fence_cells, ..Execution::default() }));
}

/// Gives a thread that has just been started its cell.
pub(crate) fn note_thread(thread: &thread::Thread) {
    execution().threads.borrow_mut().push(thread.id());
}

/// Changes a cell that only this thread and the heavy fences use. So of a light and a heavy fence, one happens before
/// the other, but a light fence orders nothing against another light fence or a `SeqCst` fence.
pub(crate) fn light_fence() {
    let (execution, me) = (execution(), thread::current().id());
    let number = execution.threads.borrow().iter().position(|&thread| thread == me).expect("`spawn` notes each thread");
    execution.fence_cells[number].swap(0, atomic::Ordering::AcqRel);
}

/// Changes the cell of each thread in turn, as `membarrier` interrupts each, with a full fence before and after.
pub(crate) fn heavy_fence() -> bool {
    let execution = execution();
    if execution.refuses_heavy_fences.get() {
        return false;
    }
    atomic::fence(atomic::Ordering::SeqCst);
    execution.fence_cells.iter().for_each(|cell| _ = cell.swap(0, atomic::Ordering::AcqRel));
    atomic::fence(atomic::Ordering::SeqCst);
    true
}

/// Makes the heavy fences of this execution fail, as they do on a system without `membarrier`.
pub(crate) fn refuse_heavy_fences() {
    execution().refuses_heavy_fences.set(true);
}

/// Shows loom a plain access to raw memory. The model fails unless the last one at this address happens before it.
pub(crate) fn note_access<T>(place: *const T) {
    execution().shadows.borrow_mut().entry(place.addr()).or_insert_with(|| UnsafeCell::new(())).with_mut(|_| ());
}

/// A static that is made on its first use in each execution.
pub(crate) struct Global<T: 'static>(pub(crate) &'static loom::lazy_static::Lazy<T>);

impl<T> std::ops::Deref for Global<T> {
    type Target = T;
    fn deref(&self) -> &T {
        self.0.get()
    }
}

macro_rules! global {
    ($($(#[$meta:meta])* $vis:vis static $name:ident: $type:ty = $value:expr;)+) => {$(
        $(#[$meta])*
        $vis static $name: $crate::sync::models::Global<$type> = $crate::sync::models::Global({
            static LAZY: loom::lazy_static::Lazy<$type> =
                loom::lazy_static::Lazy { init: || $value, _p: std::marker::PhantomData };
            &LAZY
        });
    )+};
}

macro_rules! per_thread {
    ($(#[$meta:meta])* $vis:vis static $name:ident: $type:ty = $value:expr;) => {
        loom::thread_local!($(#[$meta])* $vis static $name: $type = $value);
    };
}

macro_rules! const_fn {
    ($($function:tt)*) => { $($function)* };
}

macro_rules! array_of {
    ($value:expr) => {
        std::array::from_fn(|_| $value)
    };
}

pub(crate) use array_of;
pub(crate) use const_fn;
pub(crate) use global;
pub(crate) use per_thread;
