//! A component's handle on its size.

use std::sync::{Arc, Weak};
use std::time::Duration;

use super::advice::Sampler;
use super::component::Component;
use super::gauge::Gauge;
use super::role::{Bounds, Role};
use super::table::{Cut, SizeTable, enforce, enforce_elsewhere};
use super::{Consumer, ResizeReason, Sizes};
use crate::budget::{Account, AccountSlot};
use crate::error::Error;
use crate::pressure;
use crate::pressure::Reclaim;
use crate::sync::atomic::Ordering::Relaxed;

/// Room can come free without the total falling, so one in this many refused wishes is judged anew.
const RETRY_EVERY: usize = 256;
/// One pass over `n` bytes needs the square root of `n` times this.
const SPILL_BLOCK: f64 = 262_144.0;

/// How badly a component needs to grow.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Urgency {
    /// It would rather grow than evict. It gets free room only, and no reclaimer is called.
    Wish,
    /// It would fail otherwise, so other components give way. Their values are dropped on the calling thread, unless
    /// that has a hold.
    Must,
    /// As `Must`, for a caller on whose thread no cached value may be dropped.
    #[cfg(feature = "storage")]
    MustElsewhere,
}

/// The size of one component. Dropping it gives its room back.
pub(crate) struct Size {
    sizes: Arc<Sizes>,
    gauge: Arc<Gauge>,
    instance: &'static AccountSlot,
    /// The evidence on the work areas.
    spills: Option<Arc<Consumer>>,
}

impl Size {
    pub(super) fn new(sizes: Arc<Sizes>, gauge: Arc<Gauge>, name: &str, account: &Account) -> Self {
        let spills = (gauge.role == Role::WorkAreas).then(|| sizes.add_consumer(name, &gauge, account.tag()));
        Self { instance: sizes.table.with(|table| table.instance.slot()), sizes, gauge, spills }
    }

    /// Starts the advice for a cache of this component, which is charged to `account`.
    pub(crate) fn sampler(&self, name: &str, account: &Account) -> Sampler {
        Sampler::new(self.sizes.add_consumer(name, &self.gauge, account.tag()))
    }

    /// The bytes that the component may hold now.
    #[inline]
    pub(crate) fn get(&self) -> usize {
        self.gauge.size()
    }

    /// Tries to make the size at least `wanted`.
    #[inline]
    pub(crate) fn grow(&self, wanted: usize, urgency: Urgency) -> bool {
        if wanted <= self.get() {
            return true;
        }
        if urgency == Urgency::Wish && self.instance.total() >= self.gauge.retry_under.load(Relaxed) {
            let refusals = self.gauge.refusals.load(Relaxed).wrapping_add(1);
            self.gauge.refusals.store(refusals, Relaxed);
            if !refusals.is_multiple_of(RETRY_EVERY) {
                return false;
            }
        }
        self.judge(wanted, urgency)
    }

    #[cold]
    fn judge(&self, wanted: usize, urgency: Urgency) -> bool {
        let (mut tune, mut lack_in_process) = (false, None);
        let granted = self.sizes.table.with(|table| {
            let Err(lack) = table.wish(table.index(&self.gauge), wanted) else { return true };
            self.gauge.retry_under.store(self.instance.total().saturating_sub(lack.min(table.step())), Relaxed);
            (tune, lack_in_process) = (table.has_work_for_tuner(), table.is_bound_by_others(lack).then_some(lack));
            false
        });
        pressure::follow_kernel();
        self.sizes.contended(tune);
        if let Some(lack) = lack_in_process {
            pressure::compete(&self.sizes, lack, |sizes| sizes.table.with(|table| table.reopen()));
        }
        if granted || urgency == Urgency::Wish {
            return granted;
        }
        crate::budget::recall_leases(self.instance);
        let insist = |table: &mut SizeTable, cuts: &mut _| {
            table.insist(table.index(&self.gauge), wanted, ResizeReason::Shortage, cuts)
        };
        let (granted, cuts) = self.sizes.decide(insist);
        match urgency {
            Urgency::Must => _ = enforce(cuts),
            _ => enforce_elsewhere(cuts),
        }
        granted
    }

