//! Who is let in, who waits, and who is shed.

use std::time::Duration;

use granule::{Cache, Config, ErrorKind, Granule, Instance, KIB, MIB, Session};

use crate::common::{isolated, within};
use crate::{PATIENCE, Task, block, holder, now, teach, tenant};

fn dear(memory: &Instance) -> Task<'static, Result<Session, granule::Error>> {
    Task::pending(memory.session("dear").limit(40 * MIB).admit())
}

#[test]
fn waiters_of_one_name_are_let_in_as_room_comes_free_and_in_order() {
    let memory = tenant(Config::new());
    let mut running = holder(&memory, "dear", 40 * MIB);
    let mut waiters: Vec<_> = (0..5).map(|_| dear(&memory)).collect();
    assert_eq!(memory.report().admission.waiting, 5);
    while !waiters.is_empty() {
        drop(running);
        let session = waiters.remove(0).finish().unwrap();
        running = (session.enter(|| block(39 * MIB)), session);
        assert!(waiters.iter_mut().all(|waiter| waiter.poll().is_none()));
    }
    let counts = memory.report().admission;
    assert_eq!((counts.admitted, counts.waited, counts.waiting, counts.running), (6, 5, 0, 1));
}

#[test]
fn a_name_is_expected_to_take_its_limit_and_then_what_it_took() {
    let memory = tenant(Config::new());
    let admitted_at_once = |name| {
        let admit = |_| Task::new(memory.session(name).limit(8 * MIB).admit()).poll();
        let sessions = (0..100).map_while(admit).map(Result::unwrap).collect::<Vec<_>>();
        sessions.iter().map(|session| drop(session.enter(|| block(2 * MIB)))).count()
    };
    teach(&memory, "known", 2 * MIB);
    let _proof = [(); 2].map(|()| admitted_at_once("known"));
    // A claim that is not taken up lapses, so a machine that stalls this thread can only raise the counts.
    assert!((7..=100).contains(&admitted_at_once("new")) && admitted_at_once("known") >= 20);
    let _held: Vec<_> = (0..7).map(|_| holder(&memory, "full", 8 * MIB)).collect();
    assert_eq!(admitted_at_once("another"), 0);
}

#[test]
fn a_cheap_name_passes_while_dear_ones_queue_and_also_when_the_queue_is_full() {
    let memory = tenant(Config::new().admission_queue(2));
    teach(&memory, "cheap", 10 * KIB);
    let (_running, _waiters) = (holder(&memory, "dear", 62 * MIB), [dear(&memory), dear(&memory)]);
    let cheap: Vec<_> = (0..8).map(|_| now(memory.session("cheap").limit(8 * MIB).admit()).unwrap()).collect();
    assert!(cheap.iter().all(|session| now(session.track(async { block(KIB) })).is_ok()));

    let error = now(memory.session("dear").limit(40 * MIB).admit()).unwrap_err();
    assert!(error.kind() == ErrorKind::Overloaded && error.is_retryable(), "{error}");
    assert_eq!(memory.report().admission.shed_queue_full, 1);
}

#[test]
fn a_name_that_holds_nothing_goes_before_the_queue_of_one_that_holds_much() {
    let memory = tenant(Config::new());
    let (first, _second) = (holder(&memory, "dear", 29 * MIB), holder(&memory, "dear", 29 * MIB));
    let mut same = dear(&memory);
    let other = Task::pending(memory.session("other").limit(30 * MIB).admit());
    drop(first);
    let other = other.finish().unwrap();
    let _held = other.enter(|| block(29 * MIB));
    assert!(same.poll().is_none());
}

