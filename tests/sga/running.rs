//! Loads that run at the same time, and loads that never end.

use std::future::pending;
use std::sync::Barrier;
use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::SeqCst;
use std::task::{Context, Waker};
use std::thread;
use std::time::Duration;

use granule::{Error, KIB, MIB};

use crate::common::Process;
use crate::{Blobs, PATIENCE, blobs, request, tenant};

const VALUE: usize = 120 * KIB;

/// It is full, and has room for seven values.
fn full_cache() -> Blobs {
    let cache = blobs(&tenant(), MIB);
    request(&cache, 1000..1020, VALUE);
    cache
}

fn forget_a_load(cache: &Blobs, key: usize) {
    let mut load = Box::pin(cache.get_or_load_async(&key, pending::<Result<_, Error>>()));
    assert!(load.as_mut().poll(&mut Context::from_waker(Waker::noop())).is_pending());
    std::mem::forget(load);
}

#[test]
fn a_dead_load_does_not_block_its_key_once_that_is_invalidated() {
    let removals: [fn(&Blobs); 3] = [|cache| _ = cache.invalidate(&1), Blobs::flush, |cache| cache.retain(|_, _| true)];
    let scenario = || {
        thread::scope(|scope| {
            for (removal, waits_first) in removals.into_iter().flat_map(|removal| [(removal, false), (removal, true)]) {
                scope.spawn(move || {
                    let cache = blobs(&tenant(), MIB);
                    forget_a_load(&cache, 1);
                    let early = cache.clone();
                    let early = waits_first.then(|| thread::spawn(move || request(&early, [1], 10)));
                    thread::sleep(Duration::from_millis(20));
                    removal(&cache);
                    assert_eq!(request(&cache, [1], 10) + early.map_or(0, |early| early.join().unwrap()), 1);
                });
            }
        });
    };
    Process::new().run(scenario);
    Process::new().env("GRANULE_BACKGROUND", "off").run(scenario);
}

/// Counts the loaders that run.
#[derive(Default)]
struct Crowd {
    now: AtomicUsize,
    most: AtomicUsize,
}

impl Crowd {
    fn enter(&self) {
        self.most.fetch_max(self.now.fetch_add(1, SeqCst) + 1, SeqCst);
    }

    fn leave(&self) -> Vec<u8> {
        self.now.fetch_sub(1, SeqCst);
        vec![1; VALUE]
    }
}

#[test]
fn only_as_many_loads_run_as_the_cache_has_room_for() {
    let (cache, crowd) = (full_cache(), Crowd::default());
    let slowly = || {
        crowd.enter();
        thread::sleep(Duration::from_millis(20));
        assert!(cache.used() + (crowd.now.load(SeqCst) - 1) * VALUE <= 2 * MIB);
        crowd.leave()
    };
    thread::scope(|scope| {
        for key in 0..40 {
            let cache = &cache;
            scope.spawn(move || drop(cache.get_or_insert_with(&key, slowly).unwrap()));
        }
    });
    // Twice as many may run if this process was stopped for so long that the first were taken for dead.
    assert!((2..=12).contains(&crowd.most.load(SeqCst)) && cache.len() >= 2, "{:?} {cache:?}", crowd.most);
    request(&cache, 100..120, VALUE);
    assert_eq!(cache.len(), 7);
}

#[tokio::test]
async fn tasks_wait_for_room_too_and_may_give_up() {
    let (cache, crowd) = (full_cache(), std::sync::Arc::new(Crowd::default()));
    let load = |key: usize| {
        let (cache, crowd) = (cache.clone(), crowd.clone());
        tokio::spawn(async move {
            let slowly = async {
                crowd.enter();
                tokio::time::sleep(Duration::from_millis(10)).await;
                Ok::<_, Error>(crowd.leave())
            };
            cache.get_or_load_async(&key, slowly).await.is_ok()
        })
    };
    let mut tasks: Vec<_> = (0..80).map(load).collect();
    tokio::task::yield_now().await;
    tasks.drain(20..60).for_each(|task| task.abort());
    for task in tasks {
        assert!(tokio::time::timeout(PATIENCE, task).await.unwrap().unwrap());
    }
    assert!((2..=12).contains(&crowd.most.load(SeqCst)), "{:?}", crowd.most);
}