    /// The greatest size that it could have within the target. A larger request should evict nothing.
    pub(crate) fn most(&self) -> usize {
        self.sizes.table.with(|table| table.most(table.index(&self.gauge)))
    }

    /// Changes the floor and the ceiling. As for [`Urgency::Must`], the caller must hold no lock.
    ///
    /// # Errors
    /// If the floor does not fit into the SGA's target or maximum.
    pub(crate) fn set_bounds(&self, bounds: Bounds) -> Result<(), Error> {
        self.sizes.with_donors(|table, cuts| table.set_bounds(table.index(&self.gauge), bounds, cuts)).0
    }

    /// For the work areas: says what they hold, what they would like to hold, and how much of that cannot
    /// spill. Returns what they may hold. Caches may give way on the background thread, and this waits for that.
    pub(crate) fn demand(&self, used: usize, wanted: usize, need: usize) -> usize {
        self.gauge.stated.store(used, Relaxed);
        pressure::follow_kernel();
        let evicts = pressure::resume();
        let served = self.sizes.table.with(|table| {
            let index = table.index(&self.gauge);
            table.components[index].need = need.min(table.budget());
            if std::mem::replace(&mut table.components[index].demand, wanted) > wanted {
                table.reopen();
            }
            table.serve(index, evicts, None)
        });
        let evict = |()| {
            let (served, cuts) =
                self.sizes.decide(|table, cuts| table.serve(table.index(&self.gauge), evicts, Some(cuts)));
            enforce_elsewhere(cuts);
            served
        };
        served.or_else(evict).unwrap_or(0)
    }

    /// For the work areas: records that one has ended. It would have liked `optimal` bytes, and would
    /// have had them with `need` for all areas together. It spilled `spilled` bytes, which took `time`.
    pub(crate) fn area_ended(&self, optimal: usize, need: usize, spilled: usize, time: Duration) {
        let Some(spills) = self.spills.as_ref().filter(|spills| spills.is_enabled() && optimal != 0) else { return };
        let (size, other, tune) = self.sizes.table.with(|table| {
            let one = &table.components[table.index(&self.gauge)];
            spills.record_end();
            (one.size(), one.used().saturating_sub(one.gauge.used()), spilled != 0 && table.has_work_for_tuner())
        });
        let one_pass = need as f64 * (SPILL_BLOCK / optimal as f64).sqrt().min(1.0);
        // The first pass writes the input once, and further passes do so again.
        let first = spilled.min(optimal.saturating_add(optimal / 2));
        for (need, spilled) in [(need, first), (one_pass as usize, spilled - first)] {
            let bytes = if spilled == 0 { optimal } else { spilled };
            spills.record_need(need.saturating_add(other) as u64, bytes as u64, size);
        }
        if spilled != 0 {
            spills.record_misses(spilled as u64);
            spills.record_time(spilled as u64, time);
        }
        self.sizes.contended(tune);
    }
}

impl Drop for Size {
    fn drop(&mut self) {
        self.sizes.table.with(|table| {
            table.components.remove(table.index(&self.gauge));
            table.reopen();
        });
    }
}

impl Sizes {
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
        let (size, make_way) = self.register(name, role, account, reclaim, bounds)?;
        make_way();
        Ok(size)
    }

    /// [`Sizes::add`] for a caller that holds a lock. The closure takes the floor from the other components.
    pub(crate) fn register(
        self: &Arc<Self>,
        name: &str,
        role: Role,
        account: &Account,
        reclaim: Option<Weak<dyn Reclaim>>,
        bounds: Bounds,
    ) -> Result<(Size, impl FnOnce() + use<>), Error> {
        let add = |table: &mut SizeTable, cuts: &mut Vec<Cut>| {
            let gauge = Arc::new(Gauge::new(role, account.tag(), reclaim));
            table.add(Component::new(name, gauge.clone(), bounds), cuts).map(|()| gauge)
        };
        let (gauge, cuts) = self.decide(add);
        Ok((Size::new(self.clone(), gauge?, name, account), move || _ = enforce(cuts)))
    }
}
