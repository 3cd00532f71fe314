//! Which sessions are ended when the target is passed.

use std::future::pending;

use granule::{Config, ErrorKind, Instance, KIB, MIB, Session};

use crate::common::within;
use crate::{PATIENCE, Task, block, holder, now, tenant};

fn holders<const N: usize>(memory: &Instance, mebibytes: [usize; N]) -> [(Vec<u8>, Session); N] {
    let sessions = mebibytes.map(|_| now(memory.session("job").admit()).unwrap());
    std::array::from_fn(|at| (sessions[at].enter(|| block(mebibytes[at] * MIB)), sessions[at].clone()))
}

#[test]
fn the_largest_are_ended_as_few_as_cover_the_excess_and_they_are_woken() {
    let memory = tenant(Config::new().target(256 * MIB));
    let all = holders(&memory, [10, 40, 20, 30, 1]);
    let sleepers = all.each_ref().map(|(_, session)| Task::pending(session.track(pending::<()>())));
    memory.set_target(48 * MIB).unwrap();
    let [small, largest, middle, second, tiny] = sleepers;
    for error in [largest, second].map(|sleeper| sleeper.finish().unwrap_err()) {
        assert!(error.kind() == ErrorKind::Overloaded && error.is_retryable(), "{error}");
    }
    assert!([small, middle, tiny].iter_mut().all(|sleeper| sleeper.poll().is_none()));
    assert_eq!(memory.report().admission.ended, 2);
}

#[test]
fn sessions_with_small_limits_that_never_finish_are_ended_in_the_end() {
    let memory = tenant(Config::new());
    let all = [(); 7].map(|()| holder(&memory, "job", 8 * MIB));
    memory.set_target(48 * MIB).unwrap();
    let ended = || all.iter().filter(|(_, session)| session.check().is_err()).count();
    assert!(within(PATIENCE, || ended() != 0) && ended() <= 2);
}

#[test]
fn a_session_that_grows_without_end_is_ended_and_a_session_from_open_never_is() {
    let memory = tenant(Config::new());
    let (plain, runaway) = (memory.session("plain").open().unwrap(), now(memory.session("runaway").admit()).unwrap());
    let (_table, mut blocks) = (plain.enter(|| block(40 * MIB)), Vec::new());
    while now(runaway.track(async { blocks.push(block(MIB)) })).is_ok() {
        assert!(blocks.len() < 35);
    }
    assert!(blocks.len() > 20 && plain.check().is_ok());
}

#[test]
fn none_is_ended_if_all_together_hold_less_than_half_of_the_excess() {
    let memory = tenant(Config::new());
    let (all, table) = (holders(&memory, [10, 5]), memory.session("table").open().unwrap());
    let _table = table.enter(|| block(100 * MIB));
    // Asking to be admitted makes the gate look.
    drop(Task::new(memory.session("other").admit()).poll());
    assert!(all.iter().all(|(_, session)| session.check().is_ok()));
    let warnings = memory.report().warnings;
    assert!(warnings.iter().any(|warning| warning.contains("none is ended")), "{warnings:?}");
}

#[test]
fn small_sessions_are_served_while_something_else_keeps_the_aggregate_limit_passed() {
    let memory = Instance::new(Config::new().aggregate_limit(32 * MIB)).unwrap();
    let area = memory.work_area("table").open().unwrap();
    let _table = area.enter(|| block(42 * MIB));
    for _ in 0..100 {
        let session = memory.session("small").limit(8 * MIB).open().unwrap();
        assert!(now(session.track(async { block(KIB) })).is_ok());
        assert!(granule::allocator_api2::vec::Vec::<u8, _>::new_in(&session).try_reserve(KIB).is_ok());
    }
    assert!(memory.report().warnings.iter().any(|warning| warning.contains("aggregate_limit")));

    let large = memory.session("large").open().unwrap();
    let error = now(large.track(async { block(12 * MIB) })).unwrap_err();
    assert!(error.kind() == ErrorKind::LimitExceeded && error.is_retryable(), "{error}");
}
