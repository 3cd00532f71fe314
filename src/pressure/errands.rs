//! Work that is left to the background thread, for now or for a later time.
//!
//! The list outlasts the thread. While that is turned off, or after a `fork`, errands wait until it runs again.

use std::collections::BTreeMap;
use std::time::Instant;

use super::fork_lock::fork_lock;
use super::patience::note_progress;
use crate::error::{contained, with_reserve};
use crate::heap::{self, bookkeeping};
use crate::reservoir;

type Errand = Box<dyn FnOnce() + Send>;

struct Errands {
    /// By their times, and then in the order in which they came.
    waiting: BTreeMap<(Instant, u64), Errand>,
    added: u64,
}

fork_lock! {
    fn errands() -> Errands = Errands { waiting: BTreeMap::new(), added: 0 };
}

fn with_errands<R>(work: impl FnOnce(&mut Errands) -> R) -> R {
    bookkeeping(|| work(&mut errands()))
}

/// Has the background thread run `errand` at `due` or soon after, with no lock held. This never waits.
///
/// Returns whether that thread runs. If it does not, the errand stays on the list, so a caller that may come again
/// must remember that it has one there.
pub(crate) fn schedule(due: Instant, errand: impl FnOnce() + Send + 'static) -> bool {
    // The models have no background thread, and their values must not outlive an execution.
    if cfg!(granule_loom) {
        return false;
    }
    let first = with_errands(|errands| {
        errands.added += 1;
        errands.waiting.insert((due, errands.added), Box::new(errand));
        errands.waiting.first_key_value().is_some_and(|((_, number), _)| *number == errands.added)
    });
    let runs = resume();
    if runs && first {
        heap::rouse_background();
    }
    runs
}

/// [`schedule`], for an errand that has to run even while the background thread is turned off. It then gets a thread
/// of its own.
pub(crate) fn schedule_surely(due: Instant, errand: impl FnOnce() + Clone + Send + 'static) {
    let spare = errand.clone();
    if !resume() || !schedule(due, errand) {
        let run = move || {
            std::thread::sleep(due.saturating_duration_since(Instant::now()));
            with_reserve(spare);
        };
        let _callers_tick_when_it_is_late =
            bookkeeping(|| std::thread::Builder::new().name("granule".into()).spawn(run));
    }
}

/// Starts the background thread if it may run and does not, as after a `fork`. Returns whether it runs.
pub(crate) fn resume() -> bool {
    bookkeeping(|| heap::ensure_background(true))
}

/// Runs the first errand if it is due. Returns the time of the one that is then first.
pub(super) fn run_one() -> Option<Instant> {
    let due = with_errands(|errands| {
        errands.waiting.first_entry().filter(|first| first.key().0 <= Instant::now()).map(|first| first.remove())
    });
    if let Some(errand) = due {
        contained(|| with_reserve(errand));
        note_progress();
        reservoir::make_room();
    }
    with_errands(|errands| errands.waiting.first_key_value().map(|((due, _), _)| *due))
}
