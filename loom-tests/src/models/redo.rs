//! Appending against draining, wrap-around, commits and resizing.

use std::io;
use std::sync::{Arc, Mutex};

use super::{check, spawn};
use crate::budget::{Account, Kind, NO_LIMIT};
use crate::heap::Owner;
use crate::sga::redo::Log;
use crate::sga::storage::{Batch, RedoSink};

/// An entry of two bytes takes 14, so the third starts a new lap and leaves a gap.
const CAPACITY: usize = 32;

/// The entries that were written, and how many of them were synced. loom does not see this lock, so
/// it adds no ordering.
#[derive(Clone, Default)]
pub(super) struct Tape(Arc<Mutex<(Vec<Vec<u8>>, u64)>>);

impl Tape {
    pub(super) fn synced(&self) -> u64 {
        self.0.lock().unwrap().1
    }

    fn assert_holds(&self, entries: &[(u64, Vec<u8>)]) {
        let written = &self.0.lock().unwrap().0;
        assert_eq!(written.len(), entries.len());
        entries.iter().for_each(|(sequence, bytes)| assert_eq!(&written[*sequence as usize - 1], bytes));
    }
}

impl RedoSink for Tape {
    fn write(&mut self, batch: Batch<'_>) -> io::Result<()> {
        let written = &mut self.0.lock().unwrap().0;
        for entry in batch {
            written.push(entry.bytes.to_vec());
            assert_eq!(entry.sequence, written.len() as u64);
        }
        Ok(())
    }

    fn sync(&mut self) -> io::Result<()> {
        let mut tape = self.0.lock().unwrap();
        tape.1 = tape.0.len() as u64;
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
