//! The record of resizes.

use std::collections::VecDeque;
use std::time::Instant;

use super::{Resize, ResizeReason};

const KEPT: usize = 400;

pub(super) struct History {
    pub(super) start: Instant,
    resizes: VecDeque<Resize>,
}

impl History {
    pub(super) fn new() -> Self {
        Self { start: Instant::now(), resizes: VecDeque::new() }
    }

    pub(super) fn record(&mut self, component: &str, from: usize, to: usize, reason: ResizeReason) -> Resize {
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
