//! The record of resizes.

use std::collections::VecDeque;
use std::sync::Arc;
use std::time::{Duration, Instant};

const KEPT: usize = 400;

/// Why a component changed its size.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Reason {
    /// A parameter or a call set its size, or made it give way to a size that was set.
    Configured,
    /// It was full, and there was free room.
    Filled,
    /// It did not use the room, which was needed elsewhere.
    Unused,
    /// One component ran short, and another gave way at once.
    Shortage,
    /// The instance or the process passed its target.
    Pressure,
    /// The tuner moved granules to where they save more time.
    Tuned,
}

#[derive(Clone, Debug)]
pub(crate) struct Resize {
    /// The time since the instance started.
    pub(crate) at: Duration,
    pub(crate) component: Arc<str>,
    pub(crate) from: usize,
    pub(crate) to: usize,
    pub(crate) reason: Reason,
}

pub(super) struct History {
    start: Instant,
    resizes: VecDeque<Resize>,
}

impl History {
    pub(super) fn new() -> Self {
        Self { start: Instant::now(), resizes: VecDeque::new() }
    }

    pub(super) fn record(&mut self, component: Arc<str>, from: usize, to: usize, reason: Reason) -> Resize {
        if self.resizes.len() == KEPT {
            self.resizes.pop_front();
        }
        let resize = Resize { at: self.start.elapsed(), component, from, to, reason };
        self.resizes.push_back(resize.clone());
        resize
    }

    pub(super) fn all(&self) -> Vec<Resize> {
        self.resizes.iter().cloned().collect()
    }
}
