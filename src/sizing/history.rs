//! The record of resizes.

use std::collections::VecDeque;
use std::time::{Duration, Instant};

use super::{Resize, ResizeReason};

const KEPT: usize = 400;
/// Pressure shrinks a component in many small steps. Those within this time are recorded as one resize.
const ONE_SHRINK: Duration = Duration::from_millis(100);

pub(super) struct History {
    pub(super) start: Instant,
    resizes: VecDeque<Resize>,
}

impl History {
    pub(super) fn new() -> Self {
        Self { start: Instant::now(), resizes: VecDeque::new() }
    }

    pub(super) fn record(&mut self, component: &str, from: usize, to: usize, reason: ResizeReason) -> Resize {
        if let Some(last) = self.resizes.back_mut()
            && (reason, last.reason, &*last.component, last.to) == (ResizeReason::Pressure, reason, component, from)
            && self.start.elapsed() < last.at + ONE_SHRINK
        {
            last.to = to;
            return last.clone();
        }
        if self.resizes.len() == KEPT {
            self.resizes.pop_front();
        }
        let resize = Resize { at: self.start.elapsed(), component: component.into(), from, to, reason };
        self.resizes.push_back(resize.clone());
        resize
    }

    pub(super) fn all(&self) -> Vec<Resize> {
        self.resizes.iter().cloned().collect()
    }
}
