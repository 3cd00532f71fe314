//! The decisions, made under one lock. Nothing here calls a component.

use std::sync::{Arc, Weak};

use super::component::{Bounds, Component, Gauge};
use super::history::History;
use super::plan::{Plan, round_down, round_up, step_of};
use super::room::{Room, budget_of, bytes};
use super::{Commit, Consumer, ResizeReason, Saved};
use crate::budget::{NO_LIMIT, Tag};
use crate::error::{Error, ErrorKind};
use crate::sync::atomic::Ordering::Relaxed;
use crate::units::Bytes;

/// A component that may hold more than it should, and what it is to give back at least.
pub(super) struct Cut(Arc<Gauge>, usize);

impl Cut {
    /// Has the component give back its excess, and returns the bytes that it freed.
    pub(super) fn enforce(&self) -> usize {
        let Self(gauge, least) = self;
        let excess = gauge.used().saturating_sub(gauge.size()).max(*least);
        // It is called even for nothing: only under its own lock does it know what it holds.
        gauge.reclaimer().map_or(0, |reclaimer| reclaimer.reclaim(excess))
    }

    pub(super) fn deferred(cuts: Vec<Self>) -> impl FnOnce() {
        move || cuts.iter().for_each(|cut| _ = cut.enforce())
    }
}

pub(super) struct Book {
    pub(super) instance: Tag,
    pub(super) plan: Plan,
    pub(super) components: Vec<Component>,
    pub(super) consumers: Vec<Weak<Consumer>>,
    /// The saved sizes of what is not open yet.
    pub(super) saved: Vec<Saved>,
    pub(super) history: History,
}

impl Book {
    pub(super) fn new(instance: Tag) -> Self {
        Self {
            instance,
            plan: Plan::default(),
            components: Vec::new(),
            consumers: Vec::new(),
            saved: Vec::new(),
            history: History::new(),
        }
    }

    pub(super) fn budget(&self) -> usize {
        budget_of(self.instance.slot())
    }

    pub(super) fn step(&self) -> usize {
        step_of(self.budget().min(self.plan.sga_cap()))
    }

    pub(super) fn index(&self, gauge: &Arc<Gauge>) -> usize {
        let index = self.components.iter().position(|one| Arc::ptr_eq(&one.gauge, gauge));
        index.expect("a component is in the book while its size lives")
    }

    pub(super) fn resize(&mut self, index: usize, to: usize, reason: ResizeReason) {
        let one = &mut self.components[index];
        let from = one.size();
        if from == to {
            return;
        }
        one.gauge.size.store(to, Relaxed);
        (one.least, one.greatest) = (one.least.min(to), one.greatest.max(to));
        one.last = Some(self.history.record(&one.name, from, to, reason));
        if to < from {
            one.share = one.share.map(|share| share.min(to));
            self.reopen();
        }
    }

    /// Has each component's next wish judged anew.
    pub(super) fn reopen(&self) {
        self.components.iter().for_each(|one| one.gauge.retry_under.store(NO_LIMIT, Relaxed));
    }

    pub(super) fn cut(&mut self, sizes: Vec<(usize, usize)>, reason: ResizeReason, cuts: &mut Vec<Cut>) {
        for (index, to) in sizes {
            self.resize(index, to, reason);
            cuts.push(Cut(self.components[index].gauge.clone(), 0));
        }
    }

    /// The size that would hold `wanted`, if the component may have one.
    fn size_for(&self, index: usize, wanted: usize) -> Option<usize> {
        let one = &self.components[index];
        (wanted <= one.ceiling).then(|| round_up(wanted, self.step()).min(one.ceiling).max(one.size()))
    }

    /// Grows a component out of free and unused room. The error is the bytes that are lacking.
    pub(super) fn wish(&mut self, index: usize, wanted: usize) -> Result<(), usize> {
        if wanted <= self.components[index].size() {
            return Ok(());
        }
        let (to, step) = (self.size_for(index, wanted).ok_or(NO_LIMIT)?, self.step());
        let mut room = self.room_after(index, to);
        let sizes = self.find(index, &mut room, |one| one.needed_size(step));
        if room.target.min(room.sga) < 0 {
            return Err(bytes(-room.target.min(room.sga)));
        }
        sizes.into_iter().for_each(|(donor, to)| self.resize(donor, to, ResizeReason::Unused));
        self.resize(index, to, ResizeReason::Filled);
        Ok(())
    }

