//! The sorter: its order, its passes and its memory.

use std::panic::{AssertUnwindSafe, catch_unwind};

use granule::report::Passes;
use granule::{Config, ErrorKind, KIB, MIB, Sorter, WorkAreaPolicy};

use crate::common::Rng;
use crate::{area_of, sort, tenant};

fn drain(sorter: Sorter) -> Vec<Vec<u8>> {
    let mut sorted = sorter.finish().unwrap();
    std::iter::from_fn(|| sorted.next_record().unwrap().map(<[u8]>::to_vec)).collect()
}

#[test]
fn sorts_of_every_size_are_right_and_stay_inside_the_area() {
    const AREA: usize = 256 * KIB;
    use Passes::*;
    let cases = [(50, Optimal), (99, OnePass), (100, OnePass), (101, OnePass), (200, OnePass), (1000, OnePass)];
    for (percent, passes) in cases.into_iter().chain([(20_000, MultiPass)]) {
        let stats = sort(&area_of(AREA), AREA * percent / 100, percent as u64).unwrap();
        assert!(stats.peak <= AREA && stats.passes == passes, "{percent}%: {stats:?}");
        assert_eq!((stats.used, stats.temp_used), (0, 0));
    }
}

/// Records with long common prefixes, repeats, zeros, and lengths around the sorter's columns.
fn awkward_records(rng: &mut Rng) -> Vec<Vec<u8>> {
    let stem: Vec<u8> = (0..[4, 12, 700][rng.below(3)]).map(|_| [0, 0, 255, b'a'][rng.below(4)]).collect();
    let record = |_| {
        let mut record = stem[..[stem.len(), rng.below(stem.len())][rng.below(2)]].to_vec();
        record.extend((0..rng.below(8)).map(|_| [0, 1, 255][rng.below(3)]));
        record
    };
    (0..3000).map(record).collect()
}

#[test]
fn the_order_is_that_of_a_slice() {
    for seed in 0..40 {
        let mut records = awkward_records(&mut Rng::new(seed));
        let mut sorter = Sorter::new(area_of([16 * KIB, 64 * KIB, 16 * MIB][seed as usize % 3]));
        records.iter().for_each(|record| sorter.push(record).unwrap());
        records.sort();
        assert!(drain(sorter) == records, "seed {seed}");
    }
}

#[test]
fn a_users_order_is_stable_through_any_number_of_passes() {
    for seed in 0..12 {
        let mut records = awkward_records(&mut Rng::new(seed));
        let mut sorter = Sorter::by(area_of([16 * KIB, 16 * MIB][seed as usize % 2]), |a, b| b.len().cmp(&a.len()));
        records.iter().for_each(|record| sorter.push(record).unwrap());
        records.sort_by_key(|record| std::cmp::Reverse(record.len()));
        assert!(drain(sorter) == records, "seed {seed}");
    }
}

#[test]
fn large_records_sort_and_one_larger_than_the_area_is_refused_alone() {
    let mut sorter = Sorter::new(area_of(MIB));
    let error = sorter.push(&vec![0; MIB + 1]).unwrap_err();
    assert!(error.kind() == ErrorKind::LimitExceeded && error.to_string().contains("enlarge it"), "{error}");
    let mut records: Vec<_> =
        (0..24u8).map(|at| vec![at.wrapping_mul(77); [MIB / 3, 10, 100 * KIB][at as usize % 3]]).collect();
    records.iter().for_each(|record| sorter.push(record).unwrap());
    records.sort();
    assert!(drain(sorter) == records);
    assert!(drain(Sorter::new(area_of(MIB))).is_empty());
}

#[test]
fn a_finished_sort_keeps_only_its_retained_size() {
    let memory = tenant(Config::new().work_area_policy(WorkAreaPolicy::Manual { size: 8 * MIB, retained: MIB }));
    let mut sorter = Sorter::new(memory.work_area("manual").open().unwrap());
    (0..40_000u64).for_each(|number| sorter.push(&[number.to_le_bytes(); 12].concat()).unwrap());
    assert!(sorter.area().used() > 3 * MIB && sorter.area().stats().spilled == 0);
    assert!(sorter.finish().unwrap().area().used() <= MIB);
}

#[test]
fn after_a_comparison_panics_the_sorter_gives_errors_and_no_short_result() {
    let area = area_of(64 * KIB);
    let mut sorter = Sorter::by(area.clone(), |_, _| std::panic::resume_unwind(Box::new(())));
    assert!(catch_unwind(AssertUnwindSafe(|| (0..10_000).for_each(|_| sorter.push(b"row").unwrap()))).is_err());
    assert_eq!(sorter.finish().unwrap_err().kind(), ErrorKind::InvalidState);
    assert_eq!(area.used(), 0);
}

#[test]
fn the_instance_counts_how_areas_ended() {
    let memory = tenant(Config::new());
    for bytes in [KIB, KIB, KIB, 200 * KIB, 200 * KIB, 4 * MIB] {
        sort(&memory.work_area("counted").limit(96 * KIB).open().unwrap(), bytes, 0).unwrap();
    }
    let pga = memory.report().pga;
    assert_eq!((pga.optimal, pga.one_pass, pga.multi_pass, pga.areas.len()), (3, 2, 1, 0));
}

#[cfg(target_os = "linux")]
#[test]
fn resident_memory_is_the_area_and_little_more() {
    use crate::common::{assert_at_most, isolated, kernel::Baseline};

    for bytes in [16 * MIB, 160 * MIB] {
        isolated(|| {
            let baseline = Baseline::now();
            sort(&granule::instance().work_area("sort").limit(8 * MIB).open().unwrap(), bytes, 1).unwrap();
            assert_at_most(baseline.peak(), 12 * MIB, "a sort in 8 MiB");
        });
    }
}
