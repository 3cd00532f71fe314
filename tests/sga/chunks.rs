//! The shared pool's three kinds of chunk, its reserve, and what it says when it is exhausted.

use granule::allocator_api2::vec::Vec as VecIn;
use granule::{Chunk, ErrorKind, KIB, MIB, SharedPool};

use crate::{Blobs, request, with_shared_pool};

fn chunks(pool: &SharedPool, count: usize, len: usize) -> Vec<Chunk> {
    (0..count).map(|number| pool.recreatable(len, |bytes| bytes.fill(number as u8)).unwrap()).collect()
}

fn present(chunks: &[Chunk]) -> usize {
    chunks.iter().filter(|chunk| chunk.pin().is_some()).count()
}

#[test]
fn a_flush_evicts_only_recreatable_chunks_that_are_neither_pinned_nor_kept() {
    let memory = with_shared_pool(8 * MIB);
    let pool = memory.shared_pool();
    let (permanent, mut freeable) = (pool.permanent(100).unwrap(), VecIn::new_in(pool.clone()));
    permanent.fill(1);
    freeable.resize(100, 2u8);
    let all = chunks(pool, 3, 100);
    let pinned = all[1].pin().unwrap();
    assert!(all[2].keep());
    pool.flush();
    assert!(all[0].pin().is_none() && !all[0].keep() && *pinned == [1; 100] && *all[2].pin().unwrap() == [2; 100]);
    assert!(*permanent == [1; 100] && *freeable == [2; 100]);

    drop(pinned);
    all[2].release();
    pool.flush();
    assert_eq!(present(&all), 0);
    assert_eq!(*all[0].pin_or_recreate(|bytes| bytes[0] = 9).unwrap().first_chunk().unwrap(), [9, 0]);
    assert_eq!(all[0].pin_or_recreate(|_| unreachable!()).unwrap()[0], 9);
    assert!(pool.recreatable(0, |_| {}).unwrap().pin().unwrap().is_empty());
}

#[test]
fn a_dropped_chunk_frees_its_bytes() {
    let memory = with_shared_pool(8 * MIB);
    drop(chunks(memory.shared_pool(), 4, MIB));
    assert!(memory.shared_pool().used() < 4 * KIB);
}

#[test]
fn a_pool_full_of_small_chunks_finds_four_mib() {
    let memory = with_shared_pool(64 * MIB);
    let pool = memory.shared_pool();
    let small = chunks(pool, 80_000, 1000);
    let before = present(&small);
    assert!(pool.used() > 64 * MIB / 10 * 9 && pool.used() <= 64 * MIB, "one thread fills the pool: {pool:?}");

    let mut freeable = VecIn::<u8, _>::new_in(pool.clone());
    freeable.try_reserve_exact(4 * MIB).unwrap();
    assert!((before - present(&small)) * 1000 <= 16 * MIB);
    let before = present(&small);
    let _recreatable = chunks(pool, 1, 4 * MIB);
    assert!((before - present(&small)) * 1000 <= 16 * MIB && pool.used() <= 64 * MIB);
}

#[test]
fn an_exhausted_pool_says_what_is_pinned_and_free_and_keeps_a_reserve_for_large_requests() {
    let memory = with_shared_pool(8 * MIB);
    let pool = memory.shared_pool();
    let (mut all, mut pins) = (Vec::new(), Vec::new());
    let error = loop {
        match pool.recreatable(2000, |_| {}) {
            Ok(chunk) => {
                pins.push(chunk.pin().unwrap().into_owned());
                all.push(chunk);
            }
            Err(error) => break error,
        }
    };
    let (stats, text) = (pool.stats(), error.to_string());
    assert!(stats.pinned > 8 * MIB / 10 * 9 && stats.reserve == 8 * MIB / 20, "{stats:?}");
    // The advice's sample counts in the pool too.
    assert!((stats.reserve - 128 * KIB..stats.reserve + 32 * KIB).contains(&stats.free), "{stats:?}");
    assert!(["MiB pinned", "KiB free", "KiB in the largest piece"].iter().all(|part| text.contains(part)), "{text}");
    assert_eq!((error.kind(), error.shortage().unwrap().limit), (ErrorKind::LimitExceeded, 8 * MIB));

    let _from_the_reserve = pool.recreatable(200 * KIB, |_| {}).unwrap();
    assert!(VecIn::<u8, _>::new_in(pool.clone()).try_reserve(MIB).is_err());
    assert!(pool.last_refusal().unwrap().to_string().contains("pinned"));
    drop(pins);
    assert!(pool.recreatable(4 * MIB, |_| {}).is_ok());
}

#[test]
fn a_request_that_cannot_fit_evicts_nothing() {
    let memory = with_shared_pool(8 * MIB);
    let pool = memory.shared_pool();
    let (_fixed, all) = (pool.permanent(4 * MIB).unwrap(), chunks(pool, 100, 10_000));
    for len in [5 * MIB, 9 * MIB, isize::MAX as usize - 64, usize::MAX] {
        assert!(pool.recreatable(len, |_| {}).is_err() && pool.permanent(len).is_err());
        assert_eq!(present(&all), 100, "after a request for {len}");
    }
}

#[test]
fn chunks_and_caches_evict_each_other_from_many_threads() {
    let memory = with_shared_pool(8 * MIB);
    let (pool, cache): (_, Blobs) = (memory.shared_pool(), memory.cache("rival").open().unwrap());
    std::thread::scope(|scope| {
        scope.spawn(|| request(&cache, 0..20_000, 3000));
        for _ in 0..3 {
            scope.spawn(|| {
                for (number, chunk) in chunks(pool, 3000, 3000).iter().enumerate() {
                    assert_eq!(chunk.pin_or_recreate(|bytes| bytes.fill(number as u8)).unwrap()[2999], number as u8);
                }
            });
        }
    });
    assert!(cache.used() <= 8 * MIB && pool.peak() <= 10 * MIB, "{} at the peak", pool.peak());
}
