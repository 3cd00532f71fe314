//! The table of an instance's components. Every size changes under its one lock, and nothing here calls a component
//! while that is held.

use std::sync::{Arc, Weak};

use super::advice::Consumer;
use super::component::Component;
use super::gauge::Gauge;
use super::history::History;
use super::plan::Plan;
use super::saved::Saved;
use super::status::ResizeReason;
use super::steps::step_of;
use crate::budget::{NO_LIMIT, Tag};
use crate::pressure;
use crate::sync::Hold;
use crate::sync::atomic::Ordering::Relaxed;

/// A component that may hold more than it should, and what it is to give back at least.
pub(super) struct Cut(pub(super) Arc<Gauge>, pub(super) usize);

impl Cut {
    /// Has the component give back its excess, and returns the bytes that it freed.
    fn enforce(&self) -> usize {
        let Self(gauge, least) = self;
        let excess = gauge.used().saturating_sub(gauge.size()).max(*least);
        // It is called even for nothing: only under its own lock does it know what it holds.
        gauge.reclaimer().map_or(0, |reclaimer| reclaimer.reclaim(excess))
    }
}

/// Has the components give up what was cut, and returns the bytes that they freed. A thread that has a hold leaves
/// that to the background thread.
pub(super) fn enforce(cuts: Vec<Cut>) -> usize {
    if Hold::any() {
        enforce_elsewhere(cuts);
        return 0;
    }
    cuts.iter().map(Cut::enforce).sum()
}

/// Has the background thread enforce the cuts. Without that thread, each component shrinks when it is next used.
pub(super) fn enforce_elsewhere(cuts: Vec<Cut>) {
    if !cuts.is_empty() {
        pressure::delegate(move || _ = enforce(cuts));
    }
}

pub(super) struct SizeTable {
    pub(super) instance: Tag,
    pub(super) plan: Plan,
    pub(super) components: Vec<Component>,
    pub(super) consumers: Vec<Weak<Consumer>>,
    /// The saved sizes of what is not open yet.
    pub(super) saved: Vec<Saved>,
    pub(super) history: History,
}

impl SizeTable {
    pub(super) fn new(instance: Tag) -> Self {
        Self {
            instance,
            plan: Plan::default(),
            components: Vec::new(),
            consumers: Vec::new(),
            saved: Vec::new(),
            history: History::new(),
        }
    }

    pub(super) fn budget(&self) -> usize {
        self.instance.slot().budget()
    }

    pub(super) fn step(&self) -> usize {
        step_of(self.budget().min(self.plan.sga_cap()))
    }

    pub(super) fn index(&self, gauge: &Arc<Gauge>) -> usize {
        let index = self.components.iter().position(|one| Arc::ptr_eq(&one.gauge, gauge));
        index.expect("a component is in the table while its size lives")
    }

    pub(super) fn resize(&mut self, index: usize, to: usize, reason: ResizeReason) {
        let one = &mut self.components[index];
        let from = one.size();
        if from == to {
            return;
        }
        one.gauge.size.store(to, Relaxed);
        (one.least, one.greatest) = (one.least.min(to), one.greatest.max(to));
        one.last = Some(self.history.record(&one.name, from, to, reason));
        if to < from {
            one.share = one.share.map(|share| share.min(to));
            self.reopen();
        }
    }

    /// Has each component's next wish judged anew.
    pub(super) fn reopen(&self) {
        self.components.iter().for_each(|one| one.gauge.retry_under.store(NO_LIMIT, Relaxed));
    }

    pub(super) fn cut(&mut self, sizes: Vec<(usize, usize)>, reason: ResizeReason, cuts: &mut Vec<Cut>) {
        for (index, to) in sizes {
            self.resize(index, to, reason);
            cuts.push(Cut(self.components[index].gauge.clone(), 0));
        }
    }
}