#[test]
fn a_waiter_is_shed_at_its_deadline_with_or_without_the_background_thread() {
    for background in [true, false] {
        isolated(|| {
            Granule::set_background(background);
            let memory = tenant(Config::new().admission_timeout(Duration::from_millis(200)));
            let _running = holder(&memory, "dear", 40 * MIB);
            let start = std::time::Instant::now();
            let mut waiter = Task::new(memory.session("dear").limit(40 * MIB).admit());
            let errors = [
                waiter.poll().unwrap_or_else(|| waiter.finish()).unwrap_err(),
                memory.session("dear").limit(40 * MIB).admit_blocking().unwrap_err(),
            ];
            assert!(start.elapsed() >= Duration::from_millis(400));
            assert!(errors.iter().all(|error| error.kind() == ErrorKind::Overloaded && error.is_retryable()));
            let counts = memory.report().admission;
            assert_eq!((counts.shed_at_deadline, counts.waiting, counts.routes[0].shed), (2, 0, 2));
        });
    }
}

#[test]
fn a_waiter_that_is_dropped_before_or_after_its_turn_passes_the_turn_on() {
    let memory = tenant(Config::new());
    let running = holder(&memory, "dear", 40 * MIB);
    let [early, late, last] = [(); 3].map(|()| dear(&memory));
    drop((early, running));
    assert!(within(PATIENCE, || late.is_woken()));
    drop(late);
    drop(last.finish().unwrap());
    let report = memory.report();
    assert_eq!(
        (report.admission.running, report.admission.waiting, report.sessions.len(), memory.used()),
        (0, 0, 0, 0)
    );
}

#[test]
fn a_thread_waits_until_there_is_room() {
    let memory = tenant(Config::new());
    let running = holder(&memory, "dear", 40 * MIB);
    std::thread::scope(|scope| {
        let waiter = scope.spawn(|| memory.session("dear").limit(40 * MIB).admit_blocking());
        assert!(within(PATIENCE, || memory.report().admission.waiting == 1));
        running.1.close();
        assert!(!waiter.is_finished() || waiter.join().unwrap().is_ok());
        drop(running);
    });
    assert_eq!(memory.report().admission.admitted, 2);
}

#[test]
fn a_cache_is_room_unless_its_entries_are_pinned() {
    let memory = tenant(Config::new());
    let cache: Cache<usize, Vec<u8>> = memory.cache("pages").open().unwrap();
    (0..1000).for_each(|key| drop(cache.get_or_insert_with(&key, || block(128 * KIB))));
    assert!(memory.used() > 50 * MIB);
    let _first = holder(&memory, "first", 4 * MIB);
    drop(now(memory.session("dear").limit(40 * MIB).admit()).unwrap());

    let _pins: Vec<_> = (0..1000).filter_map(|key| cache.get(&key)).collect();
    let plain = memory.session("plain").open().unwrap();
    let _excess = plain.enter(|| block(16 * MIB));
    assert!(within(PATIENCE, || Task::new(memory.session("new").limit(20 * MIB).admit()).poll().is_none()));
}

#[test]
fn something_runs_while_the_instance_is_over_its_target_for_reasons_of_its_own() {
    let memory = tenant(Config::new());
    let table = memory.session("table").open().unwrap();
    let _table = table.enter(|| block(100 * MIB));
    teach(&memory, "cheap", KIB);
    let first = holder(&memory, "dear", 8 * MIB);
    let second = Task::pending(memory.session("dear").limit(8 * MIB).admit());
    assert!(now(memory.session("cheap").admit()).is_ok() && first.1.check().is_ok());
    drop(first);
    assert!(second.finish().is_ok() && table.check().is_ok());
}

#[test]
fn sessions_that_hold_all_the_room_and_wait_for_their_children_all_finish() {
    let memory = tenant(Config::new());
    let parents = [(); 2].map(|()| holder(&memory, "parent", 29 * MIB));
    let child = |name| memory.session(name).limit(20 * MIB).admit();
    let family = || async {
        let first = child("child").await.unwrap();
        first.track(child("grandchild")).await.unwrap().unwrap();
    };
    let mut tasks = parents.each_ref().map(|(_, parent)| Task::new(parent.track(family())));
    for task in &mut tasks {
        assert!(within(PATIENCE, || task.poll().is_some_and(|result| result.is_ok())));
    }
}

