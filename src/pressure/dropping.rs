//! Where a user's values may be dropped.
//!
//! A value's `Drop` may use any part of the crate. So it never runs on a thread that has a [`Hold`]: one that holds a
//! lock or a turn, or that is dropping values already. Such a thread leaves the work for later.

use std::cell::{Cell, RefCell};
use std::collections::VecDeque;
use std::time::Instant;

use super::errands;
use super::patience::note_dropping;
use crate::error::{FirstPanic, contained};
use crate::heap::{self, RecordLock, bookkeeping};
use crate::sync::{Hold, LocklessHold, global, per_thread};

type DropJob = Box<dyn FnOnce() + Send>;

/// A thread does this many jobs that its own dropping has caused, and leaves any more to the background thread.
const OWN_JOBS_MAX: usize = 1 << 20;

#[derive(Clone, Copy, PartialEq, Eq)]
enum Stage {
    Idle,
    Dropping,
    /// It is dropping, and [`OWN`] may have jobs.
    Behind,
}

per_thread! {
    static STAGE: Cell<Stage> = Cell::new(Stage::Idle);
}

per_thread! {
    /// What the values that this thread is dropping have left.
    static OWN: RefCell<VecDeque<DropJob>> = RefCell::new(VecDeque::new());
}

global! {
    /// What threads have left that held a lock or a turn.
    static LEFT: RecordLock<LeftJobs> = RecordLock::new(LeftJobs { jobs: VecDeque::new(), scheduled: false });
}

struct LeftJobs {
    jobs: VecDeque<DropJob>,
    /// Whether the background thread has an errand for them. Without that thread, the errand waits for good.
    scheduled: bool,
}

/// The right to drop a user's values on this thread.
pub(crate) struct Dropping(LocklessHold);

impl Dropping {
    /// `None` if the thread has a hold. The caller then uses [`defer`].
    #[inline]
    pub(crate) fn begin() -> Option<Self> {
        (!Hold::any()).then(|| Self(LocklessHold::new()))
    }

    /// Runs `work`, and then what that has deferred. A panic skips nothing, and goes on afterwards.
    #[inline]
    pub(crate) fn run(self, work: impl FnOnce()) {
        let mut panic = FirstPanic::default();
        STAGE.with(|stage| stage.set(Stage::Dropping));
        note_dropping(true);
        panic.run(work);
        if STAGE.with(Cell::get) == Stage::Behind {
            catch_up();
        }
        note_dropping(false);
        STAGE.with(|stage| stage.set(Stage::Idle));
        drop(self);
        panic.finish();
    }
}

/// These values are not those that the caller asked about, so their panics are not the caller's.
#[cold]
fn catch_up() {
    let next = || OWN.try_with(|own| own.borrow_mut().pop_front()).ok().flatten();
    heap::outside(|| std::iter::from_fn(next).take(OWN_JOBS_MAX).for_each(|job| _ = contained(job)));
    std::iter::from_fn(next).for_each(leave);
}

/// Has `job` run later, inside a [`Dropping`]. If this thread is dropping values it does the job when it has done
/// those. Otherwise the background thread does, or without that the next caller of a cache that has to make room.
#[cold]
pub(crate) fn defer(job: impl FnOnce() + Send + 'static) {
    let mut job = Some(bookkeeping(|| Box::new(job) as DropJob));
    if STAGE.with(Cell::get) != Stage::Idle {
        STAGE.with(|stage| stage.set(Stage::Behind));
        let _exiting = bookkeeping(|| OWN.try_with(|own| own.borrow_mut().extend(job.take())));
    }
    job.into_iter().for_each(leave);
}

fn leave(job: DropJob) {
    let scheduled = LEFT.with(|left| {
        left.jobs.push_back(job);
        std::mem::replace(&mut left.scheduled, true)
    });
    if !scheduled {
        errands::schedule(Instant::now(), || {
            LEFT.with(|left| left.scheduled = false);
            drop_left();
        });
    }
}

/// Does the jobs that other threads have left, unless this one has a hold.
pub(super) fn drop_left() {
    if let Some(dropping) = Dropping::begin() {
        let jobs = LEFT.with(|left| std::mem::take(&mut left.jobs));
        heap::outside(|| dropping.run(|| jobs.into_iter().for_each(|job| _ = contained(job))));
    }
}
