//! The open areas of an instance, and the sharing of room between them.
//!
//! ```text
//! sum of max(grant, held) <= room     whenever a grant rises above LEAST_BOUND
//! ```
//!
//! A grant falls at once, but what its area still holds goes to nobody else until it is freed.
//!
//! A *review* computes the bound and visits every active area. A few areas are reviewed at each change. A *crowd* is
//! reviewed after a number of changes in proportion to its size, or when the bound has to move. In between, an area that
//! asks is served alone, under the standing bound and out of running sums.

use std::sync::Arc;
use std::thread::ThreadId;
use std::time::{Duration, Instant};

use super::Grantee;
use super::demand::{self, Appetite, Demand, LEAST_BOUND};
use super::row::{GrantRow, GrantSums, narrow};
use crate::budget::effort::note_visits;
use crate::sync::atomic::Ordering::Relaxed;

/// The demand or the room may change by this part before the shares are computed anew.
pub(super) const DRIFT_PART: usize = 10;
/// More active areas than this are a crowd. An area's company is judged from this many others at most.
const FEW: usize = 32;
/// Each change pays for this many areas' part of a review.
const REVIEWED_PER_CHANGE: usize = 8;
/// The bound of a crowd leaves this part of the room, so that areas can grow for a while before it must fall.
const LEEWAY_PART: usize = 16;
/// Areas fill their grants without asking, so a crowd's totals are read again after this time for each area.
const FRESH_FOR_EACH: Duration = Duration::from_micros(5);

pub(super) struct GrantTable {
    /// The active ones come first. A row changes only in [`GrantTable::change`] or in a review, which keep the sums.
    rows: Vec<GrantRow>,
    active: usize,
    pub(super) sums: GrantSums,
    pub(super) bound: usize,
    /// The demand and the room that the bound was computed for.
    basis: (usize, usize),
    /// The number of reviews so far, the changes since the last, and the room less the dues that it left.
    pub(super) reviews: u64,
    changes: usize,
    left: i128,
    /// Whether a review could lower any area's due.
    can_tighten: bool,
    /// The last exact result of [`GrantTable::useful`].
    useful: usize,
    totals_read: Instant,
    /// Up to two threads with areas that are expected to spill, which is enough to name one that is not the asker's.
    laggards: [Option<ThreadId>; 2],
}

impl GrantTable {
    pub(super) fn new() -> Self {
        Self {
            rows: Vec::new(),
            active: 0,
            sums: GrantSums::default(),
            bound: usize::MAX,
            basis: (0, 0),
            reviews: 0,
            changes: 0,
            left: 0,
            can_tighten: true,
            useful: 0,
            totals_read: Instant::now(),
            laggards: [None; 2],
        }
    }

    pub(super) fn insert(&mut self, grantee: Arc<Grantee>, appetite: Appetite) {
        grantee.index.store(self.rows.len(), Relaxed);
        self.rows.push(GrantRow::new(grantee, appetite));
    }

    /// Returns the row with the demand that it had.
    pub(super) fn remove(&mut self, grantee: &Grantee) -> GrantRow {
        let demand = self.row(grantee).demand;
        self.set_demand(grantee, Demand { optimal: 0, ..demand });
        let last = self.rows.len() - 1;
        self.swap(grantee.index.load(Relaxed), last);
        let mut row = self.rows.swap_remove(last);
        row.demand = demand;
        row
    }

    fn swap(&mut self, one: usize, other: usize) {
        self.rows.swap(one, other);
        [one, other].into_iter().for_each(|index| self.rows[index].grantee.index.store(index, Relaxed));
    }

    pub(super) fn rows(&self) -> &[GrantRow] {
        &self.rows
    }

    pub(super) fn row(&self, grantee: &Grantee) -> &GrantRow {
        &self.rows[grantee.index.load(Relaxed)]
    }

    fn change(&mut self, grantee: &Grantee, change: impl FnOnce(&mut GrantRow)) {
        note_visits(1);
        let row = &mut self.rows[grantee.index.load(Relaxed)];
        self.sums.count(row, -1);
        change(row);
        self.sums.count(row, 1);
    }

