//! What a recorder of metrics was last told.
//!
//! A recorder keeps every series for good, while a report has only what exists now. This record bridges the two: a
//! gauge of what is gone is set to 0, and a counter goes on from where a dropped cache of its name left it.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Arc, Weak};
use std::time::Instant;

use super::presence::Provenance;

/// A metric's name, and its labels.
pub(super) type SeriesKey = (&'static str, Vec<(&'static str, String)>);
/// For each series, the figure of each thing that has its name, oldest first.
pub(super) type Figures = BTreeMap<SeriesKey, Vec<u64>>;

pub(super) fn is_counter(key: &SeriesKey) -> bool {
    key.0.ends_with("_total")
}

#[derive(Default)]
pub(super) struct Published {
    totals: BTreeMap<SeriesKey, u64>,
    instances: Vec<Publisher>,
}

/// One instance's last figures.
#[derive(Default)]
struct Publisher {
    /// It lasts as long as the instance or a report of it.
    instance: Weak<AtomicBool>,
    /// The gauges to clear when they, or the instance, are gone.
    gauges: BTreeSet<SeriesKey>,
    counters: Figures,
    /// When the report that `counters` are from was complete.
    counted: Option<Instant>,
}

impl Publisher {
    fn is_open(&self) -> bool {
        self.instance.upgrade().is_some_and(|open| open.load(Relaxed))
    }
}

impl Published {
    /// Takes in a report's figures, and returns the value to give to each series.
    pub(super) fn update(&mut self, from: &Provenance, figures: Figures) -> BTreeMap<SeriesKey, u64> {
        let closed = self.instances.iter_mut().filter(|one| !one.is_open());
        let mut gone: Vec<_> = closed.flat_map(|one| std::mem::take(&mut one.gauges)).collect();
        self.instances.retain(|one| one.instance.strong_count() != 0);
        let instance = Arc::downgrade(&from.instance);
        let index = self.instances.iter().position(|one| one.instance.ptr_eq(&instance)).unwrap_or_else(|| {
            self.instances.push(Publisher { instance, ..Publisher::default() });
            self.instances.len() - 1
        });
        let own = &mut self.instances[index];
        let (counters, gauges): (Figures, Figures) = figures.into_iter().partition(|(key, _)| is_counter(key));
        let to_clear = if own.is_open() { gauges.keys().cloned().collect() } else { BTreeSet::new() };
        gone.extend(std::mem::replace(&mut own.gauges, to_clear));

        // The lower counts of an older report, published late, must not be taken for those of a new cache.
        let is_newer = own.counted.is_none_or(|counted| counted <= from.taken.start);
        let mut values = BTreeMap::new();
        for (key, now) in &counters {
            let total = self.totals.entry(key.clone()).or_default();
            if is_newer {
                *total += growth(own.counters.get(key).map_or(&[], Vec::as_slice), now);
            }
            values.insert(key.clone(), *total);
        }
        if is_newer {
            (own.counters, own.counted) = (counters, Some(from.taken.end));
        }
        // Another instance of the same name may have taken a series over.
        gone.retain(|key| !self.instances.iter().any(|one| one.gauges.contains(key)));
        values.extend(gone.into_iter().map(|key| (key, 0)));
        values.extend(gauges.into_iter().map(|(key, figures)| (key, figures.iter().sum())));
        values
    }
}

/// How much the things of one name have counted between two reports. Both lists are oldest first and no count falls,
/// so each count continues the next earlier one that is not above it. A count that continues none is a new thing's.
fn growth(before: &[u64], now: &[u64]) -> u64 {
    let mut before = before.iter();
    now.iter().map(|&count| count - before.find(|&&earlier| earlier <= count).unwrap_or(&0)).sum()
}
