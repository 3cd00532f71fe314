//! Many open operators, and deep scopes.

use std::hint::black_box;

use granule::{Arena, MIB, Partitioner, Sorter, WorkArea, instance};

use crate::probe::{mix, timed};

const RECORD: usize = 1000;
/// The records that stay within the least grant, and those that then take each operator past it.
const PHASES: [(&str, usize); 2] = [("push while the grant grows", 100), ("push and spill", 300)];

/// Opens `count` operators under a target that is too small for them, feeds them in turn, and drops them.
fn operators<T>(count: usize, open: impl Fn(WorkArea) -> T, push: impl Fn(&mut T, &[u8])) -> Vec<T> {
    instance().configure(granule::Config::new().pga_target(16 * MIB)).unwrap();
    let (mut all, mut record, mut pushed) = (Vec::new(), [0; RECORD], 0);
    timed("open", count, &mut || all.extend((0..count).map(|_| open(instance().work_area("one").open().unwrap()))));
    for (label, records) in PHASES {
        timed(label, count * records, &mut || {
            for turn in 0..count * records {
                pushed += 1;
                record[..size_of::<usize>()].copy_from_slice(&mix(pushed).to_be_bytes());
                push(&mut all[turn / 10 % count], &record);
            }
        });
    }
    all
}

pub fn sorts(count: usize) {
    let mut all = operators(count, Sorter::new, |sorter, record| sorter.push(record).unwrap());
    timed("finish, read and close", count, &mut || {
        for sorter in all.drain(..) {
            let mut sorted = sorter.finish().unwrap();
            while black_box(sorted.next_record().unwrap()).is_some() {}
        }
    });
}

pub fn partitioners(count: usize) {
    let mut all = operators(count, Partitioner::new, |table, record| table.push(&record[..8], record).unwrap());
    timed("close", count, &mut || all.clear());
}

pub fn scopes(depth: usize) {
    const SCOPES: usize = 300_000;
    fn descend(arena: &Arena, depth: usize) {
        if depth != 0 {
            arena.scope(|inner| {
                black_box(inner.alloc(depth));
                descend(inner, depth - 1);
            });
        }
    }
    let run = move || {
        let arena = Arena::new();
        timed("a scope with one value", SCOPES, &mut || (0..SCOPES / depth).for_each(|_| descend(&arena, depth)));
    };
    std::thread::Builder::new().stack_size(64 * MIB).spawn(run).unwrap().join().unwrap();
}
