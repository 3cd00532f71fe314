//! What the table knows of one component.

use std::sync::Arc;

use super::gauge::Gauge;
use super::plan::Plan;
use super::role::{Bounds, Role};
use super::steps::{round_down, round_up, step_of};
use super::{ComponentSize, Resize};
use crate::budget::NO_LIMIT;
use crate::sync::atomic::Ordering::Relaxed;

pub(super) struct Component {
    pub(super) name: String,
    pub(super) gauge: Arc<Gauge>,
    pub(super) bounds: Bounds,
    /// `floor <= size <= ceiling`. They are equal for a component that is not tuned.
    pub(super) floor: usize,
    pub(super) ceiling: usize,
    /// What the tuner has given it. No wish takes that away, even while it is unused.
    pub(super) share: Option<usize>,
    /// What the work areas would like to hold, and the part of that which cannot spill.
    pub(super) demand: usize,
    pub(super) need: usize,
    pub(super) least: usize,
    pub(super) greatest: usize,
    pub(super) last: Option<Resize>,
}

impl Component {
    pub(super) fn new(name: &str, gauge: Arc<Gauge>, bounds: Bounds) -> Self {
        let name = name.into();
        Self {
            name,
            gauge,
            bounds,
            floor: 0,
            ceiling: 0,
            share: None,
            demand: 0,
            need: 0,
            least: 0,
            greatest: 0,
            last: None,
        }
    }

    /// Its floor and ceiling under a plan.
    pub(super) fn range(&self, plan: &Plan, budget: usize) -> (usize, usize) {
        let role = self.gauge.role;
        let given = Some(self.bounds.min).filter(|&min| min != 0).or(plan.given(role)).map(|min| role.round(min));
        let max = role.round(self.bounds.max);
        if !(plan.manual || role.is_manual() || role == Role::WorkAreas && given.is_some()) {
            return (given.unwrap_or(0), max.max(given.unwrap_or(0)));
        }
        let size = match given {
            Some(size) => size,
            None if max != NO_LIMIT => max,
            None if self.size() != 0 => self.size(),
            None => {
                let whole = if self.in_sga() { budget.min(plan.sga_cap()) } else { budget };
                round_down(whole / 16 * role.sixteenths(), step_of(whole)).max(step_of(whole))
            }
        };
        (size, size)
    }

    pub(super) fn in_sga(&self) -> bool {
        self.gauge.role != Role::WorkAreas
    }

    pub(super) fn is_tuned(&self) -> bool {
        self.floor != self.ceiling
    }

    pub(super) fn size(&self) -> usize {
        self.gauge.size()
    }

    /// What counts against its size. A PGA target that was set covers all of the PGA.
    pub(super) fn used(&self) -> usize {
        if self.is_tuned() { self.gauge.used() } else { self.gauge.account_total().max(self.gauge.used()) }
    }

    /// The room that it takes from the others.
    pub(super) fn claimed(&self) -> usize {
        self.size().max(self.used())
    }

    /// What it could give back without going under its floor.
    pub(super) fn evictable(&self) -> usize {
        let floor = if self.in_sga() { self.floor } else { 0 };
        self.gauge.reclaimable.load(Relaxed).min(self.gauge.used().saturating_sub(floor))
    }

    /// The least size that it could be brought to now.
    pub(super) fn bare_size(&self, step: usize) -> usize {
        round_up(self.used().saturating_sub(self.evictable()), step).max(self.floor)
    }

    /// The size that it has a use for.
    pub(super) fn needed_size(&self, step: usize) -> usize {
        let need = self.used().max(self.demand);
        round_up(need.saturating_add(usize::from(need != 0)), step).max(self.floor).max(self.share.unwrap_or(0))
    }

    pub(super) fn status(&self) -> ComponentSize {
        let account = self.gauge.account;
        let ahead = if self.in_sga() && account.is_live() { account.slot().spare() } else { 0 };
        let (size, used) = (self.size(), self.used().saturating_sub(ahead));
        let shrank = self.last.as_ref().is_some_and(|last| last.to < last.from);
        ComponentSize {
            name: self.name.clone(),
            tuned: self.is_tuned(),
            size,
            used,
            floor: self.floor,
            least: self.least,
            greatest: self.greatest,
            pending: if shrank { used.saturating_sub(size) } else { 0 },
            last: self.last.clone(),
        }
    }
}
