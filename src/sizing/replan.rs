//! Following a change of the parameters, or of the components that are open.

use std::sync::atomic::Ordering::Relaxed;

use super::component::Component;
use super::plan::Plan;
use super::role::Bounds;
use super::room::bytes;
use super::status::ResizeReason;
use super::table::{Cut, SizeTable};
use crate::error::{Error, ErrorKind};
use crate::units::Bytes;

/// The part of a change of plan that is not about sizes.
pub(super) type Commit<'a> = &'a dyn Fn() -> Result<(), Error>;

impl SizeTable {
    fn check(&self, plan: &Plan) -> Result<(), Error> {
        let sga = self.components.iter().filter(|one| one.in_sga());
        let open = sga.map(|one| (&*one.name, one.range(plan, self.budget()).0)).filter(|(_, floor)| *floor != 0);
        let floors: Vec<_> = open.chain(self.unopened(plan).map(|(role, size)| (role.label(), size))).collect();
        if floors.iter().map(|(_, floor)| *floor).fold(0, usize::saturating_add) <= plan.sga_cap() {
            return Ok(());
        }
        let parts: Vec<_> = floors.iter().map(|(name, floor)| format!("{name} {}", Bytes(*floor))).collect();
        let name = if plan.sga_target.is_some() { "sga_target" } else { "sga_max_size" };
        let (parts, cap) = (parts.join(", "), Bytes(plan.sga_cap()));
        let message = format_args!("the sizes ({parts}) do not fit into {name} = {cap}; raise it, or lower a size");
        Err(Error::new(ErrorKind::InvalidInput, message))
    }

    /// Brings each size into its range, and their sum into the room.
    fn refit(&mut self, cuts: &mut Vec<Cut>) {
        for index in 0..self.components.len() {
            let range = self.components[index].range(&self.plan, self.budget());
            let one = &mut self.components[index];
            (one.floor, one.ceiling) = range;
            let to = one.size().clamp(one.floor, one.ceiling);
            // A manual component learns of its growth, too, from the call to reclaim.
            if to != one.size() {
                self.cut(vec![(index, to)], ResizeReason::Configured, cuts);
            }
        }
        let mut room = self.room();
        self.take_unused(usize::MAX, &mut room);
        let sizes = self.find_evictions(usize::MAX, &mut room);
        self.cut(sizes, ResizeReason::Configured, cuts);
        // Pins cannot hold a size above the SGA's. What they keep is pending.
        let sga: i128 = self.components.iter().filter(|one| one.in_sga()).map(|one| one.size() as i128).sum();
        let mut excess = bytes(sga + self.set_aside() as i128 - self.plan.sga_cap() as i128);
        for index in 0..self.components.len() {
            let one = &self.components[index];
            let less = if one.in_sga() { excess.min(one.size() - one.floor) } else { 0 };
            if less != 0 {
                excess -= less;
                self.cut(vec![(index, one.size() - less)], ResizeReason::Configured, cuts);
            }
        }
        self.reopen();
    }

    pub(super) fn add(&mut self, mut component: Component, cuts: &mut Vec<Cut>) -> Result<(), Error> {
        let (floor, _) = component.range(&self.plan, self.budget());
        component.gauge.size.store(floor, Relaxed);
        (component.least, component.greatest) = (floor, floor);
        self.components.push(component);
        self.check(&self.plan).inspect_err(|_| drop(self.components.pop()))?;
        self.refit(cuts);
        self.restore();
        Ok(())
    }

    pub(super) fn set_bounds(&mut self, index: usize, bounds: Bounds, cuts: &mut Vec<Cut>) -> Result<(), Error> {
        let old = std::mem::replace(&mut self.components[index].bounds, bounds);
        self.check(&self.plan).inspect_err(|_| self.components[index].bounds = old)?;
        self.refit(cuts);
        Ok(())
    }

    pub(super) fn replan(&mut self, plan: Plan, commit: Commit, cuts: &mut Vec<Cut>) -> Result<(), Error> {
        self.check(&plan)?;
        commit()?;
        // A parameter that changes overrides the size that a component was opened with.
        for one in &mut self.components {
            if plan.given(one.gauge.role) != self.plan.given(one.gauge.role) {
                one.bounds.min = 0;
            }
        }
        self.plan = plan;
        self.follow_switches();
        self.refit(cuts);
        Ok(())
    }
}
