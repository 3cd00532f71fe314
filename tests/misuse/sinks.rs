//! Sinks that use their own log, other logs, block files, caches and pools.

use std::sync::{Arc, Barrier, mpsc};
use std::thread;
use std::time::Duration;

use granule::allocator_api2::vec::Vec as VecIn;
use granule::storage::RedoBuffer;
use granule::{Cache, Config, Error, Instance, KIB, MIB, Sorter};

use crate::common::{isolated, within};
use crate::hooks::{Hooked, Method, assert_refused, few_buffers};
use crate::{tenant, with_and_without_background};

const DEADLINE: Duration = Duration::from_secs(60);

fn open(memory: &Instance) -> (Hooked, RedoBuffer) {
    let sink = Hooked::default();
    (sink.clone(), memory.redo_buffer("log", sink).open().unwrap())
}

fn commit(redo: &RedoBuffer, byte: u8) -> Result<(), Error> {
    redo.commit(redo.append(&[byte])?)
}

#[test]
fn a_sink_that_would_wait_for_its_own_log_gets_errors_and_nothing_is_lost() {
    isolated(|| {
        for method in [Method::Write, Method::Sync, Method::Discard] {
            let (sink, redo) = open(&tenant());
            let own = redo.clone();
            sink.once(method, move || {
                assert_refused(commit(&own, 2));
                assert_refused(own.flush());
                assert_refused(own.discard(0));
                assert_refused(own.append(&vec![9; own.stats().size]));
            });
            commit(&redo, 1).and_then(|()| redo.discard(1)).and_then(|()| commit(&redo, 3)).unwrap();
            assert!(sink.is_done());
            assert_eq!(sink.kept(), [1, 2, 3]);
        }
    });
}

#[test]
fn a_sink_that_fills_its_own_ring_gets_an_error() {
    isolated(|| {
        let (sink, redo) = open(&tenant());
        let own = redo.clone();
        sink.once(Method::Sync, move || assert_refused((0..).try_for_each(|_| own.append(&[2; KIB]).map(drop))));
        commit(&redo, 1).and_then(|()| commit(&redo, 3)).unwrap();
        assert_eq!(sink.kept().len() as u64, redo.last());
    });
}

#[test]
fn a_sink_may_append_to_its_own_log_during_a_resize() {
    isolated(|| {
        let memory = tenant();
        let (sink, redo) = open(&memory);
        for megabytes in 2..10 {
            let own = redo.clone();
            sink.once(Method::Write, move || drop(own.append(&[2])));
            redo.append(&[1]).unwrap();
            memory.configure(Config::new().redo_buffer_size(megabytes * MIB)).unwrap();
            redo.flush().unwrap();
            assert_eq!(redo.stats().size, megabytes * MIB);
        }
        commit(&redo, 3).unwrap();
        assert_eq!(sink.kept().len() as u64, redo.last());
    });
}

#[test]
fn of_two_sinks_that_commit_to_each_others_logs_one_gets_an_error() {
    isolated(|| {
        let (memory, inside, (sender, outcomes)) = (tenant(), Arc::new(Barrier::new(2)), mpsc::channel());
        let logs = [open(&memory), open(&memory)];
        for (at, (sink, _)) in logs.iter().enumerate() {
            let (other, inside, sender) = (logs[1 - at].1.clone(), inside.clone(), sender.clone());
            sink.once(Method::Sync, move || {
                inside.wait();
                sender.send(commit(&other, 2).is_ok()).unwrap();
            });
        }
        thread::scope(|threads| logs.iter().for_each(|(_, redo)| _ = threads.spawn(|| commit(redo, 1).unwrap())));
        assert_ne!(outcomes.recv(), outcomes.recv());
        for (sink, redo) in &logs {
            redo.flush().unwrap();
            assert_eq!(sink.kept(), [1, 2]);
        }
    });
}

#[test]
fn a_sink_that_wants_the_block_of_a_committing_thread_gets_an_error() {
    isolated(|| {
        let memory = tenant();
        let (sink, redo) = open(&memory);
        let file = memory.buffer_cache().file("data", Hooked::default()).redo(&redo).open().unwrap();
        for writes in [false, true] {
            let guards = (writes.then(|| file.write(0).unwrap()), (!writes).then(|| file.read(0).unwrap()));
            let (same, (entered, inside)) = (file.clone(), mpsc::channel());
            sink.once(Method::Write, move || {
                entered.send(()).unwrap();
                assert_refused(same.write(0));
            });
            let sequence = redo.append(&[1]).unwrap();
            inside.recv().unwrap();
            redo.commit(sequence).unwrap();
            drop(guards);
        }
        file.checkpoint().unwrap();
    });
}