    pub(super) fn set_thread(&mut self, grantee: &Grantee, thread: ThreadId) {
        self.rows[grantee.index.load(Relaxed)].thread = Some(thread);
    }

    /// Notes what an area asks for. Its grant follows in [`GrantTable::share_out`], unless it has gone idle.
    pub(super) fn set_demand(&mut self, grantee: &Grantee, demand: Demand) {
        let (index, bound) = (grantee.index.load(Relaxed), self.bound);
        self.change(grantee, |row| {
            (row.demand, row.due, row.charged) = (demand, demand.share(bound), grantee.owner.total());
            if !row.is_active() && grantee.fixed.is_none() {
                row.rest();
            }
        });
        let (was_active, is_active) = (index < self.active, self.rows[index].is_active());
        if was_active != is_active {
            self.active -= usize::from(was_active);
            self.swap(index, self.active);
            self.active += usize::from(is_active);
        }
        self.changes += usize::from(was_active || is_active);
    }

    /// Gives an automatic area all that it wants. The caller knows that there is room.
    pub(super) fn satisfy(&mut self, grantee: &Grantee) {
        self.can_tighten = true;
        self.change(grantee, |row| {
            row.due = row.demand.want();
            row.set_grant(row.due);
        });
    }

    fn demands(&self) -> impl Iterator<Item = Demand> + Clone {
        self.rows[..self.active].iter().map(|row| row.demand)
    }

    /// What the active areas are charged, and the part of that which they can spill.
    pub(super) fn held(&mut self) -> (usize, usize) {
        let is_old = |read: Instant| read.elapsed() >= FRESH_FOR_EACH * self.active as u32;
        if self.active <= FEW || is_old(self.totals_read) {
            self.rows[..self.active].iter_mut().for_each(|row| row.charged = row.grantee.owner.total());
            self.sum_up();
        }
        (narrow(self.sums.charged), narrow(self.sums.charged - self.sums.rigid_charged))
    }

    /// Computes the sums anew, after every total has been read.
    fn sum_up(&mut self) {
        note_visits(self.active);
        self.sums = GrantSums::default();
        self.rows[..self.active].iter().for_each(|row| self.sums.count(row, 1));
        if self.active > FEW {
            self.totals_read = Instant::now();
        }
    }

    /// What the areas would be due if they had `budget` in place of `room`.
    pub(super) fn useful(&mut self, budget: usize, room: usize) -> usize {
        if narrow(self.sums.wanted) <= budget {
            self.useful = narrow(self.sums.wanted);
        } else if self.needs_review(room) {
            self.useful = demand::total(self.demands(), demand::global_bound(self.demands(), budget));
        } else {
            return self.useful.max(narrow(self.sums.due));
        }
        self.useful
    }

    /// Notes what the others would be due under a bound that makes this one optimal.
    pub(super) fn observe(&mut self, grantee: &Grantee) {
        let (want, stride) = (self.row(grantee).demand.want(), self.active.div_ceil(FEW).max(1));
        let others =
            self.rows[..self.active].iter().step_by(stride).filter(|row| !std::ptr::eq(&*row.grantee, grantee));
        let company = demand::total(others.map(|row| row.demand), want);
        let seen = &mut self.rows[grantee.index.load(Relaxed)].company;
        *seen = company.saturating_mul(stride).max(*seen);
    }

    /// Whether a thread other than `thread` has an area that is expected to spill.
    pub(super) fn has_laggard_beside(&self, thread: Option<ThreadId>) -> bool {
        self.laggards.iter().any(|laggard| laggard.is_some() && *laggard != thread)
    }

    fn note_laggard(&mut self, index: usize) {
        let row = &self.rows[index];
        if row.is_behind() && !row.stalled && !self.laggards.contains(&row.thread) {
            self.laggards = [row.thread, self.laggards[0]];
        }
    }

