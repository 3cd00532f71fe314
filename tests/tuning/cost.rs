//! The estimate of a configuration's cost, against the kernel's figures.

use std::ffi::c_void;
use std::hint::black_box;
use std::sync::atomic::{AtomicUsize, Ordering::SeqCst};

use granule::storage::FileStore;
use granule::{Cache, Config, Instance, KIB, MIB, instance};

use crate::Folder;
use crate::common::isolated;
use crate::common::kernel::resident;

/// The resident bytes that `work` adds, and what it returns, which is still alive then.
fn growth<T>(work: impl FnOnce() -> T) -> (usize, T) {
    instance().trim();
    let (before, made) = (resident(), work());
    instance().trim();
    (resident() - before, made)
}

#[track_caller]
fn assert_within_a_tenth(estimate: usize, measured: usize, what: &str) {
    assert!(estimate.abs_diff(measured) <= measured / 10, "{what}: estimated {estimate}, measured {measured}");
    println!("\nmeasured {what}: {measured} B, estimated {estimate} B");
}

/// Makes `count` things and keeps them, after a few to bring the code in. Returns the bytes for each.
fn each_of<T>(count: usize, make: impl Fn(usize) -> T) -> usize {
    let mut kept: Vec<_> = (0..count).map(|at| (at < 8).then(|| make(at))).collect();
    growth(|| kept.iter_mut().enumerate().skip(8).for_each(|(at, slot)| *slot = Some(make(at)))).0 / (count - 8)
}

#[test]
fn an_instance_and_a_session() {
    let cost = Config::new().shared_pool_size(10 * MIB).keep_cache_size(8 * MIB).cost().unwrap();
    assert!(cost.set_aside == 20 * MIB && Config::new().target(MIB).limit(KIB).cost().is_err());
    isolated(|| {
        assert_within_a_tenth(cost.fixed, each_of(2000, |_| Instance::new(Config::new()).unwrap()), "an instance")
    });
    isolated(|| {
        let open = |user| instance().session(&format!("user {user}")).open().unwrap();
        assert_within_a_tenth(cost.session, each_of(100_000, open), "a session");
    });
}

#[test]
fn a_thread() {
    static READY: AtomicUsize = AtomicUsize::new(0);
    extern "C" fn body(allocates: *mut c_void) -> *mut c_void {
        #[inline(never)]
        fn touch_the_stack() {
            black_box([1u8; 32 * KIB]);
        }
        touch_the_stack();
        let _block = (!allocates.is_null()).then(|| black_box(Box::new(0u8)));
        READY.fetch_add(1, SeqCst);
        loop {
            // SAFETY: no precondition.
            unsafe { libc::pause() };
        }
    }
    // The standard library's threads always allocate, so they could not give the figure without.
    let start = |allocates: usize| {
        let (before, mut thread) = (READY.load(SeqCst), std::mem::MaybeUninit::uninit());
        // SAFETY: the pointers are valid or null, and the argument is never followed.
        assert_eq!(unsafe { libc::pthread_create(thread.as_mut_ptr(), std::ptr::null(), body, allocates as _) }, 0);
        while READY.load(SeqCst) == before {
            std::thread::yield_now();
        }
    };
    isolated(|| {
        let measured = each_of(500, |_| start(1)) - each_of(500, |_| start(0));
        assert_within_a_tenth(Config::new().cost().unwrap().thread, measured, "a thread");
    });
}

#[test]
fn a_buffer() {
    isolated(|| {
        let (config, folder) = (Config::new().block_size(2 * KIB).buffer_cache_size(64 * MIB), Folder::new("cost"));
        let store = FileStore::open(folder.0.join("blocks")).unwrap();
        store.grow(200 << 20).unwrap();
        let memory = Instance::new(config.clone().tuning(granule::Tuning::Manual)).unwrap();
        let file = memory.buffer_cache().file("blocks", store).open().unwrap();
        drop(file.read(0));
        let (bytes, ()) = growth(|| (0..100_000).for_each(|block| drop(file.read(block).unwrap())));
        let measured = bytes / (file.stats().buffers - 64);
        assert_within_a_tenth(config.cost().unwrap().buffer, measured, "a buffer of 2 KiB");
        assert!(file.stats().used / file.stats().buffers <= 2 * KIB + 96, "{:?}", file.stats());
    });
}

#[test]
fn a_cache_entry() {
    isolated(|| {
        let cache: Cache<u64, u64> = instance().cache("numbers").max_size(32 * MIB).open().unwrap();
        cache.insert(0, 0).unwrap();
        let (bytes, ()) = growth(|| (1..1_200_000).for_each(|key| cache.insert(key, key).unwrap()));
        assert_within_a_tenth(Config::new().cost().unwrap().cache_entry, bytes / cache.len() - 16, "a cache entry");
    });
}
