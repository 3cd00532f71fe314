//! Work that is left to the background thread, for now or for a later time.
//!
//! The list outlasts the thread. While that is turned off, or after a `fork`, errands wait until it runs again.

use std::collections::BTreeMap;
use std::time::Instant;

use super::fork_lock::fork_lock;
use super::forks;
use super::patience::note_progress;
use crate::error::{contained, with_reserve};
use crate::heap::{self, bookkeeping};
use crate::reservoir;

struct Errand {
    work: Box<dyn FnOnce() + Send>,
    /// Whether it has to run even without the background thread.
    is_sure: bool,
}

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
    add(due, false, errand)
}

fn add(due: Instant, is_sure: bool, work: impl FnOnce() + Send + 'static) -> bool {
    // The models have no background thread, and their values must not outlive an execution.
    if cfg!(granule_loom) {
        return false;
    }
    let first = with_errands(|errands| {
        errands.added += 1;
        errands.waiting.insert((due, errands.added), Errand { work: Box::new(work), is_sure });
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
pub(crate) fn schedule_surely(due: Instant, errand: impl FnOnce() + Send + 'static) {
    if !add(due, true, errand) {
        hand_over();
    }
}

/// Gives each errand that has to run a thread of its own, because there is no background thread.
pub(super) fn hand_over() {
    let sure: Vec<_> = with_errands(|errands| errands.waiting.extract_if(.., |_, errand| errand.is_sure).collect());
    for ((due, _), Errand { work, .. }) in sure {
        let run = move || {
            std::thread::sleep(due.saturating_duration_since(Instant::now()));
            forks::exclude(|| contained(|| with_reserve(work)));
        };
        let _lost_without_a_thread = bookkeeping(|| std::thread::Builder::new().name("granule".into()).spawn(run));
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
        contained(|| with_reserve(errand.work));
        note_progress();
        reservoir::make_room();
    }
    with_errands(|errands| errands.waiting.first_key_value().map(|((due, _), _)| *due))
}
