//! The one seam through which the allocator calls the floors above it.
//!
//! The `pressure` module connects to it when the first instance starts. Until then each call does nothing.

use std::sync::OnceLock;
use std::time::Instant;

use crate::budget::{Refusal, alert};

/// The first two are called inside the allocator, so they must not allocate, unwind or run a user's code.
pub(crate) struct Upcalls {
    /// Called by a thread whose charge has passed a target. It returns when the thread may go on.
    pub(crate) wait_for_target: fn(),
    /// Called before a refusal by a limit or by the system becomes final. It returns whether it has made some room.
    pub(crate) wait_for_room: fn(Refusal) -> bool,
    /// Called by the background thread each time that it wakes. It returns when to be called again at the latest.
    pub(crate) background_turn: fn() -> Option<Instant>,
    /// Called by the background thread after it has been turned off.
    pub(crate) background_stops: fn(),
}

static CONNECTED: OnceLock<&Upcalls> = OnceLock::new();

/// Only the first call has an effect.
pub(crate) fn connect(upcalls: &'static Upcalls) {
    CONNECTED.get_or_init(|| upcalls);
}

/// Holds this thread back if one of its charges has passed a target.
#[inline]
pub(super) fn wait_if_pressed() {
    if alert::take_pressed() && alert::has_stock() {
        CONNECTED.get().inspect(|upcalls| (upcalls.wait_for_target)());
    }
}

/// Whether a refused request is worth another try.
#[cold]
pub(super) fn wait_for_room(refusal: Refusal) -> bool {
    alert::has_stock() && CONNECTED.get().is_some_and(|upcalls| (upcalls.wait_for_room)(refusal))
}

pub(super) fn background_turn() -> Option<Instant> {
    (CONNECTED.get()?.background_turn)()
}

pub(super) fn background_stops() {
    CONNECTED.get().inspect(|upcalls| (upcalls.background_stops)());
}
