//! Keys, values, weighers and wakers that panic or call back.

use std::cell::RefCell;
use std::hash::{Hash, Hasher};
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::SeqCst;
use std::sync::{Arc, OnceLock};
use std::task::{Context, Wake, Waker};
use std::{future, mem, thread};

use granule::{Cache, CacheEntry, Config, Error, ErrorKind, Instance, KIB, MIB, Pinned};

use crate::hooks::OnDrop;
use crate::{tenant, without_hanging};

#[test]
fn a_drop_may_ask_for_the_key_whose_miss_evicts_it() {
    without_hanging(|| {
        // The miss evicts before its loader runs only if the two keys fall into different shards.
        for _ in 0..40 {
            let cache: Cache<u32, Option<OnDrop>> = tenant().cache("values").max_size(4 * MIB).open().unwrap();
            let same = cache.clone();
            let value = OnDrop::new(move || drop(same.get_or_insert_with(&1, || None)));
            cache.insert_entry(0, CacheEntry::new(Some(value)).weight(MIB)).unwrap();
            let pin = cache.get(&0);
            cache.set_max_size(MIB / 2);
            drop(pin);
            cache.get_or_insert_with(&1, || None).unwrap();
        }
    });
}

#[test]
fn a_weigher_that_would_wait_for_its_own_load_gets_an_error() {
    static CACHE: OnceLock<Cache<u32, u32>> = OnceLock::new();
    without_hanging(|| {
        let weigh = |key: &u32, _: &u32| {
            let refusal = CACHE.get().unwrap().get_or_insert_with(key, || 0).unwrap_err();
            assert_eq!(refusal.kind(), ErrorKind::InvalidState);
            0
        };
        let cache = CACHE.get_or_init(|| tenant().cache("numbers").weigher(weigh).open().unwrap());
        assert_eq!(*cache.get_or_insert_with(&1, || 7).unwrap(), 7);
    });
}

#[test]
fn a_refused_insertion_removes_its_own_key_and_not_one_with_the_same_hash() {
    #[derive(PartialEq, Eq)]
    struct Colliding(u8);
    impl Hash for Colliding {
        fn hash<H: Hasher>(&self, _: &mut H) {}
    }

    let memory = tenant();
    let cache: Cache<Colliding, [u8; 32 * KIB]> = memory.cache("pages").open().unwrap();
    for key in [0, 1] {
        cache.insert(Colliding(key), [1; _]).unwrap();
        assert!(cache.keep(&Colliding(key)));
    }
    memory.set_limit(1).unwrap();
    assert!(cache.insert(Colliding(1), [2; _]).is_err());
    assert_eq!([0, 1].map(|key| cache.contains_key(&Colliding(key))), [true, false]);
}

#[test]
fn a_drop_that_panics_while_an_object_is_invalidated_leaks_nothing_of_another_cache() {
    let (memory, dropped) = (tenant(), Arc::new(AtomicUsize::new(0)));
    let caches = ["one", "other"].map(|name| memory.cache::<u32, OnDrop>(name).open().unwrap());
    for cache in &caches {
        let dropped = dropped.clone();
        let value = OnDrop::new(move || assert_ne!(dropped.fetch_add(1, SeqCst), 0, "the first drop panics"));
        cache.insert_entry(0, CacheEntry::new(value).weight(MIB).depends_on("orders")).unwrap();
    }
    assert!(catch_unwind(AssertUnwindSafe(|| memory.invalidate("orders"))).is_err());
    drop(caches);
    assert_eq!(dropped.load(SeqCst), 2);
}

#[test]
fn a_waker_that_panics_does_not_leave_the_other_waiters_asleep() {
    struct Bell(AtomicUsize);
    impl Wake for Bell {
        fn wake(self: Arc<Self>) {
            assert_ne!(self.0.fetch_add(1, SeqCst), 0, "the first wake panics");
        }
    }

    let cache: Cache<u32, u32> = tenant().cache("numbers").open().unwrap();
    let bell = Arc::new(Bell(AtomicUsize::new(0)));
    let waker = Waker::from(bell.clone());
    let [loader, _waiters @ ..] = [(); 3].map(|()| {
        let mut task = Box::pin(cache.get_or_load_async(&1, future::pending::<Result<_, Error>>()));
        assert!(task.as_mut().poll(&mut Context::from_waker(&waker)).is_pending());
        task
    });
    drop(catch_unwind(AssertUnwindSafe(|| drop(loader))));
    assert_eq!(bell.0.load(SeqCst), 2);
}

