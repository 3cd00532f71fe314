//! An instance's record of its container's limit, by which `container` follows it.

use std::sync::atomic::Ordering::{Relaxed, SeqCst};
use std::sync::atomic::{AtomicBool, AtomicU64, AtomicUsize};

use super::settings::Settings;
use crate::sync::Lock;

/// What an instance knows of its container's limit.
pub(super) struct Follower {
    /// Whether a setting derives from the limit.
    pub(super) follows: AtomicBool,
    /// Whether anything was opened in the instance.
    pub(super) in_use: AtomicBool,
    /// Whether the next look is on the background thread's list.
    pub(super) scheduled: AtomicBool,
    /// The number of the last look that the instance has taken, and the bytes that it found.
    pub(super) look: AtomicU64,
    pub(super) bytes: AtomicUsize,
    /// Why the settings do not match those bytes.
    pub(super) warning: Lock<Option<String>>,
}

impl Follower {
    pub(super) fn new(settings: &Settings) -> Self {
        Self {
            follows: AtomicBool::new(settings.follows_container()),
            in_use: AtomicBool::new(false),
            scheduled: AtomicBool::new(false),
            look: AtomicU64::new(0),
            bytes: AtomicUsize::new(settings.memory.bytes),
            warning: Lock::new(None),
        }
    }

    /// Called under the lock of the settings, whenever they change.
    pub(super) fn note_change(&self, settings: &Settings) {
        self.bytes.store(settings.memory.bytes, Relaxed);
        self.look.store(0, Relaxed);
        self.follows.store(settings.follows_container(), SeqCst);
        *self.warning.lock() = None;
    }

    pub(super) fn warning(&self) -> Option<String> {
        self.warning.lock().clone()
    }
}
