//! How firmly this thread keeps to its waits, and whether one was refused.

use std::cell::Cell;
use std::fmt;

use super::graph::Firmness;
use crate::error::{Error, ErrorKind};
use crate::heap;
use crate::sync::per_thread;

#[derive(Clone, Copy)]
struct Stance {
    firmness: Firmness,
    refused: bool,
}

per_thread! {
    static STANCE: Cell<Stance> = Cell::new(Stance { firmness: Firmness::Caller, refused: false });
}

fn with_firmness<R>(firmness: Firmness, work: impl FnOnce() -> R) -> R {
    struct Resume(Stance);
    impl Drop for Resume {
        fn drop(&mut self) {
            STANCE.with(|stance| stance.set(self.0));
        }
    }
    let _outer = Resume(STANCE.with(|stance| stance.replace(Stance { firmness, refused: false })));
    work()
}

pub(super) fn firmness() -> Firmness {
    STANCE.with(Cell::get).firmness
}

/// Runs work that has another way to its goal, so that its waits are the first of a cycle to be refused.
pub(in crate::sga) fn yielding<R>(work: impl FnOnce() -> R) -> R {
    with_firmness(Firmness::Yielding, work)
}

/// Runs a sink or a store, whose waits are refused before those of the program's own calls.
pub(in crate::sga) fn as_callee<R>(work: impl FnOnce() -> R) -> R {
    with_firmness(Firmness::Callee, work)
}

/// Whether the innermost [`yielding`] has met a refusal. Those that went to a sink or a store do not count.
pub(in crate::sga) fn was_refused() -> bool {
    STANCE.with(Cell::get).refused
}

pub(super) fn note_refusal() {
    STANCE.with(|stance| stance.set(Stance { refused: true, ..stance.get() }));
}

/// The error for a call that would wait for itself.
#[cold]
pub(in crate::sga) fn refuse(message: impl fmt::Display) -> Error {
    note_refusal();
    heap::error(ErrorKind::InvalidState, message)
}
