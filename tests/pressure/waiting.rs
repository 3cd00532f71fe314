//! Who waits while a cache gives way. Values whose `Drop` stops at a gate hold the background thread in one place, so
//! that no outcome here depends on speed.

use std::hint::black_box;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicBool, AtomicUsize};
use std::sync::{Barrier, Mutex};
use std::thread;
use std::time::Duration;

use granule::{Cache, KIB, MIB, instance};

use crate::PATIENCE;
use crate::common::kernel::Baseline;
use crate::common::{assert_at_most, isolated, within};
use crate::{full_cache, vectors};

const TARGET: usize = 128 * MIB;
const VALUE: usize = 20 * KIB;

struct Value(#[expect(dead_code, reason = "it is only weight")] Vec<u8>, fn());

impl Drop for Value {
    fn drop(&mut self) {
        self.1();
    }
}

/// A full cache whose values call `on_drop`.
fn cache_of(on_drop: fn()) -> Cache<usize, Value> {
    instance().set_target(TARGET).unwrap();
    let cache = instance().cache("values").open().unwrap();
    (0..TARGET / VALUE).for_each(|key| drop(cache.get_or_insert_with(&key, || Value(vec![1; VALUE], on_drop))));
    cache
}

/// How often this thread has gone to sleep.
fn sleeps() -> libc::c_long {
    // SAFETY: the structure is plain integers, and the call fills it.
    unsafe {
        let mut usage: libc::rusage = std::mem::zeroed();
        libc::getrusage(libc::RUSAGE_THREAD, &mut usage);
        usage.ru_nvcsw
    }
}

static SLOW: AtomicBool = AtomicBool::new(false);
static DROPPED: AtomicUsize = AtomicUsize::new(0);

/// While [`SLOW`] is set, 96 MiB of these values take some minutes to drop, with steady progress.
fn drop_slowly() {
    if SLOW.load(Relaxed) {
        DROPPED.fetch_add(1, Relaxed);
        thread::sleep(Duration::from_millis(30));
    }
}

#[test]
fn a_bystander_never_waits_and_a_small_need_does_not_wait_behind_a_large_one() {
    isolated(|| {
        let (_cache, large_is_done) = (cache_of(drop_slowly), AtomicBool::new(false));
        let request = || drop(black_box(vec![1u8; 100 * KIB]));
        request();
        SLOW.store(true, Relaxed);
        thread::scope(|scope| {
            scope.spawn(|| (black_box(vec![1u8; 96 * MIB]), large_is_done.store(true, Relaxed)));
            assert!(within(PATIENCE, || DROPPED.load(Relaxed) > 0));

            let before = sleeps();
            (0..1000).for_each(|_| request());
            // It may meet the background thread at a lock now and then.
            assert!(sleeps() - before < 20, "the bystander slept {} times", sleeps() - before);

            let _kept = vectors(12 * MIB);
            assert!(!large_is_done.load(Relaxed) && DROPPED.load(Relaxed) < 48 * MIB / VALUE);
            SLOW.store(false, Relaxed);
        });
    });
}

#[test]
fn a_reclaimer_that_gets_no_core_is_waited_for() {
    static STARVED: AtomicBool = AtomicBool::new(false);
    static RIVALS: AtomicUsize = AtomicUsize::new(0);
    /// Moves the calling thread to the first core that the process may use.
    fn crowd() {
        // SAFETY: the set is plain bits, and the kernel is told its size.
        unsafe {
            let mut set: libc::cpu_set_t = std::mem::zeroed();
            libc::sched_getaffinity(0, size_of_val(&set), &mut set);
            let first = (0..).find(|&core| libc::CPU_ISSET(core, &set)).unwrap();
            libc::CPU_ZERO(&mut set);
            libc::CPU_SET(first, &mut set);
            assert_eq!(libc::sched_setaffinity(0, size_of_val(&set), &set), 0);
        }
    }
    /// The first drop stays runnable for a second, and hands its core to the rivals each time that it gets it.
    fn starve() {
        if STARVED.swap(false, Relaxed) {
            crowd();
            let start = std::time::Instant::now();
            while start.elapsed() < Duration::from_secs(1) {
                thread::yield_now();
            }
            RIVALS.store(0, Relaxed);
        }
    }
    isolated(|| {
        let (baseline, _cache) = (Baseline::now(), cache_of(starve));
        RIVALS.store(8, Relaxed);
        for _ in 0..RIVALS.load(Relaxed) {
            thread::spawn(|| {
                crowd();
                while RIVALS.load(Relaxed) != 0 {}
            });
        }
        STARVED.store(true, Relaxed);
        let _held = vectors(96 * MIB);
        assert!(!STARVED.load(Relaxed));
        assert_at_most(baseline.peak(), TARGET / 10 * 11, "beside a starved reclaimer");
    });
}

#[test]
fn a_thread_that_holds_what_a_drop_sleeps_on_or_spins_on_goes_on() {
    static LOCK: Mutex<()> = Mutex::new(());
    let sleep: fn() = || drop(LOCK.lock());
    let spin: fn() = || while LOCK.try_lock().is_err() {};
    for on_drop in [sleep, spin] {
        isolated(|| {
            let cache = cache_of(on_drop);
            let held = (LOCK.lock(), vectors(64 * MIB)).1;
            assert!(within(PATIENCE, || instance().used() <= TARGET), "{cache:?}");
            drop(held);
        });
    }
}

#[test]
fn a_crowd_of_growing_threads_stays_near_the_target() {
    for threads in [16, 300] {
        isolated(|| {
            let (baseline, _cache, barrier) = (Baseline::now(), full_cache(256 * MIB, 2000), Barrier::new(threads));
            let grow = || {
                barrier.wait();
                let held = black_box((0..180 * MIB / threads / 3000).map(|_| vec![1u8; 3000]).collect::<Vec<_>>());
                barrier.wait();
                drop(held);
            };
            thread::scope(|scope| (0..threads).for_each(|_| drop(scope.spawn(grow))));
            assert_at_most(baseline.peak(), 256 * MIB / 10 * 11, format_args!("{threads} growing threads"));
        });
    }
}

#[test]
fn a_session_past_its_limit_and_the_target_seldom_sleeps() {
    isolated(|| {
        instance().set_target(16 * MIB).unwrap();
        let cache: Cache<u32, u32> = instance().cache("rows").open().unwrap();
        cache.insert(1, 1).unwrap();
        let (session, before) = (instance().session("parse").limit(4 * MIB).open().unwrap(), sleeps());
        let _blocks: Vec<_> = session.enter(|| (0..1_000_000).map(|_| black_box(vec![1u8; 56])).collect());
        assert!(sleeps() - before < 200, "it slept {} times", sleeps() - before);
    });
}

fn reserve(bytes: usize) -> Option<Vec<u8>> {
    let mut block = Vec::new();
    block.try_reserve_exact(bytes).ok().map(|()| black_box(block))
}

#[test]
fn a_values_drop_gets_room_at_the_limit_from_a_cache() {
    static GRANTED: AtomicBool = AtomicBool::new(false);
    isolated(|| {
        let values = instance().cache("values").open().unwrap();
        let _rows = full_cache(TARGET, 2000);
        instance().set_limit(TARGET).unwrap();
        let on_drop = || GRANTED.store(reserve(16 * MIB).is_some(), Relaxed);
        drop(values.get_or_insert_with(&1, || Value(Vec::new(), on_drop)).unwrap());
        drop(values);
        assert!(GRANTED.load(Relaxed));
    });
}

#[test]
fn requests_that_race_for_room_at_the_limit_all_get_it_beside_a_hopeless_one() {
    isolated(|| {
        let (cache, _held, done) = (full_cache(TARGET, 2000), vectors(40 * MIB), AtomicUsize::new(0));
        instance().set_limit(TARGET).unwrap();
        let (refused, until_done) = (AtomicUsize::new(0), || (1..).take_while(|_| done.load(Relaxed) < 4));
        thread::scope(|scope| {
            scope.spawn(|| until_done().for_each(|lap| crate::request(&cache, lap * MIB..lap * MIB + 500, 2000)));
            scope.spawn(|| until_done().for_each(|_| assert!(reserve(100 * MIB).is_none())));
            for _ in 0..4 {
                scope.spawn(|| {
                    for _ in 0..100 {
                        let block = reserve(6 * MIB);
                        refused.fetch_add(block.is_none().into(), Relaxed);
                        thread::sleep(Duration::from_millis(1));
                        drop(block);
                        thread::sleep(Duration::from_millis(2));
                    }
                    done.fetch_add(1, Relaxed);
                });
            }
        });
        assert_eq!(refused.into_inner(), 0);
    });
}
