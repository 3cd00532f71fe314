//! Spillable work spills for every limit above it, and neither fails nor gets its session ended.

use std::collections::HashMap;
use std::io::{Read, Write};
use std::thread;

use granule::allocator_api2::vec::Vec as VecIn;
use granule::{Cache, Config, Instance, KIB, MIB, Partitioner, Session, Sorter, SpillWriter, WorkArea, WorkAreaPolicy};

use crate::common::{Rng, isolated};
use crate::{Digest, area_of, tenant};

const ROW: usize = 100;
const AREAS: usize = 4;

#[derive(Clone, Copy, Debug, PartialEq)]
enum Bound {
    Session,
    Aggregate,
    Instance,
}

const BOUNDS: [Bound; 3] = [Bound::Session, Bound::Aggregate, Bound::Instance];

/// The sessions of [`AREAS`] areas that share one limit.
struct Shared {
    bound: Bound,
    memory: Instance,
    sessions: Vec<Session>,
}

impl Shared {
    fn new(memory: Instance, bound: Bound, limit: usize) -> Self {
        let open = |_| memory.session("query").open().unwrap();
        let sessions = if bound == Bound::Session { vec![open(0); AREAS] } else { (0..AREAS).map(open).collect() };
        let shared = Self { bound, memory, sessions };
        shared.set_limit(limit);
        shared
    }

    fn set_limit(&self, limit: usize) {
        match self.bound {
            Bound::Session => self.sessions[0].set_limit(limit),
            Bound::Aggregate => self.memory.configure(Config::new().aggregate_limit(limit)).unwrap(),
            Bound::Instance => self.memory.set_limit(limit).unwrap(),
        }
    }

    fn area(&self, index: usize) -> WorkArea {
        self.sessions[index].work_area("operator").open().unwrap()
    }

    fn jobs(&self, operator: usize) -> Vec<Job> {
        (0..AREAS).map(|index| Job::new(self.area(index), operator, index as u64)).collect()
    }

    fn assert_none_ended(&self) {
        self.sessions.iter().for_each(|session| session.check().unwrap());
    }
}

enum Operator {
    Sort(Sorter),
    Group(Partitioner),
    /// A user's own, whose map doubles as it grows.
    Own(WorkArea, HashMap<u64, Box<[u8; ROW]>>, SpillWriter),
}

const OPERATORS: usize = 3;

struct Job {
    operator: Operator,
    rng: Rng,
    pushed: Digest,
}

impl Job {
    fn new(area: WorkArea, operator: usize, seed: u64) -> Self {
        let operator = match operator {
            0 => Operator::Sort(Sorter::new(area)),
            1 => Operator::Group(Partitioner::new(area)),
            _ => Operator::Own(area.clone(), HashMap::new(), area.spill()),
        };
        Self { operator, rng: Rng::new(seed), pushed: Digest::default() }
    }

    fn push(&mut self, bytes: usize) {
        for _ in 0..bytes / ROW {
            let (key, mut row) = (self.rng.next_u64(), [0; ROW]);
            row[..8].copy_from_slice(&key.to_be_bytes());
            self.pushed.add(&row[..8]);
            match &mut self.operator {
                Operator::Sort(sorter) => sorter.push(&row).unwrap(),
                Operator::Group(rows) => rows.push(&row[..8], &row[8..]).unwrap(),
                Operator::Own(area, rows, spill) => {
                    area.enter(|| rows.insert(key, Box::new(row)));
                    if area.should_spill() {
                        std::mem::take(rows).into_values().for_each(|row| spill.write_all(&*row).unwrap());
                    }
                }
            }
        }
    }

