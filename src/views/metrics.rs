//! A report through the `metrics` crate.

use std::collections::BTreeMap;

use metrics::{Label, counter, gauge};

use super::Report;
use super::published::{Figures, Published, is_counter};
use super::tables::printable;
use crate::heap::RecordLock;

/// By the address of the recorder. Most programs have one.
static PUBLISHED: RecordLock<BTreeMap<usize, Published>> = RecordLock::new(BTreeMap::new());

/// Series by name and labels. Things that share a name are summed.
struct Series<'a>(&'a Report, Figures);

impl Series<'_> {
    fn add(&mut self, name: &'static str, labels: &[(&'static str, &str)], value: impl TryInto<u64>) {
        let instance = self.0.summary.name.as_deref().map(|name| ("granule_instance", name));
        let labels = labels.iter().copied().chain(instance).map(|(key, value)| (key, label(value))).collect();
        self.1.entry((name, labels)).or_default().push(value.try_into().unwrap_or(0));
    }
}

/// A name as a label that no other name has.
///
/// A backslash is written as `\u{5c}` where it could be read as the start of an escape: one of [`printable`]'s, or one
/// of the Prometheus exporter's, which takes `\\` and `\"` to be escaped already.
fn label(name: &str) -> String {
    let mut parts = name.split('\\').map(printable).peekable();
    let mut label = parts.next().unwrap_or_default();
    while let Some(part) = parts.next() {
        let precedes_backslash = part.is_empty() && parts.peek().is_some();
        let is_ambiguous = precedes_backslash || part.starts_with(['\\', '"', 'n', 'r', 't', '0', 'u']);
        label.extend([if is_ambiguous { "\\u{5c}" } else { "\\" }, &part]);
    }
    label
}

impl Report {
    /// Gives the figures to the `metrics` crate's recorder, as gauges and counters named `granule_*`.
    /// Call it before each scrape. Sessions and threads are summed, so that the series stay few. A gauge of what is
    /// gone since the last call is set to 0, and a counter never falls.
    ///
    /// ```
    /// granule::instance().report().publish();
    /// ```
    pub fn publish(&self) {
        let recorder = metrics::with_recorder(|recorder| std::ptr::from_ref(recorder).addr());
        // The record outlives the caller's session, so its figures are gathered as bookkeeping too.
        let values = PUBLISHED.with(|all| all.entry(recorder).or_default().update(&self.provenance, self.figures()));
        for (key, value) in values {
            let (is_counter, (name, labels)) = (is_counter(&key), key);
            let labels: Vec<_> = labels.into_iter().map(|(key, value)| Label::new(key, value)).collect();
            match is_counter {
                true => counter!(name, labels).absolute(value),
                false => gauge!(name, labels).set(value as f64),
            }
        }
    }

    fn figures(&self) -> Figures {
        let (mut series, summary, heap, pga) = (Series(self, BTreeMap::new()), &self.summary, &self.heap, &self.pga);
        let plain = [
            ("granule_used_bytes", Some(summary.used)),
            ("granule_peak_bytes", Some(summary.peak)),
            ("granule_target_bytes", Some(summary.target)),
            ("granule_limit_bytes", summary.limit),
            ("granule_live_bytes", Some(heap.live)),
            ("granule_free_bytes", Some(heap.free + heap.free_in_pages)),
            ("granule_resident_bytes", heap.resident),
            ("granule_unaccounted_bytes", Some(heap.unaccounted)),
            ("granule_sessions", Some(self.sessions.len())),
            ("granule_sessions_bytes", Some(self.sessions.iter().map(|one| one.used).sum())),
            ("granule_threads_bytes", Some(self.threads.iter().map(|one| one.used).sum())),
            ("granule_work_areas", Some(pga.areas.len())),
        ];
        plain
            .into_iter()
            .filter_map(|(name, value)| Some((name, value?)))
            .for_each(|(name, value)| series.add(name, &[], value));
        for one in &self.components {
            series.add("granule_component_size_bytes", &[("component", &one.name)], one.size);
            series.add("granule_component_used_bytes", &[("component", &one.name)], one.used);
        }
        for one in &self.caches {
            let labels = [("cache", &*one.name)];
            series.add("granule_cache_used_bytes", &labels, one.used);
            series.add("granule_cache_entries", &labels, one.entries);
            series.add("granule_cache_hits_total", &labels, one.hits);
            series.add("granule_cache_misses_total", &labels, one.misses);
            series.add("granule_cache_evictions_total", &labels, one.evictions);
            series.add("granule_cache_expirations_total", &labels, one.expirations);
        }
        #[cfg(feature = "storage")]
        for one in &self.buffers {
            series.add("granule_buffer_hits_total", &[("component", &one.name)], one.hits);
            series.add("granule_buffer_misses_total", &[("component", &one.name)], one.misses);
        }
        for (passes, count) in [("optimal", pga.optimal), ("one", pga.one_pass), ("multi", pga.multi_pass)] {
            series.add("granule_work_areas_closed_total", &[("passes", passes)], count);
        }
        series.add("granule_temp_used_bytes", &[], pga.temp.used);
        series.add("granule_spilled_bytes_total", &[], pga.temp.spilled);
        self.add_admission(&mut series);
        series.1
    }

    fn add_admission(&self, series: &mut Series<'_>) {
        let all = &self.admission;
        if all.routes.is_empty() && all.overflowed == 0 && all.overflow_used == 0 {
            return;
        }
        series.add("granule_admission_running", &[], all.running);
        series.add("granule_admission_paused", &[], all.paused);
        series.add("granule_admission_queue_length", &[], all.waiting);
        series.add("granule_admission_waits_total", &[], all.waited);
        series.add("granule_admission_wait_microseconds_total", &[], all.wait_time.as_micros());
        series.add("granule_overflow_used_bytes", &[], all.overflow_used);
        let causes = [
            ("shed_at_deadline", all.shed_at_deadline),
            ("shed_queue_full", all.shed_queue_full),
            ("ended", all.ended),
            ("over_limit", all.over_limit),
            ("overflowed", all.overflowed),
            ("stalled", all.stalled),
        ];
        causes.into_iter().for_each(|(cause, count)| series.add("granule_incidents_total", &[("cause", cause)], count));
        for one in &all.routes {
            let labels = [("route", &*one.name)];
            // Only these names are bounded in number, so the leftovers of other names get no series.
            let left = self.leftovers.iter().find(|left| left.name == one.name).map_or(0, |left| left.bytes);
            series.add("granule_route_peak_bytes", &labels, one.peak);
            series.add("granule_route_left_bytes", &labels, left);
            series.add("granule_route_admitted_total", &labels, one.admitted);
            series.add("granule_route_failed_total", &labels, one.shed + one.ended + one.over_limit);
        }
    }
}