#[test]
fn loads_that_wait_for_each_other_all_come_to_run() {
    let (cache, all) = (full_cache(), Barrier::new(10));
    thread::scope(|scope| {
        for key in 0..10 {
            let (cache, all) = (&cache, &all);
            scope.spawn(move || drop(cache.get_or_insert_with(&key, || (all.wait(), vec![1; VALUE]).1).unwrap()));
        }
    });
    assert_eq!(cache.stats().loads, 30);
}

#[test]
fn a_nested_load_never_waits_and_dead_loads_stop_counting() {
    let (cache, outer) = (full_cache(), blobs(&tenant(), MIB));
    (0..6).for_each(|key| forget_a_load(&cache, key));
    let starts_at_once = |key| {
        let load = std::pin::pin!(cache.get_or_load_async(&key, async { Ok::<_, Error>(vec![1; VALUE]) }));
        load.poll(&mut Context::from_waker(Waker::noop())).is_ready()
    };
    assert!(!starts_at_once(10));
    outer
        .get_or_insert_with(&0, || vec![u8::from(starts_at_once(11))])
        .inspect(|ready| assert_eq!(ready[0], 1))
        .unwrap();
    request(&cache, 20..40, VALUE);
    assert!(starts_at_once(12) && cache.len() == 7, "{cache:?}");
}

#[test]
fn a_load_that_waits_for_room_starts_when_a_loader_waits_for_it() {
    let (cache, outer) = (full_cache(), blobs(&tenant(), MIB));
    (0..6).for_each(|key| forget_a_load(&cache, key));
    let value = || async { Ok::<_, Error>(vec![1; VALUE]) };
    let (context, mut queued) =
        (&mut Context::from_waker(Waker::noop()), Box::pin(cache.get_or_load_async(&10, value())));
    let mut nested =
        Box::pin(outer.get_or_load_async(&0, async { cache.get_or_load_async(&10, value()).await.map(|_| vec![1]) }));
    assert!(queued.as_mut().poll(context).is_pending() && nested.as_mut().poll(context).is_pending());
    assert!(queued.as_mut().poll(context).is_ready() && nested.as_mut().poll(context).is_ready());
}

#[test]
fn a_listener_on_the_background_thread_does_not_wait_for_a_dead_load_for_good() {
    Process::new().run(|| {
        let (cache, (sender, loaded)) = (blobs(&tenant(), MIB), std::sync::mpsc::channel());
        forget_a_load(&cache, 1);
        cache.invalidate(&1);
        let listener = move |_: &u8, _: &u8, _| _ = sender.send(request(&cache, [1], 10));
        let timed = tenant().cache("").time_to_live(Duration::from_millis(50)).on_removal(listener).open().unwrap();
        timed.insert(0, 0).unwrap();
        assert_eq!(loaded.recv_timeout(PATIENCE), Ok(1));
    });
}

#[test]
fn loads_that_fail_leave_nothing_behind() {
    let (memory, tail) = (tenant(), "k".repeat(KIB));
    let (texts, numbers) = (memory.cache("").max_size(16 * MIB).open().unwrap(), memory.cache("").open().unwrap());
    (0..12_000).for_each(|key| texts.insert(key.to_string(), tail.clone()).unwrap());
    let before = memory.used();
    for key in 0..100_000 {
        assert!(texts.get_or_load(&format!("{key}{tail}"), || Err(())).is_err());
        assert!(numbers.get_or_load(&key, || Err::<u64, _>(())).is_err());
    }
    // Each of up to 32 shards may have a batch of keys that wait to be dropped.
    assert!(memory.used() < before + 24 * MIB);
}

#[test]
fn a_load_that_is_too_large_takes_no_room_from_what_is_stored_meanwhile() {
    let cache = blobs(&tenant(), MIB);
    request(&cache, 0..100, KIB);
    thread::scope(|scope| {
        let huge = || Ok::<_, ()>(granule::CacheEntry::new(vec![1]).weight(2 * MIB));
        let cache = &cache;
        let loader =
            scope.spawn(move || (0..20_000).for_each(|_| assert!(cache.get_or_load_entry(&100, huge).is_err())));
        while !loader.is_finished() {
            cache.insert(200, vec![1; 50 * KIB]).unwrap();
            cache.invalidate(&200);
        }
    });
    assert_eq!(cache.len(), 100);
}
