//! One component: the part that is read without the lock, and the part that is kept under it.

use std::sync::{Arc, Weak};

use super::plan::{Plan, round_down, round_up, step_of};
use super::{ComponentSize, Resize};
use crate::budget::pressure::Reclaim;
use crate::budget::{NO_LIMIT, Tag};
use crate::sync::atomic::AtomicUsize;
use crate::sync::atomic::Ordering::Relaxed;
use crate::units::GRANULE;

/// What a component is. It decides whether it is tuned, and which parameter gives its size.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Role {
    SharedPool,
    LargePool,
    NamedPool,
    BufferCache,
    WorkAreas,
    KeepCache,
    RecycleCache,
    /// The cache for blocks of this many bytes, which is not the standard size.
    BlockCache(usize),
    RedoBuffer,
}

impl Role {
    pub(crate) fn is_manual(self) -> bool {
        matches!(self, Self::KeepCache | Self::RecycleCache | Self::BlockCache(_) | Self::RedoBuffer)
    }

    pub(super) fn label(self) -> &'static str {
        match self {
            Self::SharedPool => "shared pool",
            Self::LargePool => "large pool",
            Self::NamedPool => "named pool",
            Self::BufferCache => "buffer cache",
            Self::WorkAreas => "work areas",
            Self::KeepCache => "keep cache",
            Self::RecycleCache => "recycle cache",
            Self::BlockCache(_) => "cache for another block size",
            Self::RedoBuffer => "redo buffer",
        }
    }

    /// The size that a request for `bytes` results in.
    pub(crate) fn round(self, bytes: usize) -> usize {
        if matches!(self, Self::RedoBuffer | Self::WorkAreas) { bytes } else { round_up(bytes, GRANULE) }
    }

    /// The sixteenths of the budget that it has in manual mode, if nothing gives its size.
    fn sixteenths(self) -> usize {
        match self {
            Self::SharedPool => 6,
            Self::BufferCache | Self::WorkAreas => 4,
            _ => 1,
        }
    }
}

/// The sizes that a component was opened with. They round up to granules.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Bounds {
    /// The floor of a tuned component, and the size of a manual one. 0 leaves it to the parameters.
    pub(crate) min: usize,
    pub(crate) max: usize,
}

impl Bounds {
    pub(crate) const ANY: Self = Self { min: 0, max: NO_LIMIT };
}

pub(super) struct Gauge {
    pub(super) role: Role,
    account: Tag,
    reclaim: Option<Weak<dyn Reclaim>>,
    /// Changes only under the book's lock.
    pub(super) size: AtomicUsize,
    /// What the work areas hold. They have no account in common.
    pub(super) stated: AtomicUsize,
    /// What it could give back when it was last asked.
    reclaimable: AtomicUsize,
    /// After a refused wish: the instance's total under which another is worth judging.
    pub(super) retry_under: AtomicUsize,
    /// Refused wishes. Racing threads may lose a count.
    pub(super) refusals: AtomicUsize,
}

impl Gauge {
    pub(super) fn new(role: Role, account: Tag, reclaim: Option<Weak<dyn Reclaim>>) -> Self {
        let [size, stated, reclaimable, retry_under, refusals] = [0, 0, 0, NO_LIMIT, 0].map(AtomicUsize::new);
        Self { role, account, reclaim, size, stated, reclaimable, retry_under, refusals }
    }

    #[inline]
    pub(super) fn size(&self) -> usize {
        self.size.load(Relaxed)
    }

    pub(super) fn account_total(&self) -> usize {
        if self.account.is_live() { self.account.slot().total() } else { 0 }
    }

    pub(super) fn used(&self) -> usize {
        if self.role == Role::WorkAreas { self.stated.load(Relaxed) } else { self.account_total() }
    }

    /// Not under the book's lock: this may drop the component.
    pub(super) fn reclaimer(&self) -> Option<Arc<dyn Reclaim>> {
        self.reclaim.as_ref()?.upgrade()
    }

    pub(super) fn survey(&self) {
        self.reclaimable.store(self.reclaimer().map_or(0, |reclaimer| reclaimer.reclaimable()), Relaxed);
    }
}

