//! One load for a key at a time, on threads and in tasks.

use std::future::pending;
use std::panic::catch_unwind;
use std::pin::pin;
use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::SeqCst;
use std::sync::{Arc, Barrier};
use std::task::{Context, Poll, Waker};
use std::thread;
use std::time::Duration;

use granule::{Cache, CacheEntry, Error, ErrorKind, Instance, KIB, LoadError};

use crate::common::within;
use crate::{Blobs, blobs, tenant};

const PATIENCE: Duration = Duration::from_secs(100);

fn numbers(memory: &Instance) -> Cache<u32, u32> {
    memory.cache("numbers").open().unwrap()
}

fn poll<F: Future>(future: std::pin::Pin<&mut F>) -> Poll<F::Output> {
    future.poll(&mut Context::from_waker(Waker::noop()))
}

#[test]
fn a_value_that_is_invalidated_while_it_loads_is_returned_but_not_cached() {
    type Spoil = fn(&Instance, &Cache<u32, u32>);
    let spoilers: [Spoil; 3] =
        [|_, cache| _ = cache.invalidate(&1), |_, cache| cache.flush(), |memory, _| _ = memory.invalidate("table")];
    for spoil in spoilers {
        let memory = tenant();
        let cache = numbers(&memory);
        let load = || {
            thread::scope(|scope| drop(scope.spawn(|| spoil(&memory, &cache))));
            Ok::<_, Error>(CacheEntry::new(10).depends_on("table"))
        };
        let old = cache.get_or_load_entry(&1, load).unwrap();
        assert!(*old == 10 && cache.get(&1).is_none());
        assert_eq!(*cache.get_or_insert_with(&1, || 20).unwrap(), 20);
    }
}

#[test]
fn a_reader_that_comes_after_an_invalidation_does_not_get_the_load_from_before() {
    let cache = numbers(&tenant());
    thread::scope(|scope| {
        let mut late = None;
        let load = || {
            cache.invalidate(&1);
            late = Some(scope.spawn(|| *cache.get_or_insert_with(&1, || 20).unwrap()));
            assert!(within(PATIENCE, || cache.stats().misses == 2));
            10
        };
        assert_eq!(*cache.get_or_insert_with(&1, load).unwrap(), 10);
        assert_eq!(late.unwrap().join().unwrap(), 20);
    });
}

#[test]
fn an_insertion_wins_over_a_load_under_way() {
    let cache = numbers(&tenant());
    let loaded = cache.get_or_insert_with(&1, || cache.insert(1, 20).map(|()| 10).unwrap()).unwrap();
    assert_eq!((*loaded, *cache.get(&1).unwrap(), cache.len()), (10, 20, 1));
}

/// `first` begins a load of key 1, calls the function that gathers 63 waiters, and gives up. Exactly
/// one of those must take over.
fn waiters_take_over(first: impl FnOnce(&Blobs, &dyn Fn())) {
    let memory = tenant();
    let (cache, loads, start) = (blobs(&memory, 1024 * KIB), AtomicUsize::new(0), Barrier::new(64));
    thread::scope(|scope| {
        for _ in 0..63 {
            scope.spawn(|| {
                start.wait();
                let load = || vec![loads.fetch_add(1, SeqCst) as u8; 100];
                assert_eq!(cache.get_or_insert_with(&1, load).unwrap()[0], 0);
            });
        }
        first(&cache, &|| {
            start.wait();
            assert!(within(PATIENCE, || cache.stats().misses == 64) && loads.load(SeqCst) == 0);
        });
    });
    assert_eq!((loads.into_inner(), cache.stats().loads, cache.len()), (1, 2, 1));
    drop(cache);
    assert_eq!(memory.used(), 0);
}

#[test]
fn a_waiter_takes_over_from_a_loader_that_fails() {
    waiters_take_over(|cache, gather| {
        let fail = || {
            gather();
            Err("down")
        };
        assert!(matches!(cache.get_or_load(&1, fail), Err(LoadError::Loader("down"))));
    });
}

#[test]
fn a_waiter_takes_over_from_a_loader_that_panics() {
    waiters_take_over(|cache, gather| {
        let panic = || {
            gather();
            std::panic::resume_unwind(Box::new(()))
        };
        assert!(catch_unwind(std::panic::AssertUnwindSafe(|| drop(cache.get_or_insert_with(&1, panic)))).is_err());
    });
}

#[test]
fn a_waiter_takes_over_from_a_loader_that_is_cancelled() {
    waiters_take_over(|cache, gather| {
        let mut load = pin!(cache.get_or_load_async(&1, pending::<Result<_, Error>>()));
        assert!(poll(load.as_mut()).is_pending());
        gather();
    });
}

#[test]
fn a_loader_may_use_its_cache_but_not_wait_for_itself() {
    fn fibonacci(cache: &Cache<u32, u32>, n: u32) -> u32 {
        let load = || if n < 2 { n } else { fibonacci(cache, n - 1) + fibonacci(cache, n - 2) };
        *cache.get_or_insert_with(&n, load).unwrap()
    }
    let cache = numbers(&tenant());
    assert_eq!((fibonacci(&cache, 40), cache.stats().loads), (102_334_155, 41));

    let own_key = || cache.get_or_insert_with(&99, || 1).map(|value| *value);
    assert_eq!(Error::from(cache.get_or_load(&99, own_key).unwrap_err()).kind(), ErrorKind::InvalidState);
    let own_key = async { cache.get_or_load_async(&99, async { Ok::<_, Error>(1) }).await.map(|value| *value) };
    let outcome = poll(pin!(cache.get_or_load_async(&99, own_key)));
    assert!(matches!(outcome, Poll::Ready(Err(LoadError::Loader(LoadError::Cache(_))))));
}

