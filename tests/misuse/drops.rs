//! Where cached values are dropped, and what their `Drop` may do.

use std::cell::Cell;
use std::hash::{Hash, Hasher};
use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::SeqCst;
use std::sync::{Mutex, OnceLock};
use std::thread;

use granule::allocator_api2::vec::Vec as VecIn;
use granule::{Cache, CacheEntry, Config, Instance, KIB, MIB, Pinned, Sorter};

use crate::hooks::{Hooked, OnDrop};
use crate::{tenant, with_and_without_background};

const TARGET: usize = 32 * MIB;
const VALUE: usize = 100 * KIB;

/// Runs `work` beside a full cache, under a lock that each value's `Drop` takes. None may be dropped on this thread.
fn drops_no_cached_value(work: impl Fn(&Instance)) {
    static REGISTRY: Mutex<()> = Mutex::new(());
    thread_local!(static WORKING: Cell<bool> = const { Cell::new(false) });
    with_and_without_background(|| {
        let memory = Instance::new(Config::new().target(TARGET)).unwrap();
        let cache: Cache<usize, (Vec<u8>, OnDrop)> = memory.cache("plans").open().unwrap();
        let close = || {
            if WORKING.get() {
                eprintln!("a cached value was dropped on the working thread");
                std::process::exit(1);
            }
            drop(REGISTRY.lock());
        };
        for key in 0..2 * TARGET / VALUE {
            cache.get_or_insert_with(&key, || (vec![1; VALUE], OnDrop::new(close))).unwrap();
        }
        let _registry = REGISTRY.lock();
        WORKING.set(true);
        work(&memory);
        WORKING.set(false);
    });
}

#[test]
fn no_cached_value_is_dropped_inside_a_push() {
    drops_no_cached_value(|memory| {
        let mut sorter = Sorter::new(memory.work_area("order by").open().unwrap());
        (0..200_000).for_each(|number| sorter.push(&[number as u8; 100]).unwrap());
    });
}

#[test]
fn no_cached_value_is_dropped_inside_the_growth_of_an_arena() {
    drops_no_cached_value(|memory| {
        let arena = memory.work_area("rows").unspillable().open().unwrap().arena();
        let filled = |byte| {
            let mut bytes = VecIn::new_in(&arena);
            bytes.resize(20 * KIB, byte);
            bytes
        };
        let mut first = filled(1u8);
        drop(first.try_reserve(TARGET / 3));
        let _second = filled(2);
        assert!(first.iter().all(|&byte| byte == 1));
    });
}

#[test]
fn no_cached_value_is_dropped_inside_the_miss_of_a_block() {
    drops_no_cached_value(|memory| {
        let file = memory.buffer_cache().file("data", Hooked::default()).open().unwrap();
        let _guards: Vec<_> = (0..1000).map(|block| file.read(block).unwrap()).collect();
    });
}

#[test]
fn values_that_move_to_a_second_cache_are_not_dropped_inside_each_other() {
    thread_local!(static INSIDE: Cell<bool> = const { Cell::new(false) });
    static NESTED: AtomicUsize = AtomicUsize::new(0);
    const PAGE: usize = 10 * KIB;
    with_and_without_background(|| {
        let memory = Instance::new(Config::new().target(TARGET)).unwrap();
        let first: Cache<usize, (Vec<u8>, OnDrop)> = memory.cache("first").open().unwrap();
        let second: Cache<usize, Vec<u8>> = memory.cache("second").open().unwrap();
        for key in 0..2 * TARGET / PAGE {
            let second = second.clone();
            let demote = move || {
                NESTED.fetch_add(INSIDE.replace(true).into(), SeqCst);
                drop(second.get_or_insert_with(&key, || vec![1; PAGE]));
                INSIDE.set(false);
            };
            drop(first.get_or_insert_with(&key, || (vec![1; PAGE], OnDrop::new(demote))));
        }
        assert!(!second.is_empty());
        assert_eq!(NESTED.load(SeqCst), 0);
    });
}

#[test]
fn a_long_chain_of_pins_and_last_handles_is_dropped_on_a_small_stack() {
    #[allow(dead_code, reason = "it is only dropped")]
    struct Chained(Option<Pinned<'static, Chained>>, OnDrop);
    static DROPPED: AtomicUsize = AtomicUsize::new(0);
    const LINKS: usize = 20_000;
    const CACHES: usize = 500;
    let count = || OnDrop::new(|| _ = DROPPED.fetch_add(1, SeqCst));
    with_and_without_background(|| {
        let memory = tenant();
        let (cache, mut last) = (memory.cache::<usize, Chained>("chain").open().unwrap(), None);
        for key in 0..LINKS {
            last = Some(cache.get_or_insert_with(&key, || Chained(last.take(), count())).unwrap().into_owned());
        }
        drop(cache);
        let mut outermost = OnDrop::new(|| ());
        for _ in 0..CACHES {
            let cache = memory.cache("link").open().unwrap();
            cache.insert_entry(0, CacheEntry::new(Chained(None, outermost)).weight(0)).unwrap();
            let counted = count();
            outermost = OnDrop::new(move || _ = (&cache, &counted));
        }
        thread::Builder::new().stack_size(128 * KIB).spawn(|| drop((last, outermost))).unwrap().join().unwrap();
        assert_eq!(DROPPED.load(SeqCst), LINKS + CACHES);
    });
}

#[test]
fn an_eq_may_change_its_own_cache() {
    static CACHE: OnceLock<Cache<Meddler, u8>> = OnceLock::new();
    thread_local!(static INSIDE: Cell<bool> = const { Cell::new(false) });
    /// All keys have one hash, and the first comparison of each call changes another key.
    #[derive(Clone)]
    struct Meddler(u8);
    impl Hash for Meddler {
        fn hash<H: Hasher>(&self, _: &mut H) {}
    }
    impl PartialEq for Meddler {
        fn eq(&self, other: &Self) -> bool {
            if !INSIDE.replace(true) {
                let cache = CACHE.get().unwrap();
                cache.invalidate(&Self(self.0));
                cache.insert(Self(other.0), other.0).unwrap();
            }
            self.0 == other.0
        }
    }
    impl Eq for Meddler {}

    const KEYS: u8 = 5;
    with_and_without_background(|| {
        let cache = CACHE.get_or_init(|| tenant().cache("meddlers").open().unwrap());
        let work = || {
            for (step, key) in (0..KEYS).cycle().enumerate().take(3000) {
                INSIDE.set(false);
                match step % 3 {
                    0 => assert_eq!(*cache.get_or_insert_with(&Meddler(key), || key).unwrap(), key),
                    1 => cache.insert(Meddler(key), key).unwrap(),
                    _ => _ = cache.invalidate(&Meddler(key)),
                }
            }
        };
        thread::scope(|threads| (0..3).for_each(|_| _ = threads.spawn(work)));
        assert!(cache.len() <= KEYS.into());
    });
}
