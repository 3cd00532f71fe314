//! Metrics that are published again after something has gone.

use std::collections::BTreeSet;

use granule::{Cache, Config, Instance, MIB, Report};
use metrics_exporter_prometheus::{PrometheusBuilder, PrometheusRecorder};

struct Scraper(PrometheusRecorder);

impl Scraper {
    fn new() -> Self {
        Self(PrometheusBuilder::new().build_recorder())
    }

    /// Publishes the report, and returns the series whose lines start with these words, each with its value.
    fn scrape(&self, report: &Report, start: &str) -> Vec<(String, u64)> {
        metrics::with_local_recorder(&self.0, || report.publish());
        let text = self.0.handle().render();
        let lines = text.lines().filter(|line| line.starts_with(start)).filter_map(|line| line.rsplit_once(' '));
        lines.map(|(series, value)| (series.to_owned(), value.parse().unwrap())).collect()
    }

    fn value(&self, report: &Report, start: &str) -> u64 {
        let series = self.scrape(report, start);
        assert_eq!(series.len(), 1, "{series:?}");
        series[0].1
    }
}

fn tenant(name: &str) -> Instance {
    Instance::new(Config::new().name(name).target(64 * MIB)).unwrap()
}

fn with_hits(memory: &Instance, name: &str, hits: usize) -> Cache<u8, u8> {
    let cache = memory.cache(name).open().unwrap();
    (0..=hits).for_each(|_| drop(cache.get_or_insert_with(&0, || 0).unwrap()));
    cache
}

#[test]
fn a_gauge_of_what_is_gone_reads_zero() {
    let (scraper, memory, other) = (Scraper::new(), tenant("gauges"), tenant("other"));
    let cache = with_hits(&memory, "plans", 1);
    memory.set_limit(96 * MIB).unwrap();
    let read =
        |of: &Instance| ["granule_cache_entries", "granule_limit_bytes"].map(|it| scraper.value(&of.report(), it));
    assert_eq!([read(&memory), read(&other)], [[1, 96 << 20]; 2]);
    drop(cache);
    memory.remove_limit();
    assert_eq!(read(&memory), [0, 0]);
    drop(memory);
    assert_eq!(scraper.value(&other.report(), "granule_target_bytes{granule_instance=\"gauges\"}"), 0);
}

#[test]
fn a_counter_goes_on_past_the_caches_of_its_name() {
    let (scraper, memory) = (Scraper::new(), tenant("counters"));
    let hits = |report: &Report| scraper.value(report, "granule_cache_hits_total");
    let (first, second) = (with_hits(&memory, "plans", 100), with_hits(&memory, "plans", 10));
    let early = memory.report();
    drop(first.get(&0));
    assert_eq!([hits(&memory.report()), hits(&early), hits(&memory.report())], [111; 3]);
    drop((first, second.get(&0)));
    assert_eq!(hits(&memory.report()), 112);
    drop(second);
    let third = with_hits(&memory, "plans", 5);
    assert_eq!(hits(&memory.report()), 117);
    drop((third, memory));
    let successor = tenant("counters");
    let _fourth = with_hits(&successor, "plans", 3);
    assert_eq!(hits(&successor.report()), 120);
}

#[test]
fn names_that_differ_by_a_backslash_stay_distinct() {
    let (scraper, memory) = (Scraper::new(), tenant("names"));
    let pieces = ["", "\\", "\"", "n", "\n", "a", "u{5c}"];
    let names: BTreeSet<_> = (0..7 * 7 * 7).map(|n| [n / 49, n / 7 % 7, n % 7].map(|at| pieces[at]).concat()).collect();
    let _caches: Vec<_> = names.iter().map(|name| with_hits(&memory, name, 0)).collect();
    let series = BTreeSet::from_iter(scraper.scrape(&memory.report(), "granule_cache_entries"));
    assert_eq!(series.len(), names.len());
    assert!(series.iter().any(|(series, _)| series.contains(r#"cache="a\\a""#)), "a plain backslash stays");
}
