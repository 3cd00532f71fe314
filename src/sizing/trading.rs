//! The calls through which the tuner reads and changes an instance's sizes.

use std::sync::{Arc, Weak};

use super::market::{Market, Stall};
use super::saved::Saved;
use super::sizes::Sizes;
use super::table::enforce;
use crate::budget::NO_LIMIT;

impl Sizes {
    /// Has `wake` called whenever a component would like more than it gets. It must not wait.
    pub(crate) fn on_contention(&self, wake: Box<dyn Fn() + Send + Sync>) {
        self.wake.get_or_init(|| wake);
    }

    /// `None` while tuning or the advice is off.
    pub(crate) fn market(&self) -> Option<Market> {
        self.table.with(|table| table.is_tuning().then(|| table.market()))
    }

    /// Changes sizes by `moves`. The components that are not in `kept` no longer hold unused room.
    /// The result evicts, and is to be called with no lock held.
    pub(crate) fn trade(&self, moves: &[(&Stall, isize)], kept: &[&Stall]) -> impl FnOnce() + use<> {
        let mut cuts = Vec::new();
        self.table.with(|table| {
            if table.is_tuning() {
                table.trade(moves, &mut cuts);
            }
            for one in &mut table.components {
                one.share = one.share.filter(|_| kept.iter().any(|stall| Arc::ptr_eq(&stall.gauge, &one.gauge)));
            }
            table.reopen();
        });
        move || _ = enforce(cuts)
    }

    /// The budget, and the sizes from which a later run should begin.
    pub(crate) fn to_save(&self) -> (usize, Vec<Saved>) {
        self.table.with(|table| {
            let saved = |is_cache, name: &str, bytes| Saved { is_cache, name: name.escape_default().collect(), bytes };
            let tuned = table.components.iter().filter(|one| one.is_tuned());
            let sizes = tuned.map(|one| saved(false, &one.name, one.size()));
            let caches = table.consumers.iter().filter_map(Weak::upgrade).filter(|consumer| !consumer.is_work_areas());
            let shares = caches.filter_map(|cache| Some(saved(true, &cache.name, cache.share()?)));
            (table.budget(), sizes.chain(shares).chain(table.saved.iter().cloned()).collect())
        })
    }

    /// Begins from sizes that were saved under `budget`. They shrink with the budget.
    pub(crate) fn restore(&self, budget: usize, mut saved: Vec<Saved>) {
        self.table.with(|table| {
            let (now, then) = (table.budget().min(budget) as u128, budget.max(1) as u128);
            saved.iter_mut().for_each(|one| one.bytes = ((one.bytes as u128 * now / then) as usize).min(NO_LIMIT - 1));
            table.saved = saved;
            table.restore();
        });
    }
}
