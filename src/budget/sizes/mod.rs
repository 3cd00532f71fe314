//! How large each component of an instance may be, and every change to that.
//!
//! A size is a budget, not a piece of address space. Components start at their floors and grow into
//! the free room as they fill:
//!
//! ```text
//! free room = target - the instance's total - the sum of (size - used), where that is positive
//! ```
//!
//! To shrink a component, its size is lowered under the lock, and then its [`Reclaim`] is called with
//! no lock held. What pins keep it from giving back is pending.

mod book;
mod component;
mod consumer;
mod curve;
mod history;
mod market;
mod plan;
mod room;
mod size;
mod status;

use std::sync::{Arc, OnceLock, Weak};
use std::time::Duration;

use book::{Book, Cut};
pub(crate) use component::{Bounds, Role};
use component::{Component, Gauge};
pub(crate) use consumer::{Consumer, Trends};
pub(crate) use market::{Market, Saved, Stall};
pub(crate) use plan::Plan;
pub(crate) use size::{Size, Urgency};
pub use status::{Advice, ComponentSize, Outcome, Resize, ResizeReason};

use super::Account;
use super::pressure::Reclaim;
use crate::error::Error;
use crate::sync::Lock;

/// The part of the shared pool that is kept for large requests.
pub(crate) const RESERVE_PART: usize = 20;

/// Runs code whose allocations are charged to no owner, and never wait for a reclaimer.
pub(crate) type Shelter = fn(&mut dyn FnMut());

/// The part of a change of plan that is not about sizes.
type Commit<'a> = &'a dyn Fn() -> Result<(), Error>;

/// The sizes of one instance's components.
pub(crate) struct Sizes {
    book: Lock<Book>,
    shelter: Shelter,
    /// Wakes the tuner.
    wake: OnceLock<Box<dyn Fn() + Send + Sync>>,
}

static_assertions::assert_impl_all!(Sizes: Send, Sync);

impl Sizes {
    pub(crate) fn new(instance: &Account, shelter: Shelter) -> Self {
        Self { book: Lock::new(Book::new(instance.tag())), shelter, wake: OnceLock::new() }
    }

    fn with_book<R>(&self, work: impl FnOnce(&mut Book) -> R) -> R {
        let (mut work, mut result) = (Some(work), None);
        (self.shelter)(&mut || result = work.take().map(|work| work(&mut self.book.lock())));
        result.expect("the shelter runs its work")
    }

    /// Runs `work` on a book that knows what each component could give back, and then has the
    /// components give up what it cut. Returns its result and the bytes that were freed.
    fn with_donors<R>(&self, work: impl FnOnce(&mut Book, &mut Vec<Cut>) -> R) -> (R, usize) {
        self.survey();
        let mut cuts = Vec::new();
        let result = self.with_book(|book| work(book, &mut cuts));
        (result, cuts.iter().map(Cut::enforce).sum())
    }

    /// Asks each component what it could give back.
    pub(crate) fn survey(&self) {
        let gauges: Vec<_> = self.with_book(|book| book.components.iter().map(|one| one.gauge.clone()).collect());
        gauges.iter().for_each(|gauge| gauge.survey());
    }

    /// Registers a component, until the result is dropped. No registered account may be under another,
    /// but for that of [`Role::WorkAreas`]. The floor is taken from other components at once, so the
    /// caller must hold no lock that a reclaimer needs.
    ///
    /// # Errors
    /// If the floor does not fit into the SGA's target or maximum.
    pub(crate) fn add(
        self: &Arc<Self>,
        name: &str,
        role: Role,
        account: &Account,
        reclaim: Option<Weak<dyn Reclaim>>,
        bounds: Bounds,
    ) -> Result<Size, Error> {
        let add = |book: &mut Book, cuts: &mut Vec<Cut>| {
            let gauge = Arc::new(Gauge::new(role, account.tag(), reclaim));
            book.add(Component::new(name, gauge.clone(), bounds), cuts).map(|()| gauge)
        };
        self.with_donors(add).0.map(|gauge| Size::new(self.clone(), gauge, name, account))
    }

    /// The size that a parameter gives to the components of this role.
    pub(crate) fn given(&self, role: Role) -> Option<usize> {
        self.with_book(|book| book.plan.given(role))
    }

    /// Follows a new plan, going by the last [`Sizes::survey`]. `commit` runs under the lock once the
    /// plan is known to fit, and before any size changes: it is where the instance's target is set.
    /// The result evicts, and is to be called with no lock held.
    ///
    /// # Errors
    /// If the components' floors do not fit into the SGA, or `commit` fails. Nothing has changed then.
    pub(crate) fn replan(&self, plan: Plan, commit: Commit) -> Result<impl FnOnce() + use<>, Error> {
        let mut cuts = Vec::new();
        self.with_book(|book| book.replan(plan, commit, &mut cuts))?;
        Ok(Cut::deferred(cuts))
    }

    /// Each component as it stands.
    pub(crate) fn components(&self) -> Vec<ComponentSize> {
        self.with_book(|book| book.components.iter().map(Component::status).collect())
    }

    /// The time since the instance started.
    pub(crate) fn uptime(&self) -> Duration {
        self.with_book(|book| book.history.start.elapsed())
    }

    /// The last 400 resizes, oldest first.
    pub(crate) fn resizes(&self) -> Vec<Resize> {
        self.with_book(|book| book.history.all())
    }

    /// The advice for each cache and for the work areas. There is none while it is turned off.
    pub(crate) fn advice(&self) -> Vec<Advice> {
        self.with_book(|book| {
            let size = |consumer: &Consumer| match consumer.size() {
                0 if consumer.is_work_areas() => book.budget() / 4,
                size => size,
            };
            let consumers = book.consumers.iter().filter_map(Weak::upgrade).filter(|consumer| consumer.is_enabled());
            consumers.map(|consumer| consumer.advice(size(&consumer))).collect()
        })
    }

    /// Tells the tuner, if it has a choice to make, that a component would like more than it gets.
    fn contended(&self, has_work: bool) {
        self.wake.get().filter(|_| has_work).inspect(|wake| wake());
    }
}

impl Reclaim for Sizes {
    fn reclaimable(&self) -> usize {
        self.survey();
        self.with_book(|book| book.components.iter().map(Component::evictable).sum())
    }

    fn reclaim(&self, bytes: usize) -> usize {
        // A donor may free nothing at once: it is pinned, or it is a work area that has yet to spill.
        let mut tried = Vec::new();
        loop {
            match self.with_donors(|book, cuts| book.relieve(bytes, &mut tried, cuts)) {
                (true, 0) => {}
                (_, freed) => return freed,
            }
        }
    }
}
