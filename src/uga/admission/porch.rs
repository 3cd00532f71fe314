//! An instance's way to its gate. Most programs admit nothing, so the gate is made only for the first guest.

use std::sync::{Arc, OnceLock};
use std::time::Duration;

use super::gate::Gate;
use super::stats::AdmissionStats;
use crate::budget::{Account, AccountSlot};
use crate::heap::RecordLock;
use crate::reservoir::overflow;
use crate::sync::atomic::AtomicUsize;
use crate::sync::atomic::Ordering::Relaxed;

pub(crate) const TIMEOUT: Duration = Duration::from_secs(10);
pub(crate) const QUEUE_MOST: usize = 10_000;

pub(crate) struct Porch {
    gate: OnceLock<Arc<Gate>>,
    /// The timeout and the bound of the queue. The gate is made under this lock, so that it misses no change.
    terms: RecordLock<(Duration, usize)>,
    pub(crate) instance: &'static AccountSlot,
    aggregate: &'static AccountSlot,
    /// The sessions from `open` that have used the overflow file.
    overflowed: AtomicUsize,
}

impl Porch {
    pub(crate) fn new(instance: &Account) -> Self {
        Self {
            gate: OnceLock::new(),
            terms: RecordLock::new((TIMEOUT, QUEUE_MOST)),
            instance: instance.tag().slot(),
            aggregate: instance.aggregate(),
            overflowed: AtomicUsize::new(0),
        }
    }

    #[inline]
    pub(crate) fn gate(&self) -> &Gate {
        self.gate.get().unwrap_or_else(|| {
            self.terms.with(|terms| self.gate.get_or_init(|| Gate::new(self.instance, self.aggregate, *terms)))
        })
    }

    pub(crate) fn configure(&self, timeout: Duration, queue_most: usize) {
        self.terms.with(|terms| {
            *terms = (timeout, queue_most);
            self.gate.get().inspect(|gate| gate.configure(*terms));
        });
    }

    /// What the guests have claimed and do not hold yet.
    pub(crate) fn promised(&self) -> usize {
        self.gate.get().map_or(0, |gate| gate.promised())
    }

    /// Counts a session from `open` that has used the overflow file.
    pub(crate) fn note_overflowed(&self) {
        self.overflowed.fetch_add(1, Relaxed);
    }

    pub(crate) fn stats(&self) -> AdmissionStats {
        let mut stats = self.gate.get().map(|gate| gate.stats()).unwrap_or_default();
        stats.overflowed += self.overflowed.load(Relaxed) as u64;
        AdmissionStats { overflow_used: overflow::used(), ..stats }
    }

    pub(crate) fn warning(&self) -> Option<String> {
        self.gate.get()?.warning()
    }
}