#[test]
fn two_loaders_that_want_each_others_keys_do_not_hang() {
    let (cache, both) = (numbers(&tenant()), Barrier::new(2));
    let cross = |mine: u32| {
        let load = || {
            both.wait();
            cache.get_or_insert_with(&(1 - mine), || 7).map(|value| *value)
        };
        cache.get_or_load(&mine, load).is_ok()
    };
    thread::scope(|scope| {
        let other = scope.spawn(|| cross(0));
        assert_ne!(cross(1), other.join().unwrap());
    });
}

#[test]
fn a_drop_may_use_the_cache_that_evicts_it() {
    struct Nosy(usize);
    static CACHE: std::sync::LazyLock<Cache<usize, Nosy>> =
        std::sync::LazyLock::new(|| tenant().cache("nosy").max_size(64 * KIB).weigher(|_, _| 1000).open().unwrap());
    static DROPS: AtomicUsize = AtomicUsize::new(0);
    impl Drop for Nosy {
        fn drop(&mut self) {
            DROPS.fetch_add(1, SeqCst);
            drop(CACHE.get(&(self.0 + 1)));
            CACHE.invalidate(&(self.0 + 2));
            if self.0 < 1000 {
                CACHE.get_or_insert_with(&(self.0 + 5000), || Nosy(self.0 + 5000)).unwrap();
            }
        }
    }
    (0..1000).for_each(|key| CACHE.insert(key, Nosy(key)).unwrap());
    (0..2).for_each(|_| CACHE.flush());
    assert_eq!((DROPS.load(SeqCst), CACHE.len()), (2000, 0));
}

#[test]
fn a_chain_of_drops_that_each_invalidate_the_next_entry_ends() {
    struct Chained(usize, Arc<std::sync::OnceLock<Cache<usize, Chained>>>);
    impl Drop for Chained {
        fn drop(&mut self) {
            self.1.get().unwrap().invalidate(&(self.0 + 1));
        }
    }
    let cell = Arc::new(std::sync::OnceLock::new());
    let cache = cell.get_or_init(|| tenant().cache("chain").weigher(|_, _| 0).open().unwrap());
    (0..100).for_each(|key| cache.insert(key, Chained(key, cell.clone())).unwrap());
    assert!(cache.invalidate(&0) && cache.is_empty());
}

#[test]
fn tasks_share_one_load_which_is_weighed_across_its_awaits() {
    let runtime = tokio::runtime::Builder::new_multi_thread().worker_threads(3).build().unwrap();
    let cache: Cache<u32, Vec<Vec<u8>>> = tenant().cache("pages").open().unwrap();
    let fetch = async || {
        let mut pages = Vec::new();
        for _ in 0..100 {
            pages.push(vec![0; 1000]);
            tokio::task::yield_now().await;
        }
        Ok::<_, Error>(pages)
    };
    let start = |cache: Cache<_, _>| {
        runtime.spawn(async move {
            let pages = cache.get_or_load_async(&1, fetch()).await.unwrap();
            tokio::task::yield_now().await;
            pages.into_owned()
        })
    };
    let tasks: Vec<_> = (0..64).map(|_| start(cache.clone())).collect();
    assert!(tasks.into_iter().all(|task| runtime.block_on(task).unwrap().len() == 100));
    assert!(cache.stats().loads == 1 && (102_400..112_000).contains(&cache.used()), "{cache:?}");
}

#[test]
fn a_waiting_task_can_be_dropped_or_forgotten() {
    let cache = numbers(&tenant());
    let load = || {
        let waiter = || Box::pin(cache.get_or_load_async(&1, async { Ok::<_, Error>(2) }));
        let wait = || {
            let [mut dropped, mut forgotten] = [waiter(), waiter()];
            assert!(poll(dropped.as_mut()).is_pending() && poll(forgotten.as_mut()).is_pending());
            std::mem::forget(forgotten);
        };
        thread::scope(|scope| drop(scope.spawn(wait)));
        1
    };
    assert_eq!(*cache.get_or_insert_with(&1, load).unwrap(), 1);
}

#[test]
fn the_source_of_a_load_error_is_the_caches_own_error() {
    use std::error::Error as _;

    let cache: Cache<u32, Vec<u8>> = granule::instance().cache("small").max_size(64 * KIB).open().unwrap();
    // The loader's error is borrowed, and is not a `std::error::Error`.
    let reason = String::from("no such row");
    let load = |value: Option<Vec<u8>>| cache.get_or_load(&1, || value.map(|value| value.repeat(KIB)).ok_or(&*reason));
    assert!(load(None).unwrap_err().source().is_none());

    let too_large = load(Some(vec![0; KIB])).unwrap_err();
    let source = too_large.source().and_then(|source| source.downcast_ref::<Error>());
    assert_eq!(source.map(Error::kind), Some(ErrorKind::LimitExceeded));
}
