//! The sizes of one instance's components, as the rest of the crate sees them.

use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Arc, OnceLock, Weak};
use std::time::Duration;

use super::advice::Consumer;
use super::component::Component;
use super::gauge::Gauge;
use super::growth::AREAS_PART;
use super::plan::Plan;
use super::replan::Commit;
use super::role::Role;
use super::status::{Advice, ComponentSize, Resize};
use super::table::{Cut, SizeTable, enforce};
use crate::budget::effort::note_visits;
use crate::budget::{Account, Tag};
use crate::error::Error;
use crate::heap::RecordLock;
use crate::pressure;
use crate::pressure::{Reclaim, Worth};

/// The sizes of one instance's components.
pub(crate) struct Sizes {
    pub(super) table: RecordLock<SizeTable>,
    /// Wakes the tuner.
    pub(super) wake: OnceLock<Box<dyn Fn() + Send + Sync>>,
    /// Whether the plan gives the large pool a size. Each new session asks, and so must not need the lock.
    large_pool_given: AtomicBool,
}

static_assertions::assert_impl_all!(Sizes: Send, Sync);

impl Sizes {
    /// Makes the sizes of an instance's components, which give way when it passes its target.
    pub(crate) fn new(instance: &Account) -> Arc<Self> {
        let sizes = Arc::new(Self {
            table: RecordLock::new(SizeTable::new(instance.tag())),
            wake: OnceLock::new(),
            large_pool_given: AtomicBool::new(false),
        });
        pressure::watch(instance, Arc::downgrade(&sizes) as _);
        sizes
    }

    /// Runs `work` on a table that knows what each component could give back. Returns its result, and the cuts that
    /// the caller must have enforced.
    pub(super) fn decide<R>(&self, work: impl FnOnce(&mut SizeTable, &mut Vec<Cut>) -> R) -> (R, Vec<Cut>) {
        self.survey();
        let mut cuts = Vec::new();
        (self.table.with(|table| work(table, &mut cuts)), cuts)
    }

    /// [`Sizes::decide`], with the cuts enforced by this thread if it may. Also returns the bytes that were freed.
    pub(super) fn with_donors<R>(&self, work: impl FnOnce(&mut SizeTable, &mut Vec<Cut>) -> R) -> (R, usize) {
        let (result, cuts) = self.decide(work);
        (result, enforce(cuts))
    }

    /// Asks each component what it could give back.
    pub(crate) fn survey(&self) {
        let gauges: Vec<_> = self.table.with(|table| table.components.iter().map(|one| one.gauge.clone()).collect());
        gauges.iter().for_each(|gauge| gauge.survey());
    }

    /// Registers a consumer of the component `pool`, for as long as the result lives.
    pub(super) fn add_consumer(&self, name: &str, pool: &Arc<Gauge>, account: Tag) -> Arc<Consumer> {
        self.table.with(|table| {
            let consumer = Arc::new(Consumer::new(name, pool, account, table.instance, !table.plan.without_advice));
            let all = &mut table.consumers;
            if all.len() == all.capacity() {
                note_visits(all.len());
                all.retain(|other| other.strong_count() != 0);
                // As many again can come before the next look at them all.
                all.reserve(all.len());
            }
            all.push(Arc::downgrade(&consumer));
            table.restore_from(table.consumers.len() - 1);
            consumer
        })
    }

    /// The size that a parameter gives to the components of this role.
    pub(crate) fn given(&self, role: Role) -> Option<usize> {
        self.table.with(|table| table.plan.given(role))
    }

    /// Whether a parameter gives the large pool a size. It takes no lock.
    pub(crate) fn is_large_pool_given(&self) -> bool {
        self.large_pool_given.load(Relaxed)
    }