    /// Ends the input. The result reads the output and checks it.
    fn finish(self) -> Box<dyn FnOnce()> {
        let (pushed, mut read) = (self.pushed, Digest::default());
        match self.operator {
            Operator::Sort(sorter) => {
                let mut sorted = sorter.finish().unwrap();
                Box::new(move || {
                    while let Some(record) = sorted.next_record().unwrap() {
                        read.add(&record[..8]);
                    }
                    assert_eq!(read, pushed);
                })
            }
            Operator::Group(rows) => {
                let mut groups = rows.groups().unwrap();
                Box::new(move || {
                    while let Some(row) = groups.next_row().unwrap() {
                        read.add(row.key);
                    }
                    assert_eq!(read, pushed);
                })
            }
            Operator::Own(_, rows, spill) => Box::new(move || {
                rows.into_values().for_each(|row| read.add(&row[..8]));
                let (mut reader, mut row) = (spill.finish().unwrap(), [0; ROW]);
                while reader.read_exact(&mut row).is_ok() {
                    read.add(&row[..8]);
                }
                assert_eq!(read, pushed);
            }),
        }
    }
}

/// Ends the input of all jobs before it reads the output of any.
fn finish_all(jobs: Vec<Job>) {
    jobs.into_iter().map(Job::finish).collect::<Vec<_>>().into_iter().for_each(|read| read());
}

fn run_on_threads(jobs: Vec<Job>, bytes: usize) {
    thread::scope(|scope| {
        for mut job in jobs {
            scope.spawn(move || {
                job.push(bytes);
                job.finish()();
            });
        }
    });
}

/// Runs `drive` for each operator under each kind and size of limit. It is also given the bytes for each job.
fn for_each_limit(drive: impl Fn(Vec<Job>, usize)) {
    for (bound, operator) in BOUNDS.into_iter().flat_map(|bound| (0..OPERATORS).map(move |one| (bound, one))) {
        for limit in [64 * KIB, 300 * KIB, 2 * MIB] {
            println!("{bound:?}, operator {operator}, limit {limit}");
            let shared = Shared::new(tenant(Config::new()), bound, limit);
            drive(shared.jobs(operator), limit + limit / 4);
            shared.assert_none_ended();
            assert!(shared.memory.report().pga.temp.spilled > 0);
            // A map that doubles passes the limit for one row. So may the least buffers, under a tiny limit.
            let most = if operator == 2 || limit < MIB { limit + limit / 2 } else { limit + limit / 16 };
            assert!(shared.memory.peak() <= most, "a peak of {}", shared.memory.peak());
        }
    }
}

#[test]
fn operators_on_their_own_threads_spill_and_finish() {
    for_each_limit(run_on_threads);
}

#[test]
fn operators_that_one_thread_feeds_in_turn_spill_and_finish() {
    for_each_limit(|mut jobs, bytes| {
        (0..bytes / KIB).for_each(|_| jobs.iter_mut().for_each(|job| job.push(KIB)));
        finish_all(jobs);
    });
}

#[test]
fn operators_that_one_thread_fills_one_after_another_spill_and_finish() {
    for_each_limit(|mut jobs, bytes| {
        jobs.iter_mut().for_each(|job| job.push(bytes));
        finish_all(jobs);
    });
}

#[test]
fn operators_go_on_when_the_limit_falls_far_under_what_they_hold() {
    for (bound, operator) in BOUNDS.into_iter().flat_map(|bound| (0..OPERATORS).map(move |one| (bound, one))) {
        println!("{bound:?}, operator {operator}");
        let shared = Shared::new(tenant(Config::new()), bound, 64 * MIB);
        let mut jobs = shared.jobs(operator);
        jobs.iter_mut().for_each(|job| job.push(MIB));
        shared.set_limit(MIB);
        jobs.iter_mut().for_each(|job| job.push(MIB));
        assert!(shared.memory.used() <= MIB + MIB / 16, "{:?}", shared.memory);
        finish_all(jobs);
        shared.assert_none_ended();
    }
}