#[test]
fn absurd_weights_are_errors() {
    let memory = Instance::new(Config::new().target(64 * MIB)).unwrap();
    let cache: Cache<usize, u8> = memory.cache("bytes").open().unwrap();
    for key in 0..3000 {
        let entry = || CacheEntry::new(0).weight(usize::MAX >> (key % 3)).depends_on("orders");
        assert!(cache.get_or_load_entry(&(key % 500), || Ok::<_, Error>(entry())).is_err());
        assert!(cache.insert_entry(key, entry()).is_err());
    }
    cache.insert(0, 0).unwrap();
    assert!(cache.set_weight(&0, usize::MAX).is_err() && cache.is_empty());
    drop(memory.report().to_string());
}

#[test]
fn a_thread_local_may_use_a_cache_and_drop_its_pins_while_the_thread_exits() {
    thread_local!(static LAST_WORDS: RefCell<Option<OnDrop>> = const { RefCell::new(None) });
    let cache: Cache<u32, String> = tenant().cache("names").open().unwrap();
    let same = cache.clone();
    let exiting = thread::spawn(move || {
        // Its destructor is registered first, and so runs after those of the cache's thread-locals.
        LAST_WORDS.set(None);
        let early = same.get_or_insert_with(&0, || "zero".into()).unwrap().into_owned();
        LAST_WORDS.set(Some(OnDrop::new(move || {
            let load = |key: u32| same.get_or_insert_with(&key, || key.to_string()).unwrap();
            let pins: Vec<Pinned<'_, String>> = (1..20).map(load).collect();
            same.flush();
            assert!(*early == "zero" && pins.iter().zip(1..).all(|(pin, key)| **pin == key.to_string()));
        })));
    });
    exiting.join().unwrap();
    assert!(cache.is_empty() && cache.used() < 4 * KIB);
}

#[test]
fn a_forgotten_load_does_not_keep_its_cache_from_closing() {
    let (memory, witness) = (tenant(), Arc::new(()));
    let cache: Cache<u32, Arc<()>> = memory.cache("values").open().unwrap();
    cache.get_or_insert_with(&0, || witness.clone()).unwrap();
    let mut task = Box::pin(cache.get_or_load_async(&1, future::pending::<Result<_, Error>>()));
    assert!(task.as_mut().poll(&mut Context::from_waker(Waker::noop())).is_pending());
    mem::forget(task);
    cache.insert_entry(1, CacheEntry::new(witness.clone()).weight(0)).unwrap();
    assert!(cache.get_or_insert_with(&1, || unreachable!()).is_ok());
    drop((cache, memory));
    assert_eq!(Arc::strong_count(&witness), 1);
}

#[test]
fn keys_whose_hash_and_equality_lie_are_each_dropped_once() {
    static CALLS: AtomicUsize = AtomicUsize::new(0);
    #[derive(Clone)]
    struct Fickle(Arc<()>);
    impl Hash for Fickle {
        fn hash<H: Hasher>(&self, hasher: &mut H) {
            hasher.write_usize(CALLS.fetch_add(1, SeqCst) % 5);
        }
    }
    impl PartialEq for Fickle {
        fn eq(&self, _: &Self) -> bool {
            CALLS.fetch_add(1, SeqCst).is_multiple_of(97)
        }
    }
    impl Eq for Fickle {}

    let key = Fickle(Arc::new(()));
    let cache: Cache<Fickle, u8> = tenant().cache("bytes").max_size(16 * KIB).weigher(|_, _| 0).open().unwrap();
    for _ in 0..2000 {
        assert_eq!(*cache.get_or_insert_with(&key, || 7).unwrap(), 7);
        cache.insert(key.clone(), 7).unwrap();
        cache.invalidate(&key);
    }
    drop(cache);
    assert_eq!(Arc::strong_count(&key.0), 1);
}