#[test]
fn room_that_is_kept_and_not_used_goes_to_others() {
    let memory = tenant(Config::new());
    let _idle = now(memory.session("stream").limit(40 * MIB).admit()).unwrap();
    let mut next = Task::new(memory.session("stream").limit(40 * MIB).admit());
    assert!(next.poll().unwrap_or_else(|| next.finish()).is_ok());
}

#[test]
fn the_aggregate_limit_makes_sessions_wait() {
    let memory = tenant(Config::new().target(1024 * MIB).aggregate_limit(64 * MIB));
    let running = holder(&memory, "dear", 40 * MIB);
    let waiter = dear(&memory);
    drop(running);
    assert!(waiter.finish().is_ok());
}

#[test]
fn a_session_from_open_neither_waits_nor_counts_as_admitted() {
    let memory = tenant(Config::new().admission_queue(0));
    let _running = holder(&memory, "dear", 62 * MIB);
    let plain = memory.session("dear").limit(40 * MIB).open().unwrap();
    assert!(now(plain.track(async { block(MIB) })).is_ok());
    assert_eq!(memory.report().admission.admitted, 1);
}

#[test]
fn a_cheap_name_gets_only_as_many_at_once_as_fit_at_their_limits_until_it_has_proven_more() {
    let memory = tenant(Config::new());
    teach(&memory, "job", KIB);
    let admit = || Task::new(memory.session("job").limit(4 * MIB).admit());
    let mut running: Vec<_> = (0..16).map(|_| admit().poll().unwrap().unwrap()).collect();
    let mut waiters: Vec<_> = (0..30).map(|_| admit()).collect();
    // A session that stays the same for a second is proof too, so a machine that stalls this thread lets some by.
    waiters.retain_mut(|waiter| waiter.poll().map(|session| running.push(session.unwrap())).is_none());
    assert!(!waiters.is_empty());
    running.clear();
    running.extend(waiters.into_iter().map(|waiter| waiter.finish().unwrap()));
}

#[test]
fn a_generous_limit_or_an_idle_holder_starves_nobody() {
    let memory = tenant(Config::new());
    teach(&memory, "whole", 58 * MIB);
    let _idle = holder(&memory, "idle", 20 * MIB);
    drop(now(memory.session("generous").limit(64 * MIB).admit()).unwrap());

    let _out_of_reach = Task::pending(memory.session("whole").limit(64 * MIB).admit());
    let mut middling = Task::new(memory.session("middling").limit(8 * MIB).admit());
    assert!(middling.poll().unwrap_or_else(|| middling.finish()).is_ok());
}

#[test]
fn a_waiter_keeps_its_deadline_when_the_background_thread_is_turned_off_meanwhile() {
    isolated(|| {
        let memory = tenant(Config::new().admission_timeout(Duration::from_secs(2)));
        let (_running, waiter) = (holder(&memory, "dear", 40 * MIB), dear(&memory));
        Granule::set_background(false);
        assert!(waiter.finish().is_err());
    });
}

#[test]
fn sessions_that_have_no_limit_or_never_stop_changing_are_not_held_to_a_few_at_once() {
    let memory = tenant(Config::new().target(2048 * MIB));
    let unlimited: Vec<_> = (0..100).map(|_| now(memory.session("unlimited").admit()).unwrap()).collect();
    drop(unlimited);

    teach(&memory, "stream", MIB);
    let admit = || memory.session("stream").limit(256 * MIB).admit();
    let (streams, mut frames): (Vec<_>, _) = ((0..8).map(|_| now(admit()).unwrap()).collect(), Vec::new());
    let mut next = Task::new(admit());
    assert!(within(PATIENCE, || {
        let send = |stream: &Session| now(stream.track(async { block(MIB) })).unwrap();
        frames = if frames.is_empty() { streams.iter().map(send).collect() } else { Vec::new() };
        streams.iter().for_each(|stream| now(stream.track(async {})).unwrap());
        next.poll().is_some_and(|admitted| admitted.is_ok())
    }));
}
