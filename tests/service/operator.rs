//! What the operator is told: the hook, the events and the metrics.

use std::fmt::Write;
use std::sync::{Arc, Mutex};

use granule::{Config, KIB, MIB};
use metrics_exporter_prometheus::PrometheusBuilder;
use tracing::span::{Attributes, Id, Record};
use tracing::{Event, Metadata, Subscriber};

use crate::common::{isolated, within};
use crate::{PATIENCE, Task, block, holder, now, teach, tenant};

#[test]
fn the_hook_hears_once_of_each_session_however_it_closes_and_may_open_another() {
    let (memory, heard) = (tenant(Config::new()), Arc::new(Mutex::new(Vec::new())));
    let (log, again) = (heard.clone(), memory.clone());
    memory.on_session_close(move |closed| {
        log.lock().unwrap().push((closed.name.to_owned(), closed.peak / MIB, closed.over_limit));
        match closed.name {
            "opens" => drop(again.session("from the hook").admit_blocking()),
            "panics" => std::panic::resume_unwind(Box::new(())),
            _ => {}
        }
    });
    drop(holder(&memory, "admitted", 3 * MIB));
    let plain = memory.session("plain").limit(MIB).open().unwrap();
    drop(plain.enter(|| block(2 * MIB)));
    (0..2).for_each(|_| plain.close());
    drop((plain, holder(&memory, "panics", KIB), holder(&memory, "opens", KIB)));
    let expected = [
        ("admitted", 3, false),
        ("plain", 2, true),
        ("panics", 0, false),
        ("opens", 0, false),
        ("from the hook", 0, false),
    ];
    assert_eq!(*heard.lock().unwrap(), expected.map(|(name, peak, over)| (name.to_owned(), peak, over)));
    assert_eq!(memory.report().admission.running, 0);
    memory.on_session_close(|_| ());
}

/// Writes the fields of each event into one text.
struct Log(Arc<Mutex<String>>);

impl Subscriber for Log {
    fn enabled(&self, _: &Metadata<'_>) -> bool {
        true
    }

    fn event(&self, event: &Event<'_>) {
        let mut text = self.0.lock().unwrap();
        event.record(&mut |field: &tracing::field::Field, value: &dyn std::fmt::Debug| {
            write!(text, "{field}={value:?} ").unwrap()
        });
    }

    fn new_span(&self, _: &Attributes<'_>) -> Id {
        Id::from_u64(1)
    }

    fn record(&self, _: &Id, _: &Record<'_>) {}
    fn record_follows_from(&self, _: &Id, _: &Id) {}
    fn enter(&self, _: &Id) {}
    fn exit(&self, _: &Id) {}
}

#[test]
fn each_incident_has_an_event_and_a_counter() {
    isolated(|| {
        let (memory, log) = (tenant(Config::new().admission_queue(0)), Arc::<Mutex<String>>::default());
        tracing::subscriber::set_global_default(Log(log.clone())).unwrap();
        let config = Config::new().temp_folders([env!("CARGO_TARGET_TMPDIR")]).overflow_quota(256 * MIB as u64);
        granule::instance().configure(config).unwrap();

        teach(&memory, "job", KIB);
        let [old, young] = [(); 2].map(|()| now(memory.session("job").limit(48 * MIB).admit()).unwrap());
        let held = now(old.track(async { block(44 * MIB) })).unwrap();
        Task::pending(young.track(async {})).finish().unwrap();
        assert!(now(memory.session("late").limit(40 * MIB).admit()).is_err());
        memory.set_target(16 * MIB).unwrap();
        assert!(within(PATIENCE, || old.check().is_err()));
        drop((held, old, young));
        drop(now(memory.session("greedy").limit(MIB).admit()).unwrap().enter(|| block(32 * MIB)));

        let recorder = PrometheusBuilder::new().build_recorder();
        metrics::with_local_recorder(&recorder, || memory.report().publish());
        let (text, overflows) = (recorder.handle().render(), crate::common::TUNED);
        let incidents = [
            ("stalled", "job"),
            ("shed", "late"),
            ("ended", "job"),
            ("over_limit", "greedy"),
            ("overflowed", "greedy"),
        ];
        for (event, name) in incidents.into_iter().filter(|(event, _)| overflows || *event != "overflowed") {
            let fields = format!("event={event:?} session={name:?}");
            assert!(within(PATIENCE, || log.lock().unwrap().contains(&fields)), "{fields} in {log:?}");
            let cause = event.replace("shed", "shed_queue_full");
            assert!(text.contains(&format!("granule_incidents_total{{cause={cause:?}}} 1\n")), "{cause} in {text}");
        }
        assert!(
            text.contains("granule_admission_queue_length 0")
                && text.contains("granule_route_peak_bytes{route=\"job\"} 46")
        );
    });
}