#[test]
fn a_sink_may_change_a_block_that_a_checkpoint_is_about_to_write() {
    isolated(|| {
        let (memory, store) = (tenant(), Hooked::default());
        let (sink, redo) = open(&memory);
        let file = memory.buffer_cache().file("data", store.clone()).redo(&redo).open().unwrap();
        let (same, (entered, inside)) = (file.clone(), mpsc::channel());
        sink.once(Method::Write, move || {
            entered.send(()).unwrap();
            // The checkpoint is then likely to be waiting for this turn. Either order must work.
            thread::sleep(Duration::from_millis(200));
            same.write(0).unwrap()[0] = 2;
            assert_refused(same.checkpoint());
        });
        let mut block = file.create(0).unwrap();
        block[0] = 1;
        redo.append(&[1]).unwrap();
        drop(block);
        inside.recv().unwrap();
        file.checkpoint().unwrap();
        assert_eq!(store.kept(), [2]);
    });
}

#[test]
fn a_sink_gets_a_buffer_when_all_are_dirty_and_wait_for_its_own_log() {
    with_and_without_background(|| {
        const BLOCKS: u64 = 3000;
        let (memory, store) = (few_buffers(), Hooked::default());
        let (sink, redo) = open(&memory);
        let file = memory.buffer_cache().file("data", store.clone()).redo(&redo).open().unwrap();
        let same = file.clone();
        sink.once(Method::Sync, move || (BLOCKS..2 * BLOCKS).for_each(|block| drop(same.read(block).unwrap())));
        for number in 0..BLOCKS {
            let mut block = file.create(number).unwrap();
            block[0] = 1;
            redo.append(&[1]).unwrap();
        }
        file.checkpoint().unwrap();
        assert!(sink.is_done());
        assert_eq!((store.kept(), file.stats().failed_writes), (vec![1; BLOCKS as usize], 0));
        assert!(file.stats().used <= file.stats().size, "the reserve was not given back");
    });
}

#[test]
fn a_sink_may_use_pools_caches_and_sorts_while_dirty_blocks_fill_the_target() {
    with_and_without_background(|| {
        let memory = Instance::new(Config::new().target(32 * MIB)).unwrap();
        let (sink, redo) = open(&memory);
        let file = memory.buffer_cache().file("data", Hooked::default()).redo(&redo).open().unwrap();
        for number in 0..3400 {
            let _block = file.create(number).unwrap();
            redo.append(&[1]).unwrap();
        }
        let cache: Cache<u32, Vec<u8>> = memory.cache("pages").open().unwrap();
        let (pool, area) = (memory.large_pool().clone(), memory.work_area("sort").open().unwrap());
        sink.once(Method::Sync, move || {
            drop(VecIn::<u8, _>::new_in(pool).try_reserve(4 * MIB));
            (0..100).for_each(|key| drop(cache.get_or_insert_with(&key, || vec![1; 100 * KIB])));
            let mut sorter = Sorter::new(area);
            (0..50_000u32).for_each(|number| sorter.push(&[number as u8; 100]).unwrap());
            sorter.finish().unwrap();
        });
        commit(&redo, 2).and_then(|()| file.checkpoint()).unwrap();
        assert!(sink.is_done());
    });
}

#[test]
fn a_sink_and_a_loader_that_wait_for_each_other_both_end() {
    isolated(|| {
        let (memory, (entered, inside)) = (tenant(), mpsc::channel());
        let (sink, redo) = open(&memory);
        let cache: Cache<u32, ()> = memory.cache("loads").open().unwrap();
        let same = cache.clone();
        sink.once(Method::Write, move || {
            entered.send(()).unwrap();
            drop(same.get_or_insert_with(&0, || ()));
        });
        drop(cache.get_or_load(&0, || {
            let sequence = redo.append(&[1])?;
            inside.recv().unwrap();
            redo.commit(sequence)
        }));
        commit(&redo, 2).unwrap();
        assert_eq!(sink.kept(), [1, 2]);
    });
}

#[test]
fn a_sink_may_drop_the_last_handles_of_its_own_log_and_of_a_file_that_needs_it() {
    with_and_without_background(|| {
        let (memory, store, (send, receive)) = (tenant(), Hooked::default(), mpsc::channel());
        let (sink, redo) = open(&memory);
        let file = memory.buffer_cache().file("data", store.clone()).redo(&redo).open().unwrap();
        sink.once(Method::Write, move || drop(receive.recv()));
        let mut block = file.create(0).unwrap();
        block[0] = 7;
        redo.append(&[1]).and_then(|_| redo.append(&[2])).unwrap();
        drop(block);
        send.send((file, redo)).unwrap();
        assert!(within(DEADLINE, || sink.is_closed() && store.is_closed()));
        assert_eq!((sink.kept(), store.kept()), (vec![1, 2], vec![7]));

        let ((sink, redo), (send, receive)) = (open(&memory), mpsc::channel());
        sink.once(Method::Write, move || drop(receive.recv()));
        redo.append(&[1]).unwrap();
        send.send(redo).unwrap();
        assert!(within(DEADLINE, || sink.is_closed()));
        memory.buffer_cache().checkpoint().unwrap();
    });
}
