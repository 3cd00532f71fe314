//! The part of a component that is read without the table's lock.

use std::sync::{Arc, Weak};

use super::role::Role;
use crate::budget::{NO_LIMIT, Tag};
use crate::os::lock::RawLock;
use crate::pressure::{Reclaim, Worth};
use crate::sync::atomic::AtomicUsize;
use crate::sync::atomic::Ordering::Relaxed;

pub(super) struct Gauge {
    pub(super) role: Role,
    pub(super) account: Tag,
    pub(super) reclaim: Option<Weak<dyn Reclaim>>,
    /// Changes only under the table's lock.
    pub(super) size: AtomicUsize,
    /// What the work areas hold. They have no account in common.
    pub(super) stated: AtomicUsize,
    /// What it could give back when it was last asked.
    pub(super) reclaimable: AtomicUsize,
    /// How much use it had for that.
    worth: RawLock<Worth>,
    /// After a refused wish: the instance's total under which another is worth judging.
    pub(super) retry_under: AtomicUsize,
    /// Refused wishes. Racing threads may lose a count.
    pub(super) refusals: AtomicUsize,
}

impl Gauge {
    pub(super) fn new(role: Role, account: Tag, reclaim: Option<Weak<dyn Reclaim>>) -> Self {
        let [size, stated, reclaimable, retry_under, refusals] = [0, 0, 0, NO_LIMIT, 0].map(AtomicUsize::new);
        Self {
            role,
            account,
            reclaim,
            size,
            stated,
            reclaimable,
            worth: RawLock::new(Worth::LAST_RESORT),
            retry_under,
            refusals,
        }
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

    /// Not under the table's lock: this may drop the component.
    pub(super) fn reclaimer(&self) -> Option<Arc<dyn Reclaim>> {
        self.reclaim.as_ref()?.upgrade()
    }

    pub(super) fn has_stock(&self) -> bool {
        match self.role {
            Role::WorkAreas => self.used() != 0,
            _ => self.reclaimer().is_some_and(|one| one.has_stock()),
        }
    }

    pub(super) fn survey(&self) {
        let (bytes, worth) = self.reclaimer().map_or((0, Worth::LAST_RESORT), |one| (one.reclaimable(), one.worth()));
        self.reclaimable.store(bytes, Relaxed);
        *self.worth.lock() = worth;
    }

    pub(super) fn worth(&self) -> Worth {
        *self.worth.lock()
    }
}