    /// Follows a new plan, going by the last [`Sizes::survey`]. `commit` runs under the lock once the
    /// plan is known to fit, and before any size changes: it is where the instance's target is set.
    /// The result evicts, and is to be called with no lock held.
    ///
    /// # Errors
    /// If the components' floors do not fit into the SGA, or `commit` fails. Nothing has changed then.
    pub(crate) fn replan(&self, plan: Plan, commit: Commit) -> Result<impl FnOnce() + use<>, Error> {
        let mut cuts = Vec::new();
        self.table.with(|table| {
            let replanned = table.replan(plan, commit, &mut cuts);
            self.large_pool_given.store(table.plan.given(Role::LargePool).is_some(), Relaxed);
            replanned
        })?;
        Ok(move || _ = enforce(cuts))
    }

    /// Each component as it stands.
    pub(crate) fn components(&self) -> Vec<ComponentSize> {
        self.table.with(|table| table.components.iter().map(Component::status).collect())
    }

    /// The time since the instance started.
    pub(crate) fn uptime(&self) -> Duration {
        self.table.with(|table| table.history.start.elapsed())
    }

    /// The last 400 resizes, oldest first.
    pub(crate) fn resizes(&self) -> Vec<Resize> {
        self.table.with(|table| table.history.all())
    }

    /// The advice for each cache and for the work areas. There is none while it is turned off.
    pub(crate) fn advice(&self) -> Vec<Advice> {
        self.table.with(|table| {
            let size = |consumer: &Consumer| match consumer.size() {
                0 if consumer.is_work_areas() => table.budget() / AREAS_PART,
                size => size,
            };
            let consumers = table.consumers.iter().filter_map(Weak::upgrade).filter(|consumer| consumer.is_enabled());
            consumers.map(|consumer| consumer.advice(size(&consumer))).collect()
        })
    }

    /// Tells the tuner, if it has a choice to make, that a component would like more than it gets.
    pub(super) fn contended(&self, has_work: bool) {
        self.wake.get().filter(|_| has_work).inspect(|wake| wake());
    }
}

impl Reclaim for Sizes {
    fn reclaimable(&self) -> usize {
        self.survey();
        self.table.with(|table| table.components.iter().map(Component::evictable).sum())
    }

    fn has_stock(&self) -> bool {
        let gauges = |table: &mut SizeTable| table.components.iter().map(|one| one.gauge.clone()).collect::<Vec<_>>();
        // In a forked child, a thread that is not there may hold the lock.
        self.table.try_with(gauges).is_none_or(|gauges| gauges.iter().any(|gauge| gauge.has_stock()))
    }

    fn worth(&self) -> Worth {
        self.survey();
        let donors = |table: &mut SizeTable| {
            table.components.iter().filter(|one| one.evictable() != 0).map(|one| one.gauge.worth()).min()
        };
        self.table.with(donors).unwrap_or(Worth::LAST_RESORT)
    }

    fn reclaim(&self, bytes: usize) -> usize {
        // A donor may free nothing at once: it is pinned, or it is a work area that has yet to spill.
        let mut tried = Vec::new();
        loop {
            match self.with_donors(|table, cuts| table.relieve(bytes, &mut tried, cuts)) {
                (true, 0) => {}
                (_, freed) => return freed,
            }
        }
    }
}

#[cfg(all(test, not(granule_loom)))]
mod tests {
    use crate::budget::effort::visits_each;
    use crate::{Cache, Config, Instance};

    #[test]
    fn opening_a_cache_does_not_visit_those_that_are_open() {
        const OPENED: usize = 100;
        let memory = Instance::new(Config::new()).unwrap();
        let open = || -> Cache<u8, u8> { memory.cache("").weigher(|_, _| 0).open().unwrap() };
        // The work areas are a consumer too, so the list is one short of a power of two.
        let _open: Vec<_> = (0..1022).map(|_| open()).collect();
        let visits = visits_each(OPENED, || (0..OPENED).for_each(|_| drop(open())));
        assert!(visits <= 20.0, "{visits}");
    }
}
