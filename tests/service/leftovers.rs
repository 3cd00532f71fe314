//! What closed sessions leave behind.

use granule::{Config, Instance, KIB, MIB};

use crate::common::isolated;
use crate::{Task, block, now, teach, tenant};

fn left(memory: &Instance) -> Vec<(String, usize)> {
    memory.report().leftovers.into_iter().map(|one| (one.name, one.bytes)).collect()
}

#[test]
fn they_are_reported_by_name_until_they_are_freed_on_any_thread() {
    let memory = tenant(Config::new());
    let (mut large, mut small) = (Vec::with_capacity(40), Vec::with_capacity(10_000));
    large.extend((0..40).map(|_| now(memory.session("/queue").admit()).unwrap().enter(|| block(MIB))));
    small.extend((0..10_000).map(|_| memory.session("log").open().unwrap().enter(|| block(64))));
    assert_eq!(left(&memory), [("/queue".into(), 40 * MIB), ("log".into(), 640_000)]);
    assert!(memory.report().to_string().contains("/queue"));

    let half = large.split_off(20);
    std::thread::spawn(move || drop((half, small))).join().unwrap();
    assert_eq!(left(&memory), [("/queue".into(), 20 * MIB)]);
    drop(large);
    assert_eq!(left(&memory), []);
}

#[test]
fn a_name_is_still_told_apart_after_thousands_have_come_and_gone() {
    isolated(|| {
        let leave = |name: &str| granule::instance().session(name).open().unwrap().enter(|| block(128 * KIB));
        let _early = leave("early");
        (0..20_000).for_each(|user| drop(leave(&format!("user {user}"))));
        let _late = [leave("late"), leave("late")];
        assert_eq!(left(granule::instance()), [("late".into(), 256 * KIB), ("early".into(), 128 * KIB)]);
    });
}

#[test]
fn a_name_that_keeps_leaving_memory_waits_for_it_while_others_are_served() {
    let names: [fn(usize) -> String; 4] =
        [|_| "/queue".into(), |number| format!("/{number}"), |_| String::new(), |_| "/long".repeat(100)];
    for name in names {
        let (memory, mut kept) = (tenant(Config::new()), Vec::with_capacity(200));
        teach(&memory, "health", KIB);
        let waiter = loop {
            let mut admission = Task::new(memory.session(&name(kept.len())).limit(8 * MIB).admit());
            let Some(session) = admission.poll() else { break admission };
            kept.push(now(session.unwrap().track(async { block(MIB) })).unwrap());
            assert!(kept.len() <= 70, "{}", name(0));
        };
        assert!(kept.len() >= 50 && now(memory.session("health").admit()).is_ok());
        kept.truncate(10);
        assert!(waiter.finish().is_ok());
    }
}
