//! Appending against draining, wrap-around, commits and resizing.

use std::io;
use std::sync::{Arc, Mutex};

use loom::sync::Notify;
use loom::sync::atomic::AtomicU64;
use loom::sync::atomic::Ordering::Relaxed;

use super::{Race, check, spawn};
use crate::budget::{Account, Kind, NO_LIMIT};
use crate::heap::Owner;
use crate::sga::redo::Log;
use crate::sga::storage::{Batch, RedoSink};

/// An entry of two bytes takes 14, so the third starts a new lap and leaves a gap.
const CAPACITY: usize = 32;

/// The entries that were written, and how many of them were synced. Neither adds any ordering: loom does not see this
/// lock, and the count is `Relaxed`. So a thread that is not ordered after a sync can miss it.
#[derive(Clone, Default)]
pub(super) struct Tape(Arc<Mutex<Vec<Vec<u8>>>>, Arc<AtomicU64>);

impl Tape {
    pub(super) fn synced(&self) -> u64 {
        self.1.load(Relaxed)
    }

    fn assert_holds(&self, entries: &[(u64, Vec<u8>)]) {
        let written = self.0.lock().unwrap();
        assert_eq!(written.len(), entries.len());
        entries.iter().for_each(|(sequence, bytes)| assert_eq!(&written[*sequence as usize - 1], bytes));
    }
}

impl RedoSink for Tape {
    fn write(&mut self, batch: Batch<'_>) -> io::Result<()> {
        let written = &mut *self.0.lock().unwrap();
        for entry in batch {
            written.push(entry.bytes.to_vec());
            assert_eq!(entry.sequence, written.len() as u64);
        }
        Ok(())
    }

    fn sync(&mut self) -> io::Result<()> {
        let written = self.0.lock().unwrap().len();
        self.1.store(written as u64, Relaxed);
        Ok(())
    }
}

fn open() -> (Owner, Arc<Log>, Tape) {
    let (owner, tape) = (Owner::open(&Account::process(), Kind::Pool, "", NO_LIMIT).unwrap(), Tape::default());
    let log = Log::new(&owner, CAPACITY, Box::new(tape.clone())).unwrap();
    (owner, Arc::new(log), tape)
}

fn append(log: &Log, fill: u8, len: usize) -> (u64, Vec<u8>) {
    (log.append(&vec![fill; len]).unwrap(), vec![fill; len])
}

#[test]
fn appends_race_with_the_writer_round_the_end_of_the_ring() {
    check(2, || {
        let (_owner, log, tape) = open();
        let (first, shared) = (append(&log, 1, 2), log.clone());
        let writer = spawn(move || shared.run());
        let entries = [first, append(&log, 2, 2), append(&log, 3, 2), append(&log, 4, 1)];
        log.stop();
        writer.join().unwrap();
        log.commit(4).unwrap();
        tape.assert_holds(&entries);
    });
}

#[test]
fn two_appenders_fill_the_ring_and_wrap() {
    check(3, || {
        let (_owner, log, tape) = open();
        let (first, shared) = (append(&log, 1, 2), log.clone());
        let other = spawn(move || [append(&shared, 2, 2), append(&shared, 3, 1)]);
        let mine = append(&log, 4, 2);
        let [second, third] = other.join().unwrap();
        log.commit(4).unwrap();
        tape.assert_holds(&[first, mine, second, third]);
    });
}

#[test]
fn a_commit_returns_only_after_a_sync_that_covers_it() {
    check(3, || {
        let (_owner, log, tape) = open();
        let commit = |fill| {
            let (log, tape) = (log.clone(), tape.clone());
            move || {
                let entry = append(&log, fill, 2);
                log.commit(entry.0).unwrap();
                assert!(tape.synced() >= entry.0);
                entry
            }
        };
        let other = spawn(commit(1));
        tape.assert_holds(&[commit(2)(), other.join().unwrap()]);
    });
}

#[test]
fn a_large_entry_and_a_resize_race_with_appends() {
    check(2, || {
        let (owner, log, tape) = open();
        let shared = log.clone();
        let other = spawn(move || [append(&shared, 1, 2), append(&shared, 2, 4)]);
        let large = append(&log, 3, CAPACITY);
        log.resize(&owner, CAPACITY - 4).unwrap();
        let [first, second] = other.join().unwrap();
        log.commit(3).unwrap();
        tape.assert_holds(&[first, second, large]);
    });
}

#[test]
fn a_thread_that_finds_an_entry_durable_is_ordered_after_its_sync() {
    check(3, || {
        let (_owner, log, tape) = open();
        let (_, shared) = (append(&log, 1, 2), log.clone());
        let other = spawn(move || assert!(shared.durable() <= tape.synced()));
        log.commit(1).unwrap();
        other.join().unwrap();
    });
}

#[test]
fn the_last_number_is_one_that_was_given_out() {
    check(3, || {
        let (_owner, log, _) = open();
        let shared = log.clone();
        let other = spawn(move || assert!(shared.last() <= 1));
        log.commit(append(&log, 1, 2).0).unwrap();
        other.join().unwrap();
    });
}

/// Tells of each batch that it is given.
struct Bell(Arc<Notify>);

impl RedoSink for Bell {
    fn write(&mut self, _: Batch<'_>) -> io::Result<()> {
        self.0.notify();
        Ok(())
    }

    fn sync(&mut self) -> io::Result<()> {
        Ok(())
    }
}

/// If the writer thread sleeps on, loom reports a deadlock.
#[test]
fn the_writer_thread_does_not_sleep_through_an_append() {
    check(3, || {
        let (owner, bell) =
            (Owner::open(&Account::process(), Kind::Pool, "", NO_LIMIT).unwrap(), Arc::new(Notify::new()));
        let log = Arc::new(Log::new(&owner, CAPACITY, Box::new(Bell(bell.clone()))).unwrap());
        let shared = log.clone();
        let writer = spawn(move || shared.run());
        append(&log, 1, 2);
        bell.wait();
        log.stop();
        writer.join().unwrap();
    });
}

/// With a head that is two laps past the tail that it has seen, an appender would take a full ring for an empty one.
#[test]
fn an_append_races_with_two_laps_of_the_head() {
    fn go_round(log: &Log) {
        (0..2).for_each(|_| _ = append(log, 2, 2));
        log.commit(log.last()).unwrap();
        (0..2).for_each(|_| _ = append(log, 3, 2));
    }
    Race::check(2, |race| {
        let (_owner, log, tape) = open();
        (0..2).for_each(|_| _ = append(&log, 1, 2));
        log.commit(2).unwrap();
        race.run(&log, |_| {}, go_round, |log| _ = append(log, 4, 2));
        log.commit(7).unwrap();
        assert_eq!(tape.synced(), 7);
    });
}
