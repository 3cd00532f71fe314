//! Stores and sinks that fail, and power that does.

use granule::storage::{BlockFile, RedoBuffer};
use granule::{Config, Error, ErrorKind, Instance, KIB, MIB};

use crate::common::Rng;
use crate::{Disk, misses, open, with_buffers};

#[test]
fn a_failed_write_leaves_the_block_dirty_and_reaches_the_next_checkpoint() {
    let (disk, file) = open(&with_buffers(4 * MIB));
    file.create(0).unwrap().fill(7);
    disk.fail(1);
    // These read nothing, so the failure falls on the write-back.
    (2..2000).step_by(2).for_each(|number| drop(file.create(number).unwrap()));
    assert!(file.checkpoint().unwrap_err().to_string().contains("stays dirty"));
    file.checkpoint().unwrap();
    assert_eq!((disk.state().synced[&0][0], file.stats().failed_writes), (7, 1));
}

#[test]
fn a_store_that_takes_no_writes_gives_an_error_and_no_hang() {
    let (disk, file) = open(&with_buffers(4 * MIB));
    disk.fail(usize::MAX);
    let (made, error) = (0..1000).find_map(|number| Some((number, file.create(number).err()?))).unwrap();
    assert!(error.to_string().contains("the disk broke"), "{error}");
    disk.fail(0);
    assert!(file.checkpoint().is_err() && file.checkpoint().is_ok());
    assert_eq!(disk.state().synced.len() as u64, made);
}

#[test]
fn a_failed_sync_never_becomes_a_success() {
    let memory = with_buffers(4 * MIB);
    let (disk, file) = open(&memory);
    file.create(0).unwrap().fill(7);
    disk.state().failing = 1..2;
    assert!((0..3).all(|_| file.checkpoint().unwrap_err().to_string().contains("may have lost writes")));
    assert!(file.write(0).is_err() && file.read(1).is_err());
    drop(file);
    assert!(memory.buffer_cache().checkpoint().is_err(), "closing the file did not hide it");
}

#[test]
fn a_short_or_failed_read_is_an_error_and_is_not_cached() {
    let (disk, file) = open(&with_buffers(4 * MIB));
    disk.state().synced.insert(5, vec![1; 100]);
    let error = file.read(5).unwrap_err();
    assert!(error.kind() == ErrorKind::Io && error.to_string().contains("100 of its 8192"), "{error}");
    disk.fail(1);
    assert!(file.read(6).is_err() && misses(&file, [6, 6]) == 1);
}

const BLOCKS: usize = 100;
const SECTORS: usize = 4;

/// Each change stamps a whole block with its sequence number, and logs the block's number.
struct Engine {
    file: BlockFile,
    redo: RedoBuffer,
}

fn stamp(block: &mut [u8], sequence: u64) {
    block.chunks_mut(512).for_each(|sector| sector[..8].copy_from_slice(&sequence.to_le_bytes()));
}

impl Engine {
    /// Its pool has one slab, of 64 buffers, so that blocks are written back all the time.
    fn recover(disk: &Disk) -> Result<Self, Error> {
        let memory = Instance::new(Config::new().target(200 * KIB).block_size(512 * SECTORS))?;
        let redo = memory.redo_buffer("redo", disk.clone()).size(4 * KIB).open()?;
        let file = memory.buffer_cache().file("file", disk.clone()).redo(&redo).open()?;
        let log = disk.state().log.clone();
        let discarded = disk.state().discarded;
        for (sequence, entry) in (1..).zip(log).skip(discarded) {
            stamp(&mut file.write(entry[0].into())?, sequence);
        }
        Ok(Self { file, redo })
    }

    fn run(&self, committed: &mut u64) -> Result<(), Error> {
        for step in 1..=150 {
            let number = step * 37 % BLOCKS;
            let mut block = self.file.write(number as u64)?;
            let sequence = self.redo.append(&[number as u8; 100])?;
            stamp(&mut block, sequence);
            drop(block);
            if step % 90 == 0 || step % 90 > 80 && step % 3 == 0 {
                self.redo.commit(sequence)?;
                *committed = sequence;
            }
            if step == 100 {
                self.file.checkpoint()?;
                self.redo.discard(sequence)?;
                *committed = sequence;
            }
        }
        Ok(())
    }
}

#[test]
fn no_failure_at_any_operation_and_no_power_loss_loses_a_commit() {
    let mut rng = Rng::new(1);
    for lasting in [1, usize::MAX / 2] {
        for first in 0.. {
            let (disk, mut committed) = (Disk::default(), 0);
            disk.state().failing = first..first + lasting;
            let engine = Engine::recover(&disk).unwrap();
            let outcome = engine.run(&mut committed);
            let (left, reached) = (disk.after_power_loss(&mut rng), disk.state().operations > first);
            assert!(outcome.is_ok() || reached, "{outcome:?}");
            assert_eq!(disk.state().early_writes, 0, "a block was written before its redo");

            let (recovered, log) = (Engine::recover(&left).unwrap(), left.state().log.clone());
            assert!(log.len() as u64 >= committed);
            for number in 0..BLOCKS {
                let mut expected = [0; 512 * SECTORS];
                stamp(
                    &mut expected,
                    log.iter().rposition(|entry| entry[0] as usize == number).map_or(0, |at| at as u64 + 1),
                );
                assert!(*recovered.file.read(number as u64).unwrap() == expected, "block {number}, failure {first}");
            }
            if !reached {
                assert!(first > 100 && engine.file.stats().evictions > 50, "{first}, {:?}", engine.file.stats());
                break;
            }
        }
    }
}