#[test]
fn operators_spill_for_the_limits_of_the_process() {
    for bound in [Bound::Aggregate, Bound::Instance] {
        isolated(|| {
            let shared = Shared::new(granule::instance().clone(), bound, 16 * MIB);
            (0..OPERATORS).for_each(|operator| run_on_threads(shared.jobs(operator), 8 * MIB));
            shared.assert_none_ended();
        });
    }
}

#[test]
fn areas_that_keep_all_that_they_may_come_to_equal_shares() {
    const BLOCK: usize = 32 * KIB - 8;
    for bound in BOUNDS {
        let shared = Shared::new(tenant(Config::new()), bound, 16 * MIB);
        let mut areas = Vec::new();
        for index in 0..AREAS {
            areas.push((shared.area(index), Vec::new()));
            for _ in 0..30 {
                for (area, blocks) in &mut areas {
                    while area.has_room(BLOCK) {
                        blocks.push(VecIn::<u8, _>::with_capacity_in(BLOCK, area.clone()));
                    }
                    while area.should_spill() {
                        blocks.pop().unwrap();
                    }
                }
            }
            let equal = 16 * MIB / areas.len();
            let is_fair = |(area, _): &(WorkArea, _)| (equal * 2 / 3..=equal * 9 / 8).contains(&area.used());
            assert!(areas.iter().all(is_fair), "{bound:?}: {:?}", Vec::from_iter(areas.iter().map(|area| &area.0)));
        }
    }
}

#[test]
fn an_area_is_told_to_spill_while_it_has_room_for_that() {
    let session = tenant(Config::new()).session("query").limit(8 * MIB).open().unwrap();
    for area in [area_of(8 * MIB), session.work_area("rows").open().unwrap()] {
        let arena = area.arena();
        while !area.should_spill() {
            arena.try_alloc([0u8; ROW]).unwrap();
        }
        assert!((6 * MIB..8 * MIB - 64 * KIB).contains(&area.used()), "{area:?}");
    }
}

#[test]
fn an_area_that_ignores_being_told_gets_its_session_ended() {
    for (bound, first_limit) in BOUNDS.into_iter().flat_map(|bound| [(bound, MIB), (bound, 1024 * MIB)]) {
        let shared = Shared::new(tenant(Config::new()), bound, first_limit);
        let (area, mut rows) = (shared.area(0), Vec::new());
        assert!(area.has_room(first_limit / 100));
        shared.set_limit(MIB);
        while shared.sessions[0].check().is_ok() {
            rows.push(area.enter(|| Box::new([0u8; ROW])));
            let _ignored = area.should_spill();
            assert!(area.used() <= 5 * MIB, "{bound:?}");
        }
    }
}

#[test]
fn memory_that_cannot_spill_still_ends_its_session_beside_a_sort() {
    for bound in BOUNDS {
        let shared = Shared::new(tenant(Config::new()), bound, 4 * MIB);
        let (mut job, plain) = (Job::new(shared.area(0), 0, 0), &shared.sessions[1]);
        job.push(2 * MIB);
        let _within = plain.enter(|| vec![0u8; 3 * MIB]);
        shared.assert_none_ended();
        let _past = plain.enter(|| vec![0u8; 2 * MIB]);
        assert!(plain.check().is_err() && (bound == Bound::Session || shared.sessions[0].check().is_ok()));
    }
}

#[test]
fn caches_give_way_before_an_area_spills_for_the_instances_limit() {
    for policy in [WorkAreaPolicy::Automatic, WorkAreaPolicy::Manual { size: 8 * MIB, retained: 8 * MIB }] {
        let memory = tenant(Config::new().limit(32 * MIB));
        let cache: Cache<usize, Vec<u8>> = memory.cache("rows").open().unwrap();
        (0..10_000).for_each(|key| _ = cache.insert(key, vec![0; 4000]));
        let area = memory.work_area("sort").policy(policy).open().unwrap();
        assert_eq!(crate::sort(&area, 4 * MIB, 0).unwrap().spilled, 0, "{policy:?}");
    }
}
