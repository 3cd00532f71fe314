//! The graph of waits. An edge leads from something that a waiter holds to what it waits for.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::SeqCst;

use super::holdings::Resource;
use crate::heap::RecordLock;
use crate::sync::global;

/// How firmly a waiter keeps to its wait. A search passes over the waits that are less firm than its own. So the least
/// firm waiter of a cycle is the one that finds it, and any but the firmest must search again from time to time.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Firmness {
    /// It has another way to its goal, so a refusal reaches no user.
    #[cfg(feature = "storage")]
    Yielding,
    /// It is a sink or a store.
    #[cfg(feature = "storage")]
    Callee,
    Caller,
}

#[derive(Clone)]
pub(super) struct Edge {
    pub(super) awaited: Resource,
    pub(super) firmness: Firmness,
    /// A count of wake-ups, and its value when the wait began. A waiter that was woken but has not yet run holds nobody
    /// up, and declares its wait again if it has to go on.
    pub(super) wakes: Option<(Arc<AtomicU64>, u64)>,
}

impl Edge {
    fn is_seen_by(&self, firmness: Firmness) -> bool {
        self.firmness >= firmness && self.wakes.as_ref().is_none_or(|(wakes, then)| wakes.load(SeqCst) == *then)
    }
}

struct WaitGraph {
    /// By what is held, and then by the number of the wait.
    edges: BTreeMap<(Resource, u64), Edge>,
    waits: u64,
}

global! {
    static BLOCKED: RecordLock<WaitGraph> = RecordLock::new(WaitGraph { edges: BTreeMap::new(), waits: 0 });
}

impl WaitGraph {
    fn leads_to(&self, edge: &Edge, held: &[Resource]) -> bool {
        let (mut seen, mut next) = (BTreeSet::new(), vec![edge.awaited]);
        while let Some(resource) = next.pop() {
            if held.contains(&resource) {
                return true;
            }
            let onward = self.edges.range((resource, 0)..=(resource, u64::MAX)).map(|(_, other)| other);
            let onward = onward.filter(|other| other.is_seen_by(edge.firmness)).map(|other| other.awaited);
            next.extend(onward.filter(|&awaited| seen.insert(awaited)));
        }
        false
    }
}

/// Whether a loader waits for `awaited`.
pub(in crate::sga) fn holds_up_a_load(awaited: Resource) -> bool {
    BLOCKED.with(|graph| {
        graph.edges.iter().any(|((held, _), edge)| matches!(held, Resource::Load(_)) && edge.awaited == awaited)
    })
}

/// A wait that is in the graph, until this is dropped.
pub(in crate::sga) struct Declared {
    held: Vec<Resource>,
    number: u64,
}

impl Declared {
    /// Records a wait that holds up `held`, and is never searched again. `None` if it would close a cycle.
    pub(in crate::sga) fn firm(held: Vec<Resource>, awaited: Resource) -> Option<Self> {
        Self::new(held, &Edge { awaited, firmness: Firmness::Caller, wakes: None })
    }

    pub(super) fn new(held: Vec<Resource>, edge: &Edge) -> Option<Self> {
        let declare = |graph: &mut WaitGraph| {
            (!graph.leads_to(edge, &held)).then(|| {
                graph.waits += 1;
                graph.edges.extend(held.iter().map(|&resource| ((resource, graph.waits), edge.clone())));
                graph.waits
            })
        };
        let number = if held.is_empty() { 0 } else { BLOCKED.with(declare)? };
        Some(Self { held, number })
    }
}

impl Drop for Declared {
    fn drop(&mut self) {
        if !self.held.is_empty() {
            BLOCKED.with(|graph| self.held.iter().for_each(|&held| _ = graph.edges.remove(&(held, self.number))));
        }
    }
}
