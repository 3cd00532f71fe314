//! Pins against changes, write-back and eviction. A slab here has two buffers of 16 bytes.

use std::io;
use std::sync::{Arc, Mutex};

use super::{Fixture, Race, check, spawn};
use crate::sga::storage::{BlockFile, BlockStore, BufferCache};
use crate::sizing::{Plan, Role};
use crate::units::GRANULE;

/// loom does not see this lock, so it adds no ordering. Block `n` starts as all `n`.
#[derive(Clone)]
struct Blocks(Arc<Mutex<[u8; 3]>>);

impl BlockStore for Blocks {
    fn read(&self, block: u64, into: &mut [u8]) -> io::Result<usize> {
        into.fill(self.0.lock().unwrap()[block as usize]);
        Ok(into.len())
    }

    fn write(&self, first: u64, blocks: &[&[u8]]) -> io::Result<()> {
        (first as usize..).zip(blocks).for_each(|(number, block)| self.0.lock().unwrap()[number] = block[0]);
        Ok(())
    }

    fn sync(&self) -> io::Result<()> {
        Ok(())
    }
}

struct Subject {
    file: BlockFile,
    blocks: Blocks,
    fixture: Fixture,
}

impl Subject {
    /// A pool of this many slabs, which has loaded `resident`.
    fn new(slabs: usize, resident: &[u64]) -> Arc<Self> {
        let (fixture, blocks) = (Fixture::new(), Blocks(Arc::new(Mutex::new([0, 1, 2]))));
        resize(&fixture, slabs);
        let sga = &fixture.areas.sga;
        let file =
            BufferCache::new(&sga.account, &fixture.sizes, &sga.storage).file("", blocks.clone()).open().unwrap();
        resident.iter().for_each(|&number| drop(file.read(number).unwrap()));
        Arc::new(Self { file, blocks, fixture })
    }

    fn read(&self, number: u64) -> u8 {
        self.file.read(number).unwrap()[0]
    }

    /// Gives this thread a listed record, so that its next lookups run no more fences than they must.
    fn enrol(&self) {
        self.read(0);
    }
}

fn resize(fixture: &Fixture, slabs: usize) {
    let plan = Plan { manual: true, sizes: vec![(Role::BufferCache, slabs * GRANULE)], ..Plan::default() };
    fixture.sizes.replan(plan, &|| Ok(())).unwrap()();
}

#[test]
fn a_pin_races_with_the_reuse_of_its_buffer() {
    Race::check(2, |race| {
        let evict = |subject: &Subject| assert_eq!([1, 2].map(|number| subject.read(number)), [1, 2]);
        race.run(&Subject::new(1, &[0]), Subject::enrol, |subject| assert_eq!(subject.read(0), 0), evict);
    });
}

#[test]
fn a_reader_and_a_writer_exclude_each_other() {
    Race::check(3, |race| {
        let read = |subject: &Subject| assert!([0, 9].contains(&subject.read(0)));
        race.run(&Subject::new(1, &[0]), Subject::enrol, read, |subject| subject.file.write(0).unwrap().fill(9));
    });
}

#[test]
fn two_writers_exclude_each_other() {
    check(2, || {
        let (subject, add_one) = (Subject::new(1, &[0]), |subject: &Subject| subject.file.write(0).unwrap()[0] += 1);
        Race::SYMMETRIC.run(&subject, Subject::enrol, add_one, add_one);
        assert_eq!(subject.read(0), 2);
    });
}

#[test]
fn a_lookup_races_with_the_freeing_of_its_slab() {
    Race::check(1, |race| {
        let subject = Subject::new(2, &[0, 1, 2]);
        let read = |subject: &Subject| assert_eq!(subject.read(2), 2);
        race.run(&subject, Subject::enrol, read, |subject| resize(&subject.fixture, 1));
    });
}

#[test]
fn a_change_that_races_with_write_back_and_eviction_is_not_lost() {
    check(2, || {
        let subject = Subject::new(1, &[]);
        let (file, blocks, shared) = (&subject.file, &subject.blocks, subject.file.clone());
        file.write(0).unwrap().fill(8);
        let writer = spawn(move || shared.write(0).unwrap()[0] += 1);
        file.flush().unwrap();
        assert!(blocks.0.lock().unwrap()[0] >= 8);
        writer.join().unwrap();
        file.checkpoint().unwrap();
        assert_eq!(blocks.0.lock().unwrap()[0], 9);
    });
}

/// Block 1 is written as the neighbour of block 0. Its flags are the same before and after the change, so its write can
/// start from a look that was taken before.
#[test]
fn a_write_back_races_with_a_whole_change_of_a_dirty_block() {
    Race::check(1, |race| {
        let subject = Subject::new(1, &[]);
        (0..2).for_each(|number| subject.file.write(number).unwrap().fill(8));
        let change = |subject: &Subject| subject.file.write(1).unwrap().fill(9);
        race.run(&subject, Subject::enrol, |subject| subject.file.checkpoint().unwrap(), change);
    });
}

/// A thread has one slot here, so its second pin is counted. If the writer is not woken, loom reports a deadlock.
#[test]
fn a_counted_pin_that_goes_wakes_a_writer() {
    Race::check(2, |race| {
        let read = |subject: &Subject| {
            let _first = subject.file.read(1).unwrap();
            assert!([0, 9].contains(&subject.read(0)));
        };
        race.run(&Subject::new(1, &[0, 1]), Subject::enrol, read, |subject| subject.file.write(0).unwrap().fill(9));
    });
}
