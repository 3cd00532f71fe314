//! Stores that use their own file, and other files of the same pool.

use std::sync::{Arc, Barrier, Mutex, mpsc};
use std::time::Duration;
use std::{io, thread};

use granule::Instance;
use granule::storage::{BlockFile, BlockStore};

use crate::common::{Rng, isolated, within};
use crate::hooks::{Hooked, Method, assert_refused, few_buffers};
use crate::{tenant, with_and_without_background};

fn open(memory: &Instance) -> (Hooked, BlockFile) {
    let store = Hooked::default();
    (store.clone(), memory.buffer_cache().file("data", store).open().unwrap())
}

#[test]
fn a_store_that_uses_its_own_file_gets_errors_and_nothing_is_lost() {
    isolated(|| {
        for method in [Method::Read, Method::Write, Method::Sync] {
            let memory = Arc::new(tenant());
            let (store, file) = open(&memory);
            let (own, same) = (file.clone(), memory.clone());
            store.once(method, move || {
                assert_refused(own.read(5));
                assert_refused(own.create(6));
                assert_refused(own.checkpoint());
                assert_refused(own.flush());
                assert_refused(same.buffer_cache().checkpoint());
                if method != Method::Sync {
                    assert_refused(own.write(0));
                }
            });
            file.write(0).unwrap()[0] = 7;
            file.flush().unwrap();
            assert!(store.is_done());
            assert_eq!((file.read(0).unwrap()[0], store.kept()), (7, vec![7]));
        }
    });
}

#[test]
fn of_two_stores_that_wait_for_each_other_one_gets_an_error() {
    isolated(|| {
        for method in [Method::Read, Method::Write, Method::Sync] {
            let (memory, inside, (sender, outcomes)) = (tenant(), Arc::new(Barrier::new(2)), mpsc::channel());
            let work = |file: &BlockFile| file.write(0).map(drop).and_then(|()| file.checkpoint());
            let files = [open(&memory), open(&memory)];
            for (at, (store, _)) in files.iter().enumerate() {
                let (other, inside, sender) = (files[1 - at].1.clone(), inside.clone(), sender.clone());
                store.once(method, move || {
                    inside.wait();
                    sender.send(work(&other).is_ok()).unwrap();
                });
            }
            thread::scope(|threads| files.iter().for_each(|(_, file)| _ = threads.spawn(|| work(file).unwrap())));
            assert_ne!(outcomes.recv(), outcomes.recv());
            memory.buffer_cache().checkpoint().unwrap();
        }
    });
}

#[test]
fn a_store_may_drop_the_last_handle_of_its_own_file() {
    with_and_without_background(|| {
        for method in [Method::Write, Method::Sync] {
            let memory = tenant();
            let (store, file) = open(&memory);
            [0, 9].into_iter().for_each(|block| file.create(block).unwrap()[0] = 7);
            store.once(method, move || drop(file));
            memory.buffer_cache().checkpoint().unwrap();
            assert!(within(Duration::from_secs(60), || store.is_closed()));
            assert_eq!(store.kept(), [7, 7]);
            memory.buffer_cache().checkpoint().unwrap();
        }
    });
}

#[test]
fn a_store_that_drops_another_file_has_closed_it_when_the_drop_returns() {
    isolated(|| {
        let memory = tenant();
        let [(store, file), (other_store, other)] = [open(&memory), open(&memory)];
        other.create(0).unwrap()[0] = 7;
        store.once(Method::Sync, move || {
            drop(other);
            assert!(other_store.is_closed() && other_store.kept() == [7]);
        });
        file.checkpoint().unwrap();
    });
}

/// Keeps its blocks in another file, under a lock of its own.
struct Stacked(Mutex<BlockFile>);

impl BlockStore for Stacked {
    fn read(&self, block: u64, into: &mut [u8]) -> io::Result<usize> {
        into.copy_from_slice(&self.0.lock().unwrap().read(block)?);
        Ok(into.len())
    }

    fn write(&self, first: u64, blocks: &[&[u8]]) -> io::Result<()> {
        let below = self.0.lock().unwrap();
        (first..)
            .zip(blocks)
            .try_for_each(|(number, block)| Ok(below.create(number).map(|mut copy| copy.copy_from_slice(block))?))
    }

    fn sync(&self) -> io::Result<()> {
        Ok(self.0.lock().unwrap().checkpoint()?)
    }
}

#[test]
fn stores_may_keep_their_blocks_in_other_files_of_a_pool_that_is_all_dirty() {
    with_and_without_background(|| {
        const BLOCKS: usize = 1500;
        let memory = few_buffers();
        let stack = |below| memory.buffer_cache().file("stacked", Stacked(Mutex::new(below))).open().unwrap();
        let work = |seed| {
            let (store, bottom) = open(&memory);
            let (top, mut counts, mut rng) = (stack(stack(bottom)), [1u8; BLOCKS], Rng::new(seed));
            (0..BLOCKS as u64).for_each(|block| top.create(block).unwrap()[0] = 1);
            for block in (0..2 * BLOCKS).map(|_| rng.below(BLOCKS)) {
                top.write(block as u64).unwrap()[0] += 1;
                counts[block] += 1;
            }
            top.checkpoint().unwrap();
            assert_eq!(store.kept(), counts);
        };
        thread::scope(|threads| (0..3).for_each(|seed| _ = threads.spawn(move || work(seed))));
    });
}

#[test]
fn threads_that_take_blocks_in_one_order_are_never_refused() {
    isolated(|| {
        const BLOCKS: u64 = 3;
        let (_, file) = open(&tenant());
        let work = |seed| {
            let mut rng = Rng::new(seed);
            for _ in 0..500 {
                let take = |block| match rng.below(3) {
                    0 => (Some(file.read(block).unwrap()), None),
                    1 => (None, Some(file.write(block).unwrap())),
                    _ => (None, None),
                };
                let _guards: Vec<_> = (0..BLOCKS).map(take).collect();
                thread::yield_now();
            }
        };
        thread::scope(|threads| (0..4).for_each(|seed| _ = threads.spawn(move || work(seed))));
    });
}
