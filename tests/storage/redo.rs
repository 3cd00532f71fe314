//! The ring: order, waiting and shared syncs.

use std::sync::mpsc;
use std::time::Duration;
use std::{io, thread};

use granule::storage::{Batch, RedoSink};
use granule::{Config, Instance, KIB, MIB};

use crate::Disk;
use crate::common::{Rng, within};

fn tenant() -> Instance {
    Instance::new(Config::new()).unwrap()
}

#[test]
fn entries_of_any_size_from_many_threads_arrive_whole_and_in_order() {
    let (memory, disk) = (Instance::new(Config::new().redo_buffer_size(4 * KIB)).unwrap(), Disk::default());
    let redo = memory.redo_buffer("redo", disk.clone()).open().unwrap();
    let append = |seed| {
        let mut rng = Rng::new(seed);
        let entry = |_| {
            let entry = vec![rng.next_u64() as u8; rng.size(1, 16 * KIB) - 1];
            (redo.append(&entry).unwrap(), entry)
        };
        (0..2000).map(entry).collect::<Vec<_>>()
    };
    let appended: Vec<_> = thread::scope(|scope| {
        let threads: Vec<_> = (0..6).map(|seed| scope.spawn(move || append(seed))).collect();
        memory.configure(Config::new().redo_buffer_size(12 * KIB)).unwrap();
        threads.into_iter().flat_map(|thread| thread.join().unwrap()).collect()
    });
    assert!(redo.stats().size == 12 * KIB && redo.stats().waits > 0 && redo.commit(12_001).is_err());
    drop(redo);
    let state = disk.state();
    assert!(
        state.log_synced == 12_000
            && appended.iter().all(|(sequence, entry)| state.log[*sequence as usize - 1] == *entry)
    );
}

#[test]
fn the_writer_drains_a_ring_that_nobody_commits_and_the_ring_counts_in_the_sga() {
    let (memory, disk) = (tenant(), Disk::default());
    let redo = memory.redo_buffer("redo", disk.clone()).open().unwrap();
    redo.append(b"alone").unwrap();
    assert!(within(Duration::from_secs(60), || disk.state().log.len() == 1) && redo.durable() == 0);
    let size = (128 * KIB * thread::available_parallelism().unwrap().get()).max(512 * KIB);
    assert!(redo.stats().size == size && (size..size + MIB).contains(&memory.used()));
}

/// Each sync waits for a word from the test.
struct Gate(mpsc::Receiver<()>);

impl RedoSink for Gate {
    fn write(&mut self, _: Batch<'_>) -> io::Result<()> {
        Ok(())
    }

    fn sync(&mut self) -> io::Result<()> {
        self.0.recv().map_err(io::Error::other)
    }
}

#[test]
fn waiting_committers_share_a_sync() {
    let (gate, sink) = mpsc::channel();
    let redo = tenant().redo_buffer("redo", Gate(sink)).open().unwrap();
    thread::scope(|scope| {
        (0..16).for_each(|_| drop(scope.spawn(|| redo.commit(redo.append(b"row").unwrap()).unwrap())));
        assert!(within(Duration::from_secs(60), || redo.last() == 16) && redo.durable() == 0);
        (0..2).for_each(|_| gate.send(()).unwrap());
        drop(gate);
    });
    assert!(redo.durable() == 16 && redo.stats().syncs <= 2);
}

#[test]
fn after_a_failed_sync_nothing_more_is_taken() {
    let disk = Disk::default();
    let redo = tenant().redo_buffer("redo", disk.clone()).open().unwrap();
    redo.commit(redo.append(b"safe").unwrap()).unwrap();
    disk.state().failing = 3..4;
    let sequence = redo.append(b"in doubt").unwrap();
    assert!(redo.commit(sequence).is_err() && redo.commit(sequence).is_err() && redo.append(b"late").is_err());
    assert!(redo.commit(1).is_ok() && redo.durable() == 1);
}

#[test]
fn the_counters_serialize() {
    let redo = tenant().redo_buffer("redo", Disk::default()).size(4 * KIB).open().unwrap();
    redo.commit(redo.append(b"pear").unwrap()).unwrap();
    let expected = serde_json::json!({ "size": 4096, "entries": 1, "bytes": 16, "commits": 1, "syncs": 1, "waits": 0 });
    assert_eq!(serde_json::to_value(redo.stats()).unwrap(), expected);
}
