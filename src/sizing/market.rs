//! What the tuner sees of the table, and how its decisions and saved sizes get into it.

use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Arc, Weak};

use super::gauge::Gauge;
use super::room::bytes;
use super::saved::Saved;
use super::steps::round_down;
use super::table::{Cut, SizeTable};
use super::{Consumer, RESERVE_PART, ResizeReason, Role};

/// A tuned component that has consumers.
pub(crate) struct Stall {
    pub(super) gauge: Arc<Gauge>,
    /// What its consumers have together, and the least and the most that they may have.
    pub(crate) size: usize,
    pub(crate) floor: usize,
    pub(crate) ceiling: usize,
    /// Whether the work areas are running.
    pub(crate) busy: bool,
    pub(crate) consumers: Vec<Arc<Consumer>>,
}

/// The components that may trade with each other.
pub(crate) struct Market {
    pub(crate) stalls: Vec<Stall>,
    pub(crate) free: usize,
    pub(crate) step: usize,
}

impl SizeTable {
    fn consumers_of<'a>(&'a self, gauge: &'a Arc<Gauge>) -> impl Iterator<Item = Arc<Consumer>> + 'a {
        self.consumers.iter().filter_map(Weak::upgrade).filter(|consumer| Arc::ptr_eq(&consumer.pool, gauge))
    }

    pub(super) fn is_tuning(&self) -> bool {
        !self.plan.manual && !self.plan.without_advice
    }

    /// Whether two consumers compete, or one holds room that it may no longer need.
    pub(super) fn has_work_for_tuner(&self) -> bool {
        let mut rivals = self.consumers.iter().filter_map(Weak::upgrade).filter(|consumer| consumer.has_evidence());
        self.is_tuning() && (rivals.nth(1).is_some() || self.components.iter().any(|one| one.share.is_some()))
    }

    pub(super) fn market(&self) -> Market {
        let (room, mut stalls, mut unheld) = (self.room(), Vec::new(), 0);
        for one in self.components.iter().filter(|one| one.is_tuned() && (one.in_sga() || self.plan.trades())) {
            let consumers: Vec<_> = self.consumers_of(&one.gauge).filter(|consumer| consumer.has_evidence()).collect();
            if consumers.is_empty() {
                continue;
            }
            // Sessions and chunks in a pool are not the tuner's to move.
            let held: usize = consumers.iter().map(|consumer| consumer.size()).sum();
            let other = if one.in_sga() { one.used().saturating_sub(held) } else { 0 };
            // Nor can caches fill the reserve. Work areas take their least whenever they run.
            let other = other + if one.gauge.role == Role::SharedPool { one.size() / RESERVE_PART } else { 0 };
            let floor = if one.in_sga() { one.floor } else { one.floor.max(self.least_for_areas()) };
            let size = if one.in_sga() { one.size() } else { one.share.unwrap_or(one.size()) };
            unheld += one.size() - size;
            let [size, floor, ceiling] = [size, floor, one.ceiling].map(|bytes| bytes.saturating_sub(other));
            let busy = one.demand != 0;
            stalls.push(Stall { gauge: one.gauge.clone(), size, floor, ceiling, busy, consumers });
        }
        let free = if self.plan.trades() { room.target } else { room.target.min(room.sga) };
        Market { stalls, free: bytes(free).min(self.budget()) + unheld, step: self.step() }
    }

    /// Changes sizes by `moves`, which are whole steps. Shrinking comes first, and pays for the growth.
    pub(super) fn trade(&mut self, moves: &[(&Stall, isize)], cuts: &mut Vec<Cut>) {
        let (mut room, step) = (self.room(), self.step());
        room.target = room.target.max(0);
        for shrinks in [true, false] {
            for (stall, change) in moves {
                let found = self.components.iter().position(|one| Arc::ptr_eq(&one.gauge, &stall.gauge));
                let Some(index) = found.filter(|&index| self.components[index].is_tuned()) else { continue };
                let one = &self.components[index];
                let (size, in_sga) = (one.size(), one.in_sga());
                let from = if in_sga { size } else { one.share.unwrap_or(size) };
                let to = from.saturating_add_signed(*change).clamp(one.floor, one.ceiling);
                if (*change <= 0) != shrinks {
                    continue;
                }
                let left = bytes(if in_sga { room.target.min(room.sga) } else { room.target });
                let to = to.min(size.saturating_add(round_down(left, step)));
                room.target += size as i128 - to as i128;
                room.sga += if in_sga { size as i128 - to as i128 } else { 0 };
                self.components[index].share = Some(to);
                if to != size {
                    self.cut(vec![(index, to)], ResizeReason::Tuned, cuts);
                }
            }
        }
    }

    /// Gives the saved sizes to the components and caches that are open, as far as there is room.
    pub(super) fn restore(&mut self) {
        self.restore_from(0);
    }

    /// [`SizeTable::restore`], without the consumers before `first`.
    pub(super) fn restore_from(&mut self, first: usize) {
        if self.saved.is_empty() || self.plan.manual {
            return;
        }
        let mut saved = std::mem::take(&mut self.saved);
        let mut take = |is_cache: bool, name: &str| {
            let is_it = |saved: &Saved| saved.is_cache == is_cache && saved.name.chars().eq(name.escape_default());
            Some(saved.swap_remove(saved.iter().position(is_it)?).bytes)
        };
        for index in 0..self.components.len() {
            let (one, room, step) = (&self.components[index], self.room(), self.step());
            let Some(size) = take(false, &one.name).filter(|_| one.is_tuned()) else { continue };
            let left = bytes(if one.in_sga() { room.target.min(room.sga) } else { room.target });
            let to = round_down(size.min(one.size().saturating_add(left)), step).clamp(one.size(), one.ceiling);
            self.resize(index, to, ResizeReason::Restored);
            self.components[index].share = (self.is_tuning() && to != 0).then_some(to.min(size));
        }
        let consumers = self.consumers[first..].iter().filter_map(Weak::upgrade);
        for consumer in consumers.filter(|consumer| !consumer.is_work_areas()) {
            if let Some(share) = take(true, &consumer.name).filter(|_| self.is_tuning()) {
                consumer.set_share(Some(share));
            }
        }
        self.saved = saved;
    }

    /// Drops what the tuner has decided, unless it is there to revise that.
    pub(super) fn follow_switches(&mut self) {
        let tuning = self.is_tuning();
        for consumer in self.consumers.iter().filter_map(Weak::upgrade) {
            consumer.enabled.store(!self.plan.without_advice, Relaxed);
            consumer.set_share(consumer.share().filter(|_| tuning));
        }
        let trades = self.plan.trades();
        for one in &mut self.components {
            one.share = one.share.filter(|_| tuning && (trades || one.in_sga()));
        }
    }
}
