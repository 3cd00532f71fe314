//! Grouping and joining, against plain maps.

use std::collections::HashMap;

use granule::report::Passes;
use granule::{Error, KIB, MIB, Partitioner};

use crate::common::Rng;
use crate::{Digest, area_of};

type Rows = Vec<(Vec<u8>, Vec<u8>)>;

/// Rows with this many keys. One row in `heavy` has the empty key.
fn rows(count: usize, keys: usize, heavy: usize, seed: u64) -> Rows {
    let mut rng = Rng::new(seed);
    let row = |number: usize| {
        let key = if rng.below(heavy) == 0 { Vec::new() } else { rng.below(keys).to_string().into_bytes() };
        (key, number.to_string().repeat(rng.below(16)).into_bytes())
    };
    (0..count).map(row).collect()
}

fn partition(rows: &Rows, limit: usize) -> Partitioner {
    let mut partitioner = Partitioner::new(area_of(limit));
    rows.iter().for_each(|(key, value)| partitioner.push(key, value).unwrap());
    partitioner
}

fn by_key(rows: &Rows) -> HashMap<Vec<u8>, Vec<Vec<u8>>> {
    let mut map = HashMap::<_, Vec<_>>::new();
    rows.iter().for_each(|(key, value)| map.entry(key.clone()).or_default().push(value.clone()));
    map
}

#[test]
fn groups_are_whole_and_in_order_however_often_they_are_split() {
    use Passes::*;
    for (limit, heavy, passes) in [(32 * MIB, 9, Optimal), (MIB, usize::MAX, OnePass), (64 * KIB, 3, MultiPass)] {
        let rows = rows(60_000, 9000, heavy, 1);
        let partitioner = partition(&rows, limit);
        let (area, mut groups) = (partitioner.area().clone(), partitioner.groups().unwrap());
        let (mut found, mut last) = (HashMap::<_, Vec<_>>::new(), None);
        while let Some(row) = groups.next_row().unwrap() {
            assert_eq!(row.starts_group, !found.contains_key(row.key));
            assert_eq!(row.starts_group, last.replace(row.key.to_vec()).as_deref() != Some(row.key));
            found.entry(row.key.to_vec()).or_default().push(row.value.to_vec());
        }
        drop(groups);
        let stats = area.stats();
        assert!(found == by_key(&rows) && stats.peak <= limit && stats.passes == passes, "{stats:?}");
        assert_eq!((stats.used, stats.temp_used), (0, 0));
    }
}

fn assert_joins(build: &Rows, probe: &Rows, limit: usize) {
    let (table, mut expected, mut found) = (by_key(build), Digest::default(), Digest::default());
    for (key, right) in probe {
        table.get(key).into_iter().flatten().for_each(|left| expected.add([&key[..], left, right]));
    }
    let mut emit = |key: &[u8], left: &[u8], right: &[u8]| {
        found.add([key, left, right]);
        Ok::<_, Error>(())
    };
    let partitioner = partition(build, limit);
    let (area, mut join) = (partitioner.area().clone(), partitioner.join().unwrap());
    probe.iter().for_each(|(key, value)| join.probe(key, value, &mut emit).unwrap());
    join.finish(&mut emit).unwrap();
    assert!(found == expected && found.0 > 0 && area.peak() <= limit, "{found:?}, {expected:?}, {:?}", area.stats());
}

#[test]
fn a_join_finds_every_match_once() {
    for limit in [32 * MIB, MIB, 64 * KIB] {
        assert_joins(&rows(40_000, 30_000, usize::MAX, 2), &rows(50_000, 60_000, usize::MAX, 3), limit);
    }
}

#[test]
fn one_key_larger_than_the_area_is_joined() {
    assert_joins(&rows(20_000, 500, 2, 4), &rows(2000, 1000, 400, 5), 64 * KIB);
    assert_joins(&rows(20_000, 1, 1, 6), &rows(12, 5, 3, 7), 64 * KIB);
}
