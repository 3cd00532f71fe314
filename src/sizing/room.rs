//! The room that is left, and who would have to give way to make more.

use super::ResizeReason;
use super::component::Component;
use super::plan::Plan;
use super::role::Role;
use super::steps::round_down;
use super::table::SizeTable;
use crate::budget::{AccountSlot, NO_LIMIT, process};

/// The bytes that are left, or lacking where they are negative.
#[derive(Clone, Copy)]
pub(super) struct Room {
    /// Under the target, which never refuses a need.
    pub(super) target: i128,
    /// Under the SGA's target or maximum, which does.
    pub(super) sga: i128,
}

pub(super) fn bytes(amount: i128) -> usize {
    amount.clamp(0, NO_LIMIT as i128) as usize
}

impl SizeTable {
    /// The sizes that the plan gives to components which are not open yet.
    pub(super) fn unopened<'a>(&'a self, plan: &'a Plan) -> impl Iterator<Item = (Role, usize)> + 'a {
        let unopened = plan.sizes.iter().filter(|(role, _)| self.components.iter().all(|one| one.gauge.role != *role));
        unopened.map(|&(role, size)| (role, role.round(size)))
    }

    pub(super) fn set_aside(&self) -> usize {
        self.unopened(&self.plan).map(|(_, size)| size).fold(0, usize::saturating_add)
    }

    pub(super) fn room(&self) -> Room {
        let unfilled: i128 = self.components.iter().map(|one| one.size().saturating_sub(one.used()) as i128).sum();
        let aside = self.set_aside() as i128;
        // Relief stops at the fill line. Growing past that would only bring on the next round.
        let under = |slot: &AccountSlot| slot.fill_line() as i128 - slot.total() as i128;
        let sga: i128 = self.components.iter().filter(|one| one.in_sga()).map(|one| one.claimed() as i128).sum();
        Room {
            target: under(self.instance.slot()).min(under(process())) - unfilled - aside,
            sga: self.plan.sga_cap() as i128 - sga - aside,
        }
    }

    /// Whether a wish that lacks `lack` bytes could be granted if other instances held that much less.
    pub(super) fn is_bound_by_others(&self, lack: usize) -> bool {
        let (own, process) = (self.instance.slot(), process());
        let under = |slot: &AccountSlot| slot.fill_line() as i128 - slot.total() as i128;
        let has_own_room = own.is_process() || under(own) - under(process) >= lack as i128;
        lack != NO_LIMIT && has_own_room && self.room().sga >= lack as i128
    }

    /// The room that would be left if one component had the size `to`.
    pub(super) fn room_after(&self, index: usize, to: usize) -> Room {
        let (one, room) = (&self.components[index], self.room());
        let more = to.max(one.used()) as i128 - one.claimed() as i128;
        Room { target: room.target - more, sga: if one.in_sga() { room.sga - more } else { 0 } }
    }

    /// The sizes to which components other than `taker` would fall, none under `least`, to make up `room`.
    /// The one with the most to spare gives first. It changes only `room`.
    pub(super) fn find(
        &self,
        taker: usize,
        room: &mut Room,
        least: impl Fn(&Component) -> usize,
    ) -> Vec<(usize, usize)> {
        let others = self.components.iter().enumerate().filter(|(index, one)| *index != taker && one.is_tuned());
        let mut donors: Vec<_> = others.map(|(index, one)| (index, least(one), one.claimed())).collect();
        let mut sizes = Vec::new();
        while let Some(next) = (0..donors.len()).max_by_key(|&at| donors[at].2.saturating_sub(donors[at].1)) {
            let (index, least, claimed) = donors.swap_remove(next);
            let one = &self.components[index];
            let lack = bytes(-if one.in_sga() { room.target.min(room.sga) } else { room.target });
            let to = round_down(claimed.saturating_sub(lack), self.step()).max(least).min(one.size());
            if lack != 0 && least < claimed {
                let given = claimed.saturating_sub(to.max(least)) as i128;
                room.target += given;
                room.sga += if one.in_sga() { given } else { 0 };
                sizes.push((index, to));
            }
        }
        sizes
    }

    /// Takes unused room from components other than `taker`, until `room` is made up.
    pub(super) fn take_unused(&mut self, taker: usize, room: &mut Room) {
        let step = self.step();
        for (index, to) in self.find(taker, room, |one| one.needed_size(step)) {
            self.resize(index, to, ResizeReason::Unused);
        }
    }

    /// The sizes that the others would need to have, for `room` to be made up by evicting.
    pub(super) fn find_evictions(&self, taker: usize, room: &mut Room) -> Vec<(usize, usize)> {
        let (step, side) = (self.step(), self.components.get(taker).is_none_or(Component::in_sga));
        let gives = |one: &Component| self.plan.trades() || one.in_sga() == side;
        self.find(taker, room, |one| if gives(one) { one.bare_size(step) } else { NO_LIMIT })
    }

    /// The greatest size that a component could be given without passing the target.
    pub(super) fn most(&self, index: usize) -> usize {
        let others = self.components.iter().enumerate().filter(|(other, _)| *other != index);
        let (mut whole, mut sga) = (self.budget(), self.plan.sga_cap());
        (whole, sga) = (whole.saturating_sub(self.set_aside()), sga.saturating_sub(self.set_aside()));
        for (_, other) in others {
            whole = whole.saturating_sub(other.floor);
            sga = sga.saturating_sub(if other.in_sga() { other.floor } else { 0 });
        }
        let one = &self.components[index];
        whole.min(if one.in_sga() { sga } else { NO_LIMIT }).clamp(one.floor, one.ceiling)
    }
}
