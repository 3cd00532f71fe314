//! A condition variable whose sleepers are in the graph of waits.

use std::sync::Arc;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::SeqCst;
use std::time::Duration;

use super::graph::{Declared, Edge, Firmness};
use super::holdings::{self, Resource};
use super::stance;
use crate::sync::{Condvar, MutexGuard};

/// A waiter that must find its own cycles searches this often.
const SEARCH_EVERY: Duration = Duration::from_millis(10);
/// Any other looks this often at whom it waits for, since a block can change hands without a lock.
const LOOK_EVERY: Duration = Duration::from_millis(250);

pub(in crate::sga) struct Signal {
    condvar: Condvar,
    wakes: Arc<AtomicU64>,
}

impl Signal {
    pub(in crate::sga) fn new() -> Self {
        Self { condvar: Condvar::new(), wakes: Arc::default() }
    }

    /// A thread that gives up what others wait for must call this before it waits for anything itself.
    pub(in crate::sga) fn notify_all(&self) {
        self.wakes.fetch_add(1, SeqCst);
        self.condvar.notify_all();
    }

    /// Declares a wait for the first of `choices` that closes no cycle. If there is none, the wait is refused. The
    /// caller must hold the lock from when it learns of the choices until it [sleeps](Signal::sleep).
    pub(in crate::sga) fn declare(&self, choices: impl IntoIterator<Item = Resource>) -> Option<Declared> {
        let (firmness, wakes) = (stance::firmness(), self.wakes.load(SeqCst));
        let edge = |awaited| Edge { awaited, firmness, wakes: Some((self.wakes.clone(), wakes)) };
        let declared = choices.into_iter().find_map(|awaited| Declared::new(holdings::of_thread(), &edge(awaited)));
        if declared.is_none() {
            stance::note_refusal();
        }
        declared
    }

    /// Lets go of the lock until the next notification, or until the wait is due to be declared again.
    pub(in crate::sga) fn sleep<'a, T>(&self, guard: MutexGuard<'a, T>, _wait: Declared) -> MutexGuard<'a, T> {
        self.pause(guard, if stance::firmness() == Firmness::Caller { LOOK_EVERY } else { SEARCH_EVERY })
    }

    /// Sleeps for `most` at most, outside the graph.
    pub(in crate::sga) fn pause<'a, T>(&self, guard: MutexGuard<'a, T>, most: Duration) -> MutexGuard<'a, T> {
        self.condvar.wait_for(guard, most).0
    }
}