    /// Notes that someone has waited in vain for the areas that hold more than their grants.
    pub(super) fn give_up_on_laggards(&mut self) {
        note_visits(self.active);
        self.rows[..self.active].iter_mut().for_each(|row| row.stalled |= row.is_behind());
        self.laggards = [None; 2];
    }

    /// Makes the next [`GrantTable::share_out`] a review.
    pub(super) fn call_for_review(&mut self) {
        self.changes = self.changes.max(self.active);
    }

    fn needs_review(&self, room: usize) -> bool {
        self.active <= FEW
            || self.changes * REVIEWED_PER_CHANGE >= self.active
            || self.can_tighten && self.sums.due > room as i128
    }

    /// Moves the grants towards what the areas are due in `room`, and among them that of `asker`.
    pub(super) fn share_out(&mut self, room: usize, asker: Option<&Grantee>) {
        if self.needs_review(room) {
            return self.review(room);
        }
        let Some(asker) = asker.filter(|asker| self.row(asker).is_active()) else { return };
        // The bound may rise if much room has come free.
        let freed = narrow(room as i128 - self.sums.due - self.left);
        self.serve(asker, room);
        let (row, scale) = (self.row(asker), room.max(narrow(self.sums.due)));
        if row.due < row.demand.want() && freed > scale / DRIFT_PART {
            self.review(room);
        }
    }

    /// Does for one area what a review would do, as far as that changes no other area's due.
    fn serve(&mut self, grantee: &Grantee, room: usize) {
        let (row, left) = (self.row(grantee), narrow(room as i128 - self.sums.due));
        let (want, is_rigid) = (row.demand.want(), row.is_rigid());
        let due = if want - row.due <= left { want } else { row.due };
        self.can_tighten |= due > row.due;
        self.change(grantee, |row| {
            row.due = due;
            row.hold_to_due();
        });
        let free = narrow(room as i128 - self.sums.taken - if is_rigid { 0 } else { self.sums.rigid_lacking });
        self.change(grantee, |row| row.set_grant(row.taken().saturating_add(free).max(LEAST_BOUND).min(due)));
        self.note_laggard(grantee.index.load(Relaxed));
    }

    /// Sets what each area is due in `room`, and moves the grants towards that.
    fn review(&mut self, room: usize) {
        let is_tight_crowd = self.active > FEW && self.sums.wanted > room as i128;
        let left = self.update_bound(if is_tight_crowd { room - room / LEEWAY_PART } else { room });
        self.set_dues(left);
        let (rows, mut free) = (&mut self.rows[..self.active], room);
        for row in &mut *rows {
            row.hold_to_due();
            free = free.saturating_sub(row.taken());
        }
        for rigid in [true, false] {
            for row in rows.iter_mut().filter(|row| row.is_rigid() == rigid) {
                let has = row.taken();
                let grant = has.saturating_add(free).max(LEAST_BOUND).min(row.due);
                free = free.saturating_sub(grant.saturating_sub(has));
                row.set_grant(grant);
            }
        }
        self.laggards = [None; 2];
        (0..self.active).for_each(|index| self.note_laggard(index));
        self.sum_up();
        (self.reviews, self.changes, self.left) = (self.reviews + 1, 0, room as i128 - self.sums.due);
        self.can_tighten = self.left >= 0;
    }

    /// Recomputes the bound if the areas no longer fit under it, or if demand or room has drifted by
    /// a tenth. Returns the room that the shares leave.
    fn update_bound(&mut self, room: usize) -> usize {
        let wanted = narrow(self.sums.wanted);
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
        let rows = &mut self.rows[..self.active];
        rows.iter_mut().for_each(|row| row.due = row.demand.share(self.bound));
        for incumbent in [true, false] {
            for row in &mut *rows {
                let (want, extra) = (row.demand.want(), row.demand.want() - row.due);
                let holds = row.demand.appetite == Appetite::Sort && row.grantee.grant() > row.due;
                if extra <= left && holds == incumbent {
                    (row.due, left) = (want, left - extra);
                }
            }
        }
    }
}
