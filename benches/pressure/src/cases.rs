//! The cases. Each runs in a process of its own, and returns one figure.

use std::hint::black_box;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;
use std::thread;
use std::time::{Duration, Instant};

use granule::{Cache, Config, KIB, MIB, instance};

const TARGET: usize = 256 * MIB;
/// What takes the cache's place.
const DISPLACED: usize = 200 * MIB;
const BURST: usize = 100 * MIB;
/// About what an entry takes beside its value.
const ENTRY: usize = 100;

fn mix(number: usize) -> usize {
    let mixed = (number as u64 + 1).wrapping_mul(0x9e37_79b9_7f4a_7c15);
    ((mixed ^ mixed >> 29).wrapping_mul(0xbf58_476d_1ce4_e5b9) >> 32) as usize
}

/// Fills the target with values of `lens` bytes, which is `N` or `N-M`. Twice as many requests as keys come in no
/// order, for 400 MiB of keys, so a good part of the cache has been replaced by the end.
fn full_cache(lens: &str) -> Cache<usize, Vec<u8>> {
    let (least, most) = lens.split_once('-').unwrap_or((lens, lens));
    let [least, most] = [least, most].map(|len| len.parse::<usize>().unwrap());
    instance().set_target(TARGET).unwrap();
    let (cache, keys) = (instance().cache("rows").open().unwrap(), 400 * MIB / ((least + most) / 2 + ENTRY));
    for key in (0..2 * keys).map(|number| mix(number) % keys) {
        cache.get_or_insert_with(&key, || vec![1; least + mix(key) % (most - least + 1)]).unwrap();
    }
    cache
}

fn vectors(bytes: usize, piece: usize) -> Vec<Vec<u8>> {
    black_box((0..bytes / piece).map(|_| vec![1; piece]).collect())
}

/// Takes 100 MiB a second from C's `malloc`, and never frees it.
fn c_malloc(bytes: usize) {
    let start = Instant::now();
    for step in 0..bytes / MIB {
        thread::sleep((Duration::from_millis(10) * step as u32).saturating_sub(start.elapsed()));
        // SAFETY: the block is new, and was checked.
        unsafe { std::ptr::NonNull::new(black_box(libc::malloc(MIB))).unwrap().write_bytes(1, MIB) };
    }
}

/// The kernel's peak over the target, as `how` displaces a full cache. `ready` is called once the cache is full.
pub fn peak(lens: &str, how: &str, ready: impl FnOnce()) -> f64 {
    let _cache = full_cache(lens);
    ready();
    match how {
        "malloc" => c_malloc(DISPLACED),
        "threads" => drop([(); 16].map(|()| thread::spawn(|| vectors(DISPLACED / 16, 3000))).map(|one| one.join())),
        piece => drop(vectors(DISPLACED, piece.parse::<usize>().unwrap() * KIB)),
    }
    measure::peak() as f64 / TARGET as f64
}

/// The longest that a thread takes to allocate a reply of 100 KiB, in milliseconds, while another takes 100 MiB in
/// pieces of `piece` KiB. With `room`, the target is first raised so that nothing has to give way.
pub fn bystander(lens: &str, piece: &str, room: bool) -> f64 {
    let (_cache, done) = (full_cache(lens), AtomicBool::new(false));
    instance().set_target(if room { 2 * TARGET } else { TARGET }).unwrap();
    let request = || {
        thread::sleep(Duration::from_millis(1));
        measure::seconds(|| drop(black_box(vec![1u8; 100 * KIB])))
    };
    thread::scope(|scope| {
        let longest = scope.spawn(|| {
            // Its first requests set up its heap.
            let times = std::iter::repeat_with(request).skip(10);
            times.take_while(|_| !done.load(Relaxed)).fold(0.0, f64::max)
        });
        thread::sleep(Duration::from_millis(50));
        let _burst = vectors(BURST, piece.parse::<usize>().unwrap() * KIB);
        done.store(true, Relaxed);
        longest.join().unwrap() * 1e3
    })
}

/// What the cache holds just after it has given way, over the room that the vectors leave of the target.
pub fn kept(lens: &str) -> f64 {
    let cache = full_cache(lens);
    let _vectors = vectors(DISPLACED, MIB);
    thread::sleep(Duration::from_millis(300));
    cache.used() as f64 / (TARGET - DISPLACED) as f64
}

fn cpu_seconds() -> f64 {
    let mut time = libc::timespec { tv_sec: 0, tv_nsec: 0 };
    // SAFETY: the pointer is to a valid `timespec`.
    unsafe { libc::clock_gettime(libc::CLOCK_PROCESS_CPUTIME_ID, &mut time) };
    time.tv_sec as f64 + time.tv_nsec as f64 / 1e9
}

/// The process's CPU time for parsing JSON in a session that passes `which` limit, over that with no limit near.
pub fn past_limit(which: &str) -> f64 {
    let row = r#"{"id":12345,"name":"alice example","tags":["a","b","c"],"ok":true}"#;
    let text = format!("[{}]", vec![row; 45_000].join(","));
    let cache: Cache<u32, u32> = instance().cache("rows").open().unwrap();
    let parse = |tight: bool| {
        let size = |name| if tight && which.contains(name) { 8 * MIB } else { 1024 * MIB };
        instance().configure(Config::new().target(size("target")).aggregate_limit(size("aggregate"))).unwrap();
        cache.insert(1, 1).unwrap();
        // Both sides pay for their page faults.
        instance().trim();
        let (session, start) = (instance().session("request").limit(size("session")).open().unwrap(), cpu_seconds());
        let _value: serde_json::Value = session.enter(|| serde_json::from_str(&text).unwrap());
        cpu_seconds() - start
    };
    let [past, under] = measure::interleaved(9, [&mut || parse(true), &mut || parse(false)]);
    past / under
}