    /// Grows a component at the others' cost. Only its ceiling and the SGA's can refuse.
    pub(super) fn insist(&mut self, index: usize, wanted: usize, reason: ResizeReason, cuts: &mut Vec<Cut>) -> bool {
        let Some(mut to) = self.size_for(index, wanted) else { return false };
        let mut room = self.room_after(index, to);
        self.take_unused(index, &mut room);
        let sizes = self.find_evictions(index, &mut room);
        // The last step of an SGA may be a part of one.
        to = to.saturating_sub(bytes(-room.sga));
        if to >= wanted {
            self.cut(sizes, reason, cuts);
            self.resize(index, to.max(self.components[index].size()), reason);
        }
        to >= wanted
    }

    /// What the work areas may take from caches: a quarter of the budget, until the tuner knows better.
    /// They always have enough to spill with, and what they cannot do without.
    pub(super) fn entitlement(&self, one: &Component) -> usize {
        let least = self.least_for_areas().max(one.need);
        round_up(one.share.unwrap_or(self.budget() / 4).max(least), self.step())
    }

    pub(super) fn least_for_areas(&self) -> usize {
        round_up(self.budget() / 32, self.step())
    }

    /// Sizes the work areas for their demand, as far as there is room. With `cuts`, caches give way
    /// too. The error says that they would.
    pub(super) fn serve(&mut self, index: usize, cuts: Option<&mut Vec<Cut>>) -> Result<usize, ()> {
        let (one, step) = (&self.components[index], self.step());
        if !one.is_tuned() {
            return Ok(one.size().saturating_sub(one.used() - one.gauge.used().min(one.used())));
        }
        let (size, wanted) = (one.size(), round_up(one.demand.min(self.budget()), step));
        let due = if self.plan.trades() { wanted.min(self.entitlement(one)) } else { 0 };
        let asked = wanted.max(size).max(one.used());
        let mut room = self.room_after(index, asked);
        // It gives up its own unused room before it takes another's.
        let idle = (asked - wanted.max(one.used())) as i128;
        room.target += idle;
        self.take_unused(index, &mut room);
        let mut free = asked as i128 + (room.target - idle).min(0);
        // A size that is short by less than a step stays, so that it does not flutter.
        if free < size as i128 && free + step as i128 > size as i128 {
            free = size as i128;
        }
        let mut reason = if free < size as i128 { ResizeReason::Pressure } else { ResizeReason::Filled };
        if free < due as i128 && due != 0 {
            let mut room = Room { target: free - due as i128, sga: 0 };
            let cuts = cuts.ok_or(())?;
            let sizes = self.find_evictions(index, &mut room);
            self.cut(sizes, ResizeReason::Shortage, cuts);
            free = due as i128 + room.target.min(0);
            reason = if free < size as i128 { reason } else { ResizeReason::Shortage };
        }
        let to = round_down(bytes(free).min(wanted.max(size)), step).max(self.components[index].share.unwrap_or(0));
        self.resize(index, to, reason);
        Ok(to)
    }

    /// Makes one component that is not in `tried` give back `amount`. False if none is left.
    pub(super) fn relieve(&mut self, amount: usize, tried: &mut Vec<Arc<Gauge>>, cuts: &mut Vec<Cut>) -> bool {
        let step = self.step();
        self.take_unused(usize::MAX, &mut self.room());
        // Work areas within their entitlement come last: caches hold the room that was theirs.
        let spare = |one: &Component| match one.in_sga() {
            true => one.evictable(),
            false => one.evictable().min(one.used().saturating_sub(self.entitlement(one))).max(1),
        };
        let fresh = |one: &Component| one.evictable() != 0 && !tried.iter().any(|gauge| Arc::ptr_eq(gauge, &one.gauge));
        let donors = self.components.iter().enumerate().filter(|(_, one)| fresh(one));
        let Some((index, one)) = donors.max_by_key(|(_, one)| spare(one)) else { return false };
        let amount = amount.min(one.evictable());
        let to = round_down(one.used().saturating_sub(amount), step).max(one.floor).min(one.size());
        tried.push(one.gauge.clone());
        cuts.push(Cut(one.gauge.clone(), amount));
        self.resize(index, to, ResizeReason::Pressure);
        true
    }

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
