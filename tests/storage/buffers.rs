//! Guards, write-back and eviction.

use std::panic::catch_unwind;
use std::thread;
use std::time::Duration;

use granule::{ErrorKind, MIB};

use crate::common::{Rng, within};
use crate::{BLOCK, misses, open, with_buffers};

#[test]
fn threads_see_whole_blocks_and_lose_no_change_while_the_pool_is_resized() {
    const BLOCKS: usize = 1500;
    let memory = with_buffers(4 * MIB);
    let (disk, file) = open(&memory);
    let work = |seed| {
        let (mut rng, mut changes) = (Rng::new(seed), 0);
        for _ in 0..10_000 {
            let among = [4, BLOCKS][rng.below(2)];
            let number = rng.below(among) as u64;
            if rng.below(3) == 0 {
                let mut block = file.write(number).unwrap();
                let count = u32::from_le_bytes(*block.last_chunk().unwrap()) + 1;
                *block.first_chunk_mut().unwrap() = count.to_le_bytes();
                *block.last_chunk_mut().unwrap() = count.to_le_bytes();
                changes += 1;
            } else {
                let block = file.read(number).unwrap();
                assert_eq!(block[..4], block[BLOCK - 4..]);
            }
        }
        changes
    };
    let changes: u32 = thread::scope(|scope| {
        let workers: Vec<_> = (0..4).map(|seed| scope.spawn(move || work(seed))).collect();
        for size in [8, 4].into_iter().cycle().take_while(|_| !workers.iter().all(|one| one.is_finished())) {
            memory.configure(granule::Config::new().buffer_cache_size(size * MIB)).unwrap();
            file.checkpoint().unwrap();
            thread::sleep(Duration::from_millis(5));
        }
        workers.into_iter().map(|worker| worker.join().unwrap()).sum()
    });
    drop(file);
    let stored =
        disk.state().synced.values().map(|block| u32::from_le_bytes(*block.last_chunk().unwrap())).sum::<u32>();
    assert_eq!((stored, memory.buffer_cache().used()), (changes, 0));
}

#[test]
fn dirty_blocks_are_written_with_their_neighbours_before_any_checkpoint() {
    let (disk, file) = open(&with_buffers(4 * MIB));
    (0..2000).for_each(|number| file.create(number).unwrap().fill(1));
    assert!(within(Duration::from_secs(60), || disk.state().unsynced.len() >= 1488) && disk.state().synced.is_empty());
    file.checkpoint().unwrap();
    let stats = file.stats();
    assert_eq!((disk.state().synced.len(), stats.dirty, stats.blocks_written), (2000, 0, 2000));
    assert!(stats.writes < 200 && disk.state().longest_write == 64, "{stats:?}");
}

#[test]
fn a_scan_leaves_the_hot_blocks_alone_unless_it_asks_to_be_cached() {
    let (_, file) = open(&with_buffers(4 * MIB));
    misses(&file, 0..400);
    (1000..6000).for_each(|number| drop(file.scan(number).unwrap()));
    assert_eq!(misses(&file, 0..400), 0);
    assert_eq!((misses(&file, 1000..1050), misses(&file, 1000..1050)), (50, 0));
}

#[test]
fn with_every_buffer_pinned_a_request_fails_at_once() {
    let (_, file) = open(&with_buffers(4 * MIB));
    let mut pins: Vec<_> = (0..1000).map_while(|number| file.read(number).ok()).collect();
    let error = file.write(1000).unwrap_err();
    assert!(error.kind() == ErrorKind::LimitExceeded && error.to_string().contains("are pinned"), "{error}");
    assert!((480..512).contains(&pins.len()));
    pins.pop();
    assert!(file.write(1000).is_ok());
}

#[test]
fn a_thread_that_would_wait_for_itself_gets_an_error() {
    let (_, file) = open(&with_buffers(4 * MIB));
    let (_read, _written) = (file.read(0).unwrap(), file.write(1).unwrap());
    for error in [file.write(0).err(), file.read(1).err(), file.create(1).err(), file.checkpoint().err()] {
        assert!(error.is_some_and(|error| error.to_string().contains("would wait for itself")));
    }
    assert_eq!(file.read(u64::MAX).unwrap_err().kind(), ErrorKind::InvalidInput);
}

#[test]
fn a_block_that_a_panic_interrupted_is_never_written() {
    let (disk, file) = open(&with_buffers(4 * MIB));
    let half_change = || {
        let mut block = file.write(3).unwrap();
        block[0] = 1;
        std::panic::resume_unwind(Box::new(()));
    };
    assert!(catch_unwind(half_change).is_err() && file.read(3).is_err() && file.checkpoint().is_err());
    assert!(disk.state().synced.is_empty());
    file.create(3).unwrap()[1] = 2;
    file.checkpoint().unwrap();
    assert_eq!(disk.state().synced[&3][..2], [0, 2]);
}

#[test]
fn forgotten_guards_do_not_keep_a_file_from_closing() {
    let memory = with_buffers(4 * MIB);
    let ((disk, file), (_, other)) = (open(&memory), open(&memory));
    let mut block = file.write(1).unwrap();
    block[9] = 9;
    std::mem::forget((block, file.read(2).unwrap()));
    drop(file);
    assert_eq!((disk.state().synced[&1][9], misses(&other, 0..2000)), (9, 2000));
}
