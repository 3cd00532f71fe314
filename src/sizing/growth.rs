//! How a component gets more room, and which others give it up.

use std::cmp::Reverse;
use std::sync::Arc;

use super::component::Component;
use super::gauge::Gauge;
use super::room::{Room, bytes};
use super::status::ResizeReason;
use super::steps::{round_down, round_up};
use super::table::{Cut, SizeTable};
use crate::budget::NO_LIMIT;

/// Until the tuner knows better, work areas may take this part of the budget from the caches.
pub(super) const AREAS_PART: usize = 4;
/// Work areas may always take this part, which is enough to spill with.
const AREAS_LEAST_PART: usize = 32;

impl SizeTable {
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
        round_up(one.share.unwrap_or(self.budget() / AREAS_PART).max(least), self.step())
    }

    pub(super) fn least_for_areas(&self) -> usize {
        round_up(self.budget() / AREAS_LEAST_PART, self.step())
    }

    /// Sizes the work areas for their demand, as far as there is room. With `cuts`, caches give way
    /// too. The error says that they would. `evicts` says whether the cuts can be enforced at once.
    pub(super) fn serve(&mut self, index: usize, evicts: bool, cuts: Option<&mut Vec<Cut>>) -> Result<usize, ()> {
        let (one, step) = (&self.components[index], self.step());
        if !one.is_tuned() {
            return Ok(one.size().saturating_sub(one.used() - one.gauge.used().min(one.used())));
        }
        let (size, wanted) = (one.size(), round_up(one.demand.min(self.budget()), step));
        // Without the background thread the caches give way only when they are next used, so the areas take no more
        // from them than they must.
        let most = if evicts { self.entitlement(one) } else { round_up(self.least_for_areas().max(one.need), step) };
        let due = if self.plan.trades() { wanted.min(most) } else { 0 };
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

    /// Makes one component that is not in `tried` give back `amount`: the one that has least use for its memory, and
    /// of equals the largest. False if none is left.
    pub(super) fn relieve(&mut self, amount: usize, tried: &mut Vec<Arc<Gauge>>, cuts: &mut Vec<Cut>) -> bool {
        let mut room = self.room();
        self.take_unused(usize::MAX, &mut room);
        let fresh = |one: &Component| one.evictable() != 0 && !tried.iter().any(|gauge| Arc::ptr_eq(gauge, &one.gauge));
        let donors = self.components.iter().enumerate().filter(|(_, one)| fresh(one));
        let Some((index, one)) = donors.min_by_key(|(_, one)| (one.gauge.worth(), Reverse(one.evictable()))) else {
            return false;
        };
        // Work areas free nothing until they next look at their grants, so they hear of the whole excess at once.
        let amount = if one.in_sga() { amount } else { amount.max(bytes(-room.target)) }.min(one.evictable());
        // The size is not rounded to a step, which would take up to a step more from each of many instances.
        let to = one.gauge.role.size_for(one.used().saturating_sub(amount)).max(one.floor).min(one.size());
        tried.push(one.gauge.clone());
        cuts.push(Cut(one.gauge.clone(), amount));
        self.resize(index, to, ResizeReason::Pressure);
        true
    }
}