pub(super) struct Component {
    pub(super) name: String,
    pub(super) gauge: Arc<Gauge>,
    pub(super) bounds: Bounds,
    /// `floor <= size <= ceiling`. They are equal for a component that is not tuned.
    pub(super) floor: usize,
    pub(super) ceiling: usize,
    /// What the tuner has given it. No wish takes that away, even while it is unused.
    pub(super) share: Option<usize>,
    /// What the work areas would like to hold, and the part of that which cannot spill.
    pub(super) demand: usize,
    pub(super) need: usize,
    pub(super) least: usize,
    pub(super) greatest: usize,
    pub(super) last: Option<Resize>,
}

impl Component {
    pub(super) fn new(name: &str, gauge: Arc<Gauge>, bounds: Bounds) -> Self {
        let name = name.into();
        Self {
            name,
            gauge,
            bounds,
            floor: 0,
            ceiling: 0,
            share: None,
            demand: 0,
            need: 0,
            least: 0,
            greatest: 0,
            last: None,
        }
    }

    /// Its floor and ceiling under a plan.
    pub(super) fn range(&self, plan: &Plan, budget: usize) -> (usize, usize) {
        let role = self.gauge.role;
        let given = Some(self.bounds.min).filter(|&min| min != 0).or(plan.given(role)).map(|min| role.round(min));
        let max = role.round(self.bounds.max);
        if !(plan.manual || role.is_manual() || role == Role::WorkAreas && given.is_some()) {
            return (given.unwrap_or(0), max.max(given.unwrap_or(0)));
        }
        let size = match given {
            Some(size) => size,
            None if max != NO_LIMIT => max,
            None if self.size() != 0 => self.size(),
            None => {
                let whole = if self.in_sga() { budget.min(plan.sga_cap()) } else { budget };
                round_down(whole / 16 * role.sixteenths(), step_of(whole)).max(step_of(whole))
            }
        };
        (size, size)
    }

    pub(super) fn in_sga(&self) -> bool {
        self.gauge.role != Role::WorkAreas
    }

    pub(super) fn is_tuned(&self) -> bool {
        self.floor != self.ceiling
    }

    pub(super) fn size(&self) -> usize {
        self.gauge.size()
    }

    /// What counts against its size. A PGA target that was set covers all of the PGA.
    pub(super) fn used(&self) -> usize {
        if self.is_tuned() { self.gauge.used() } else { self.gauge.account_total().max(self.gauge.used()) }
    }

    /// The room that it takes from the others.
    pub(super) fn claimed(&self) -> usize {
        self.size().max(self.used())
    }

    /// What it could give back without going under its floor.
    pub(super) fn evictable(&self) -> usize {
        let floor = if self.in_sga() { self.floor } else { 0 };
        self.gauge.reclaimable.load(Relaxed).min(self.gauge.used().saturating_sub(floor))
    }

    /// The least size that it could be brought to now.
    pub(super) fn bare_size(&self, step: usize) -> usize {
        round_up(self.used().saturating_sub(self.evictable()), step).max(self.floor)
    }

    /// The size that it has a use for.
    pub(super) fn needed_size(&self, step: usize) -> usize {
        let need = self.used().max(self.demand);
        round_up(need.saturating_add(usize::from(need != 0)), step).max(self.floor).max(self.share.unwrap_or(0))
    }

    pub(super) fn status(&self) -> ComponentSize {
        let account = self.gauge.account;
        let ahead = if self.in_sga() && account.is_live() { account.slot().spare() } else { 0 };
        let (size, used) = (self.size(), self.used().saturating_sub(ahead));
        let shrank = self.last.as_ref().is_some_and(|last| last.to < last.from);
        ComponentSize {
            name: self.name.clone(),
            tuned: self.is_tuned(),
            size,
            used,
            floor: self.floor,
            least: self.least,
            greatest: self.greatest,
            pending: if shrank { used.saturating_sub(size) } else { 0 },
            last: self.last.clone(),
        }
    }
}
