//! Pins against changes, write-back and eviction. A pool here has two buffers of 16 bytes.

use std::io;
use std::sync::{Arc, Mutex};

use super::{Fixture, check, spawn};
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

fn with_file(body: impl FnOnce(&BlockFile, &Blocks)) {
    let (fixture, blocks) = (Fixture::new(), Blocks(Arc::new(Mutex::new([0, 1, 2]))));
    let (sga, plan) =
        (&fixture.areas.sga, Plan { manual: true, sizes: vec![(Role::BufferCache, GRANULE)], ..Plan::default() });
    fixture.sizes.replan(plan, &|| Ok(())).unwrap()();
    body(
        &BufferCache::new(&sga.account, &fixture.sizes, &sga.storage).file("", blocks.clone()).open().unwrap(),
        &blocks,
    );
}

#[test]
fn a_pin_races_with_the_reuse_of_its_buffer() {
    check(2, || {
        with_file(|file, _| {
            let (_, shared) = (file.read(0).map(drop), file.clone());
            let reader = spawn(move || assert_eq!(shared.read(0).unwrap()[0], 0));
            assert_eq!([1, 2].map(|number| file.read(number).unwrap()[0]), [1, 2]);
            reader.join().unwrap();
        });
    });
}

#[test]
fn a_reader_and_a_writer_exclude_each_other() {
    check(3, || {
        with_file(|file, _| {
            let (_, shared) = (file.read(0).map(drop), file.clone());
            let reader = spawn(move || assert!([0, 9].contains(&shared.read(0).unwrap()[0])));
            file.write(0).unwrap().fill(9);
            reader.join().unwrap();
        });
    });
}

#[test]
fn a_change_that_races_with_write_back_and_eviction_is_not_lost() {
    check(2, || {
        with_file(|file, blocks| {
            file.write(0).unwrap().fill(8);
            let shared = file.clone();
            let writer = spawn(move || shared.write(0).unwrap()[0] += 1);
            file.flush().unwrap();
            assert!(blocks.0.lock().unwrap()[0] >= 8);
            writer.join().unwrap();
            file.checkpoint().unwrap();
            assert_eq!(blocks.0.lock().unwrap()[0], 9);
        });
    });
}
