//! The advice, against what really happens at other sizes.

use granule::report::Advice;
use granule::{Config, Instance, KIB, MIB, Sorter};

use crate::{Weighted, by_hand};

fn advice_for(memory: &Instance, name: &str) -> Advice {
    memory.report().advice.into_iter().find(|advice| advice.name == name).unwrap()
}

#[test]
fn a_caches_advice_is_near_its_misses_at_other_sizes() {
    const REQUESTS: usize = 200_000;
    let replay = |size| {
        let memory = by_hand(Config::new().target(1024 * MIB));
        let mut cache = Weighted::open(&memory, "cache");
        cache.0.set_max_size(size);
        cache.ask(REQUESTS, 160 * MIB);
        (cache.0.stats().misses, advice_for(&memory, "cache"))
    };
    let outcomes = replay(64 * MIB).1.outcomes;
    assert!(outcomes.len() == 20 && outcomes[0].factor == 0.1 && outcomes[19].factor == 2.0);
    for outcome in [1, 4, 9, 14, 19].map(|at| outcomes[at]) {
        let misses = replay(outcome.size).0;
        assert!(outcome.misses.abs_diff(misses) < REQUESTS as u64 / 12, "{outcome:?}, and really {misses}");
    }
}

#[test]
fn the_advice_for_work_areas_says_what_would_end_the_spills() {
    let memory = by_hand(Config::new().pga_target(8 * MIB));
    let mut sorter = Sorter::new(memory.work_area("sort").open().unwrap());
    (0..10 * KIB).for_each(|number| sorter.push(&[number as u8; KIB]).unwrap());
    drop(sorter.finish().unwrap());
    let (advice, spilled) = (advice_for(&memory, "work areas"), memory.report().pga.temp.spilled);
    assert!(advice.spills && advice.size == 8 * MIB && spilled > 0, "{advice:?}");
    assert!(
        advice.outcomes[9].misses.abs_diff(spilled) < spilled / 10 && advice.outcomes[19].misses == 0,
        "{advice:?}"
    );
}

#[test]
fn it_can_be_turned_off_and_on() {
    let memory = by_hand(Config::new().advice(false));
    let mut cache = Weighted::open(&memory, "cache");
    cache.ask(1000, 16 * MIB);
    assert_eq!(memory.report().advice, []);
    memory.configure(Config::new().advice(true)).unwrap();
    cache.ask(1000, 64 * MIB);
    assert!(advice_for(&memory, "cache").outcomes[9].misses > 500);
}
