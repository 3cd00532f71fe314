//! What the table knows of one area, and the sums of that over the active areas.

use std::sync::Arc;
use std::thread::ThreadId;

use super::Grantee;
use super::demand::{Appetite, Demand};
use crate::budget::{Account, CREDIT_MAX};
use crate::sync::atomic::Ordering::Relaxed;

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
    /// Its account's total when that was last read.
    pub(super) charged: usize,
    /// What it held when it was last given its due.
    held: usize,
}

impl GrantRow {
    pub(super) fn new(grantee: Arc<Grantee>, appetite: Appetite) -> Self {
        let demand = Demand { optimal: 0, cap: usize::MAX, appetite };
        Self { grantee, demand, due: 0, thread: None, stalled: false, company: 0, charged: 0, held: 0 }
    }

    /// Whether it takes a share. What any other area holds counts as other PGA memory.
    pub(super) fn is_active(&self) -> bool {
        self.demand.optimal != 0 && self.grantee.fixed.is_none()
    }

    pub(super) fn is_rigid(&self) -> bool {
        self.demand.appetite == Appetite::Rigid
    }

    /// Whether it held more than its grant, and can spill.
    pub(super) fn is_behind(&self) -> bool {
        self.is_active() && !self.is_rigid() && self.held > self.grantee.grant() + CREDIT_MAX
    }

    /// The room that no other area can be granted.
    pub(super) fn taken(&self) -> usize {
        self.grantee.grant().max(self.held)
    }

    pub(super) fn set_grant(&mut self, grant: usize) {
        self.grantee.grant.store(grant, Relaxed);
    }

    /// Lowers the grant to what the area is due, and notes what it holds.
    pub(super) fn hold_to_due(&mut self) {
        self.set_grant(self.grantee.grant().min(self.due));
        // The total has prepaid bytes in it. The exact figure takes a lock.
        self.charged = self.grantee.owner.total();
        self.held =
            if self.charged <= self.grantee.grant() { self.charged } else { Account::used(&self.grantee.owner) };
        self.stalled &= self.is_behind();
    }

    /// Takes the share of an automatic area that has gone idle.
    pub(super) fn rest(&mut self) {
        self.set_grant(0);
        (self.due, self.held, self.stalled) = (0, 0, false);
    }
}

/// Sums over the active areas. They are wide, because a demand may be `usize::MAX`.
#[derive(Default)]
pub(super) struct GrantSums {
    pub(super) wanted: i128,
    pub(super) due: i128,
    pub(super) granted: i128,
    pub(super) taken: i128,
    pub(super) charged: i128,
    /// Of the areas that cannot spill: what they want, what they are charged, and what they have yet to be granted.
    pub(super) rigid_wanted: i128,
    pub(super) rigid_charged: i128,
    pub(super) rigid_lacking: i128,
    /// The number of areas that have less than they want.
    pub(super) short: i128,
}

impl GrantSums {
    /// Adds a row, or with a `sign` of -1 takes it out.
    pub(super) fn count(&mut self, row: &GrantRow, sign: i128) {
        if !row.is_active() {
            return;
        }
        let (want, grant, signed) = (row.demand.want(), row.grantee.grant(), |figure: usize| sign * figure as i128);
        self.wanted += signed(want);
        self.due += signed(row.due);
        self.granted += signed(grant);
        self.taken += signed(row.taken());
        self.charged += signed(row.charged);
        self.short += signed(usize::from(grant < want));
        if row.is_rigid() {
            self.rigid_wanted += signed(want);
            self.rigid_charged += signed(row.charged);
            self.rigid_lacking += signed(row.due.saturating_sub(row.taken()));
        }
    }
}

/// A sum or a difference of sums, as far as it is a number of bytes.
pub(super) fn narrow(sum: i128) -> usize {
    usize::try_from(sum.max(0)).unwrap_or(usize::MAX)
}
