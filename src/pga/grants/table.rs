//! The open areas of an instance, and the sharing of room between them.
//!
//! ```text
//! sum of max(grant, held) <= room     whenever a grant rises above LEAST_BOUND
//! ```
//!
//! A grant falls at once, but what its area still holds goes to nobody else until it is freed.

use std::sync::Arc;
use std::thread::ThreadId;

use super::Grantee;
use super::demand::{self, Appetite, Demand, LEAST_BOUND};
use crate::budget::{Account, CREDIT_MAX};
use crate::sync::atomic::Ordering::Relaxed;

/// The demand or the room may change by this part before the shares are computed anew.
pub(super) const DRIFT_PART: usize = 10;
/// An area's company is judged from this many others at most.
const SAMPLE: usize = 32;

pub(super) struct GrantRow {
    pub(super) grantee: Arc<Grantee>,
    pub(super) demand: Demand,
    /// What it is due, which is more than its grant while others have yet to spill.
    pub(super) due: usize,
    /// The thread that last asked for it.
    pub(super) thread: Option<ThreadId>,
    /// Whether someone has waited in vain for it to spill. Nobody waits again until it has.
    pub(super) stalled: bool,
    /// The most that the others would have been due, had it been optimal.
    pub(super) company: usize,
    /// What it held at the last [`GrantTable::share_out`].
    held: usize,
}

impl GrantRow {
    /// Whether it takes a share. What any other area holds counts as other PGA memory.
    pub(super) fn is_active(&self) -> bool {
        self.demand.optimal != 0 && self.grantee.fixed.is_none()
    }

    /// Whether it held more than its grant, and can spill.
    pub(super) fn is_behind(&self) -> bool {
        self.is_active() && self.demand.appetite != Appetite::Rigid && self.held > self.grantee.grant() + CREDIT_MAX
    }
}

pub(super) struct GrantTable {
    pub(super) entries: Vec<GrantRow>,
    pub(super) bound: usize,
    /// The demand and the room that the bound was computed for.
    basis: (usize, usize),
    /// The sum of the automatic grants.
    pub(super) granted: usize,
    /// Whether any area has less than it wants.
    pub(super) short: bool,
}

impl GrantTable {
    pub(super) fn new() -> Self {
        Self { entries: Vec::new(), bound: usize::MAX, basis: (0, 0), granted: 0, short: false }
    }

    pub(super) fn insert(&mut self, grantee: Arc<Grantee>, appetite: Appetite) {
        grantee.index.store(self.entries.len(), Relaxed);
        let demand = Demand { optimal: 0, cap: usize::MAX, appetite };
        self.entries.push(GrantRow { grantee, demand, due: 0, thread: None, stalled: false, company: 0, held: 0 });
    }

    pub(super) fn remove(&mut self, grantee: &Grantee) -> GrantRow {
        self.set_grant(grantee, 0);
        let index = grantee.index.load(Relaxed);
        let entry = self.entries.swap_remove(index);
        if let Some(moved) = self.entries.get(index) {
            moved.grantee.index.store(index, Relaxed);
        }
        entry
    }

    pub(super) fn entry(&mut self, grantee: &Grantee) -> &mut GrantRow {
        &mut self.entries[grantee.index.load(Relaxed)]
    }

    pub(super) fn set_grant(&mut self, grantee: &Grantee, grant: usize) {
        if grantee.fixed.is_none() {
            self.granted = self.granted - grantee.grant() + grant;
            grantee.grant.store(grant, Relaxed);
        }
    }

    pub(super) fn demands(&self) -> impl Iterator<Item = Demand> + Clone {
        self.entries.iter().filter(|entry| entry.is_active()).map(|entry| entry.demand)
    }

    /// What the active areas of the shapes that pass `filter` are charged.
    pub(super) fn held(&self, filter: impl Fn(Appetite) -> bool) -> usize {
        let areas = self.entries.iter().filter(|entry| entry.is_active() && filter(entry.demand.appetite));
        areas.map(|entry| entry.grantee.owner.total()).sum()
    }

    /// Notes what the others would be due under a bound that makes this one optimal.
    pub(super) fn observe(&mut self, grantee: &Grantee) {
        let (want, stride) = (self.entry(grantee).demand.want(), self.entries.len().div_ceil(SAMPLE));
        let others = self.entries.iter().step_by(stride).filter(|entry| !std::ptr::eq(&*entry.grantee, grantee));
        let company = demand::total(others.filter(|entry| entry.is_active()).map(|entry| entry.demand), want);
        let seen = &mut self.entry(grantee).company;
        *seen = company.saturating_mul(stride).max(*seen);
    }

    /// Sets what each area is due in `room`, and moves the grants towards that.
    pub(super) fn share_out(&mut self, room: usize) {
        let left = self.update_bound(room);
        self.set_dues(left);
        let mut taken = 0usize;
        for entry in &mut self.entries {
            if entry.grantee.fixed.is_some() {
                continue;
            }
            let (owner, grant) = (&entry.grantee.owner, entry.grantee.grant().min(entry.due));
            entry.grantee.grant.store(grant, Relaxed);
            if entry.is_active() {
                // The total has prepaid bytes in it. The exact figure takes a lock.
                entry.held = if owner.total() <= grant { owner.total() } else { Account::used(owner) };
                entry.stalled &= entry.is_behind();
                taken = taken.saturating_add(grant.max(entry.held));
            }
        }
        let mut free = room.saturating_sub(taken);
        (self.granted, self.short) = (0, false);
        for rigid in [true, false] {
            let turn = |entry: &&GrantRow| entry.is_active() && (entry.demand.appetite == Appetite::Rigid) == rigid;
            for entry in self.entries.iter().filter(turn) {
                let has = entry.grantee.grant().max(entry.held);
                let grant = (has + free).max(LEAST_BOUND).min(entry.due);
                free = free.saturating_sub(grant.saturating_sub(has));
                entry.grantee.grant.store(grant, Relaxed);
                self.granted += grant;
                self.short |= grant < entry.demand.want();
            }
        }
    }

    /// Recomputes the bound if the areas no longer fit under it, or if demand or room has drifted by
    /// a tenth. Returns the room that the shares leave.
    fn update_bound(&mut self, room: usize) -> usize {
        let wanted = demand::total(self.demands(), usize::MAX);
        let drifted = |now: usize, then: usize| now.abs_diff(then) >= then / DRIFT_PART;
        let stale = drifted(wanted, self.basis.0) || drifted(room, self.basis.1);
        if stale || wanted <= room || demand::total(self.demands(), self.bound) > room {
            (self.bound, self.basis) = (demand::global_bound(self.demands(), room), (wanted, room));
        }
        room.saturating_sub(demand::total(self.demands(), self.bound))
    }

    /// Sorts of one size fall over the bound together, which leaves room. It makes as many of them
    /// optimal as it can, first those that are so now.
    fn set_dues(&mut self, mut left: usize) {
        for entry in &mut self.entries {
            entry.due = entry.demand.share(self.bound);
        }
        for incumbent in [true, false] {
            for entry in self.entries.iter_mut().filter(|entry| entry.is_active()) {
                let (want, extra) = (entry.demand.want(), entry.demand.want() - entry.due);
                let holds = entry.demand.appetite == Appetite::Sort && entry.grantee.grant() > entry.due;
                if extra <= left && holds == incumbent {
                    (entry.due, left) = (want, left - extra);
                }
            }
        }
    }
}
