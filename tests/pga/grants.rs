//! How areas share the PGA's target.

use std::collections::HashMap;
use std::sync::Barrier;
use std::thread;
use std::time::Duration;

use granule::allocator_api2::vec::Vec as VecIn;
use granule::{Config, ErrorKind, Instance, MIB, WorkArea, WorkAreaPolicy};

use crate::{area_of, sort, tenant};

fn with_100_mib() -> Instance {
    tenant(Config::new().pga_target(100 * MIB))
}

/// Takes MiB after MiB without touching them, up to `most` or the grant.
fn fill(area: &WorkArea, most: usize) -> Vec<VecIn<u8, WorkArea>> {
    (0..most).map_while(|_| area.has_room(MIB).then(|| VecIn::with_capacity_in(MIB - 64, area.clone()))).collect()
}

#[test]
fn idle_areas_take_no_share() {
    let memory = with_100_mib();
    let areas: Vec<_> = (0..5).map(|_| memory.work_area("one of five").open().unwrap()).collect();
    assert_eq!(sort(&areas[2], 60 * MIB, 1).unwrap().spilled, 0);
}

#[test]
fn a_grant_changes_while_the_area_runs() {
    let memory = with_100_mib();
    let [first, second] = ["first", "second"].map(|name| memory.work_area(name).open().unwrap());
    first.expect(90 * MIB);
    let mut held = fill(&first, 90);
    assert!(held.len() == 90 && !first.should_spill());

    second.expect(90 * MIB);
    assert!(first.should_spill() && (49 * MIB..=50 * MIB).contains(&first.grant()), "{first:?}");
    assert!(second.grant() <= 10 * MIB, "what the first still holds is nobody else's: {second:?}");
    held.truncate(45);
    assert!(second.has_room(45 * MIB) && !second.has_room(55 * MIB));

    drop(second);
    assert!(first.has_room(40 * MIB));
}

#[test]
fn an_area_that_cannot_spill_is_granted_once_the_other_has_spilled() {
    let (memory, full) = (with_100_mib(), Barrier::new(2));
    thread::scope(|scope| {
        scope.spawn(|| {
            let hash = memory.work_area("hash").open().unwrap();
            let mut held = fill(&hash, 90);
            full.wait();
            assert!(held.len() == 90 && crate::common::within(Duration::from_secs(60), || hash.should_spill()));
            while hash.should_spill() {
                held.pop();
            }
            full.wait();
        });
        full.wait();
        let bitmap = memory.work_area("bitmap").unspillable().patience(Duration::from_secs(60)).open().unwrap();
        let block = VecIn::<u8, _>::with_capacity_in(30 * MIB, bitmap.clone());
        assert!(memory.used() <= 101 * MIB && !bitmap.should_spill() && block.capacity() == 30 * MIB);
        full.wait();
    });
}

#[test]
fn or_else_it_gets_an_error_that_names_the_holder() {
    let memory = with_100_mib();
    let hash = memory.work_area("stubborn").open().unwrap();
    let _held = fill(&hash, 90);
    let bitmap = memory.work_area("bitmap").unspillable().patience(Duration::from_millis(20)).open().unwrap();
    assert!(VecIn::<u8, _>::new_in(bitmap.clone()).try_reserve(30 * MIB).is_err());
    let error = bitmap.last_refusal().unwrap();
    assert!(error.kind() == ErrorKind::LimitExceeded && error.to_string().contains("stubborn"), "{error}");
    assert!(!hash.should_spill(), "a request that has failed is no demand");
}

#[test]
fn a_manual_area_keeps_its_size() {
    let memory = with_100_mib();
    let policy = WorkAreaPolicy::Manual { size: 10 * MIB, retained: MIB };
    let (manual, greedy) =
        (memory.work_area("manual").policy(policy).open().unwrap(), memory.work_area("greedy").open().unwrap());
    greedy.expect(1000 * MIB);
    assert_eq!((fill(&manual, 50).len(), manual.grant()), (10, 10 * MIB));
}

#[test]
fn a_plain_map_inside_an_area_is_counted() {
    let (area, mut map) = (area_of(MIB), HashMap::new());
    let rows = (0u64..1_000_000)
        .take_while(|&key| area.enter(|| map.insert(key, key.to_string())).is_none() && !area.should_spill());
    assert!((5000..20_000).contains(&rows.count()));
    area.remove_limit();
    assert!(!area.should_spill());
    drop(map);
    assert!(area.used() == 0 && !area.should_spill());
}

#[test]
fn concurrent_sorts_stay_within_the_target() {
    let memory = tenant(Config::new().pga_target(16 * MIB));
    thread::scope(|scope| {
        for (seed, bytes) in [1, 12, 2, 20, 3, 6, 1, 9].into_iter().enumerate() {
            let area = memory.work_area("sort").open().unwrap();
            scope.spawn(move || sort(&area, bytes * MIB, seed as u64).unwrap());
        }
    });
    assert!(
        memory.peak() <= 16 * MIB / 10 * 12 && memory.report().pga.temp.spilled > 0,
        "{memory:?}, {}",
        memory.peak()
    );
}
