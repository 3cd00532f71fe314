//! The report: its figures, and each of its forms.

#[path = "../common/mod.rs"]
mod common;

use std::io::Write;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::thread;

use granule::{Cache, Config, Granule, Instance, KIB, MIB, Report, instance};
use metrics_exporter_prometheus::PrometheusBuilder;

#[global_allocator]
static ALLOC: Granule = Granule::new();

const HOSTILE: &str = "<script>\"a\"&\n\u{1b}[2J\u{202e}</svg>";

/// The report of an instance in which everything has this name.
fn busy(memory: &Instance, name: &str) -> Report {
    let cache: Cache<u32, Vec<u8>> = memory.cache(name).open().unwrap();
    (0..3000).for_each(|key| drop(cache.get_or_insert_with(&(key % 1000), || vec![0; 4000]).unwrap()));
    let [small, large] = ["small", name].map(|name| memory.session(name).limit(8 * MIB).open().unwrap());
    let (area, pool) = (large.work_area(name).open().unwrap(), memory.pool(name).max_size(8 * MIB).open().unwrap());
    let _dedicated = small.dedicate().unwrap();
    drop(large.enter(|| vec![0u8; 6 * MIB]));
    let take = |len| move || vec![0u8; len];
    let _held = [small.enter(take(1000)), large.enter(take(2 * MIB)), area.enter(take(MIB)), pool.enter(take(MIB / 2))];
    let _left = memory.session("closed").open().unwrap().enter(take(MIB / 4));
    let mut spill = area.spill();
    spill.write_all(&[0; 100 * KIB]).unwrap();
    memory.report()
}

fn tenant(name: &str) -> Instance {
    Instance::new(Config::new().name(name).target(64 * MIB)).unwrap()
}

#[test]
fn the_bytes_stand_under_their_pools_and_names() {
    let report = busy(&tenant("acme"), "x");
    let holdings: Vec<_> =
        report.holdings.iter().map(|one| (&*one.pool, &*one.name, one.bytes / (256 * KIB))).collect();
    let expected = [
        ("shared pool", "x", 15),
        ("shared pool", "sessions", 8),
        ("shared pool", "work areas", 4),
        ("x", "blocks", 2),
        ("instance", "left by closed owners", 1),
        ("PGA", "sessions", 0),
    ];
    assert_eq!(holdings, expected);
    assert!((0..MIB as isize).contains(&report.summary.slack), "{report}");

    let sessions: Vec<_> =
        report.sessions.iter().map(|one| (&*one.name, one.used / MIB, one.peak / MIB, one.private)).collect();
    assert_eq!(sessions, [("x", 3, 6, false), ("small", 0, 0, true)]);
    assert_eq!((report.caches[0].hits, report.pga.areas[0].spilled, report.threads.len()), (2000, 100 << 10, 0));
}

#[test]
fn the_totals_of_the_process_reconcile() {
    common::isolated(|| {
        let (other, mut blocks) = (tenant("acme"), vec![Box::new([0u8; 1000]); 8192]);
        blocks.iter_mut().step_by(2).for_each(|block| **block = [1; 1000]);
        blocks.retain(|block| block[0] == 1);
        let _theirs = other.session("theirs").open().unwrap().enter(|| vec![0u8; 5 * MIB]);
        let report = busy(instance(), "x");
        let (summary, heap) = (&report.summary, &report.heap);
        assert!(
            summary.used.abs_diff(heap.live + heap.free_in_pages) < MIB && summary.slack.abs() < MIB as isize,
            "{report}"
        );
        assert!(heap.pages[1] + heap.pages[2] > 200 && heap.free_in_pages > 3 * MIB, "{report}");
        assert!(
            report.threads[0].used > 8 * MIB && report.threads[0].name.contains("the_totals") == common::TUNED,
            "{report}"
        );
        assert!(report.holdings.iter().any(|one| one.name == "instance \"acme\"" && one.bytes / MIB == 5), "{report}");
    });
}

#[test]
fn a_report_under_load_is_of_one_moment() {
    let (memory, done) = (tenant("loaded"), AtomicBool::new(false));
    thread::scope(|scope| {
        for _ in 0..3 {
            scope.spawn(|| (0..).take_while(|_| !done.load(Relaxed)).for_each(|_| drop(busy(&memory, "x"))));
        }
        let reports: Vec<_> = (0..300).map(|_| (thread::yield_now(), memory.report()).1).collect();
        done.store(true, Relaxed);
        for report in reports {
            assert!(
                (0..4 * MIB as isize).contains(&report.summary.slack) && report.summary.peak >= report.summary.used
            );
            assert!(report.sessions.iter().all(|one| one.used <= one.held && one.held <= one.peak), "{report}");
            assert!(!report.to_html().contains("NaN"));
        }
    });
}

#[test]
fn names_stay_text_in_every_form() {
    let report = busy(&tenant(HOSTILE), HOSTILE);
    let (text, plain) = (report.to_string(), busy(&tenant("x"), "x"));
    assert!(
        text.contains(r#"<script>"a"&\n\u{1b}[2J\u{202e}</svg>"#) && !text.contains(['\u{1b}', '\u{202e}']),
        "{text}"
    );
    assert_eq!(text.lines().count(), plain.to_string().lines().count());

    let page = report.to_html();
    assert!(page.contains("&lt;script&gt;&quot;a&quot;&amp;\\n") && !page.contains("<script") && !page.contains("://"));
    assert_eq!([page.matches("<svg").count(), page.matches("</svg>").count()], [4, 4]);

    let json = serde_json::to_value(&report).unwrap();
    assert_eq!([&json["summary"]["name"], &json["sessions"][0]["name"], &json["caches"][0]["name"]], [HOSTILE; 3]);
    assert_eq!(json["summary"]["used"], report.summary.used);
}

#[test]
fn prometheus_gets_gauges_and_counters() {
    let scrape = |report: &Report| {
        let recorder = PrometheusBuilder::new().build_recorder();
        metrics::with_local_recorder(&recorder, || (0..2).for_each(|_| report.publish()));
        recorder.handle().render()
    };
    let report = busy(&tenant("acme"), "plans");
    let text = scrape(&report);
    for line in [
        "# TYPE granule_used_bytes gauge",
        &format!("granule_used_bytes{{granule_instance=\"acme\"}} {}", report.summary.used),
        "granule_sessions{granule_instance=\"acme\"} 2",
        "# TYPE granule_cache_hits_total counter",
        "granule_cache_hits_total{cache=\"plans\",granule_instance=\"acme\"} 2000",
    ] {
        assert!(text.lines().any(|found| found == line), "{line} should be in:\n{text}");
    }
    let hostile = scrape(&busy(&tenant(HOSTILE), HOSTILE));
    assert!(hostile.lines().count() == text.lines().count() && hostile.contains(r#"<script>\"a\""#), "{hostile}");
}
