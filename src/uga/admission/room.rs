//! How much an instance's guests may hold together.

use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::Relaxed;

use crate::budget::{self, AccountSlot, NO_LIMIT};
use crate::pressure;

/// This part of a target is left for what is let in without room.
const HEADROOM_PART: usize = 32;

/// The sums of [`Commitments`] over all gates.
static PROMISED: AtomicUsize = AtomicUsize::new(0);
static DOOMED: AtomicUsize = AtomicUsize::new(0);

/// What one gate has told the others, with which it shares the process's target.
#[derive(Default)]
pub(super) struct Commitments {
    /// What its guests have claimed and do not hold yet.
    promised: usize,
    /// What is held by those of them that are to end.
    doomed: usize,
}

impl Commitments {
    pub(super) fn publish(&mut self, promised: usize, doomed: usize) {
        // These statics would outlast an execution of a model.
        if !cfg!(granule_loom) {
            PROMISED.fetch_add(promised.wrapping_sub(std::mem::replace(&mut self.promised, promised)), Relaxed);
            DOOMED.fetch_add(doomed.wrapping_sub(std::mem::replace(&mut self.doomed, doomed)), Relaxed);
        }
    }
}

impl Drop for Commitments {
    fn drop(&mut self) {
        self.publish(0, 0);
    }
}

/// One target at one moment.
#[derive(Clone, Copy, Default)]
struct TargetReading {
    total: usize,
    budget: usize,
    allowed: usize,
    /// The guests' claims may take the firm part up to here.
    line: usize,
    /// The part of the total that nothing would give back.
    firm: usize,
}

impl TargetReading {
    fn of(account: &AccountSlot) -> Self {
        let total = account.total();
        // Pinned entries count as reclaimable until a round of relief has found that they are not.
        let reclaimable = if account.is_backed_off() { 0 } else { pressure::reclaimable(account.tag()) };
        let firm = total.min(account.total()).saturating_sub(reclaimable);
        Self {
            total,
            budget: account.budget(),
            allowed: account.allowed(),
            line: account.fill_line().saturating_sub(account.budget() / HEADROOM_PART),
            firm,
        }
    }

    fn is_stale(&self, account: &AccountSlot, margin: usize) -> bool {
        account.budget() != self.budget || account.total().abs_diff(self.total) > margin
    }
}

/// The bounds on an instance's guests, at one moment.
#[derive(Clone, Copy, Default)]
pub(super) struct Outlook {
    instance: TargetReading,
    process: TargetReading,
    /// The limit of the instance's sessions, threads and work areas, and what those hold.
    aggregate: (usize, usize),
    /// The room that is kept free under the tightest of the three.
    pub(super) margin: usize,
    /// The total that the tightest of them aims to stay under.
    pub(super) allowed: usize,
}

impl Outlook {
    /// This may drop a user's values, so no lock may be held.
    pub(super) fn take(instance: &AccountSlot, aggregate: &AccountSlot) -> Self {
        let process = TargetReading::of(budget::process());
        let own = if instance.is_process() { process } else { TargetReading::of(instance) };
        let all = [instance, budget::process(), aggregate];
        Self {
            instance: own,
            process,
            aggregate: (
                if aggregate.limit() == NO_LIMIT { NO_LIMIT } else { aggregate.fill_line() },
                aggregate.total(),
            ),
            margin: all.map(AccountSlot::margin).into_iter().fold(NO_LIMIT, usize::min),
            allowed: all.map(AccountSlot::budget).into_iter().fold(NO_LIMIT, usize::min),
        }
    }

    /// Whether so much has changed since that it must be taken again.
    #[inline]
    pub(super) fn is_stale(&self, instance: &AccountSlot) -> bool {
        self.instance.is_stale(instance, self.margin) || self.process.is_stale(budget::process(), self.margin)
    }

    /// What guests that now hold `seen` may hold together.
    pub(super) fn room(&self, seen: usize, own: &Commitments) -> usize {
        let left = |line: usize, firm: usize| line.saturating_sub(firm.saturating_sub(seen));
        let elsewhere = PROMISED.load(Relaxed).saturating_sub(own.promised);
        let in_process = left(self.process.line, self.process.firm).saturating_sub(elsewhere);
        left(self.instance.line, self.instance.firm).min(in_process).min(left(self.aggregate.0, self.aggregate.1))
    }

    /// By how much a target is passed, beyond what other gates have ended sessions for.
    pub(super) fn excess(&self, own: &Commitments) -> usize {
        let over = |level: TargetReading| level.firm.saturating_sub(level.allowed);
        over(self.instance).max(over(self.process).saturating_sub(DOOMED.load(Relaxed).saturating_sub(own.doomed)))
    }
}
