//! Memory that no account holds counts against the target, and against nothing else.

use std::fs::{self, File};
use std::os::unix::fs::FileExt;
use std::time::Duration;

use granule::{MIB, Sorter, instance};

use crate::PATIENCE;
use crate::common::host::Host;
use crate::common::kernel::Baseline;
use crate::common::{Process, assert_at_most, isolated, within};
use crate::{full_cache, request, vectors};

/// Memory that was mapped past the allocator, and written.
struct Mapping(*mut libc::c_void, usize);

impl Mapping {
    fn new(len: usize) -> Self {
        let (access, flags) = (libc::PROT_READ | libc::PROT_WRITE, libc::MAP_PRIVATE | libc::MAP_ANONYMOUS);
        // SAFETY: the mapping is new, and is checked before it is written.
        unsafe {
            let start = libc::mmap(std::ptr::null_mut(), len, access, flags, -1, 0);
            assert_ne!(start, libc::MAP_FAILED);
            start.write_bytes(1, len);
            Self(start, len)
        }
    }
}

impl Drop for Mapping {
    fn drop(&mut self) {
        // SAFETY: the mapping is this value's.
        unsafe { libc::munmap(self.0, self.1) };
    }
}

#[test]
fn a_cache_that_nobody_calls_gives_way_to_a_direct_mapping_and_grows_back() {
    isolated(|| {
        let (baseline, cache) = (Baseline::now(), full_cache(128 * MIB, 2000));
        let mapping = Mapping::new(80 * MIB);
        assert!(within(PATIENCE, || instance().used() < 48 * MIB), "{}", instance().report());
        assert!(within(PATIENCE, || baseline.resident() < 128 * MIB / 20 * 21));
        assert!(cache.used() > 36 * MIB, "it gave more than was needed: {cache:?}");
        let report = instance().report();
        assert!((76 * MIB..88 * MIB).contains(&report.heap.unaccounted), "{report}");
        assert!(report.to_string().contains("outside the heap"));
        assert!(report.warnings.is_empty(), "{report}");

        drop(mapping);
        let mut laps = (1..).map(|lap| lap * MIB..lap * MIB + 10_000);
        assert!(within(PATIENCE, || (request(&cache, laps.next().unwrap(), 2000), cache.used() > 100 * MIB).1));
    });
}

#[test]
fn without_the_background_thread_a_cache_gives_way_to_a_mapping_as_it_loads() {
    Process::new().env("GRANULE_BACKGROUND", "off").run(|| {
        let (cache, _mapping) = (full_cache(64 * MIB, 2000), Mapping::new(40 * MIB));
        let mut laps = (1..).map(|lap| lap * MIB..lap * MIB + 100);
        assert!(within(PATIENCE, || (request(&cache, laps.next().unwrap(), 2000), cache.used() < 24 * MIB).1));
    });
}

#[test]
fn a_sort_gets_only_the_room_that_a_mapping_leaves() {
    isolated(|| {
        let (baseline, _mapping) = (Baseline::now(), Mapping::new(48 * MIB));
        instance().set_target(64 * MIB).unwrap();
        let mut sorter = Sorter::new(instance().work_area("order by").open().unwrap());
        (0..50_000u32).for_each(|number| sorter.push(&[number as u8; 1000]).unwrap());
        assert!(sorter.area().stats().spilled > 0);
        assert_at_most(baseline.peak(), 64 * MIB / 10 * 11, "a sort beside a mapping");
    });
}

#[test]
fn it_counts_in_neither_used_nor_the_limit_and_the_report_says_who_holds_it() {
    isolated(|| {
        let (cache, _mapping) = (full_cache(32 * MIB, 2000), Mapping::new(100 * MIB));
        instance().set_limit(48 * MIB).unwrap();
        assert!(within(PATIENCE, || cache.is_empty()), "{cache:?}");
        assert!(instance().used() < 8 * MIB);
        let (_held, report) = (vectors(24 * MIB), instance().report());
        let warning = report.warnings.iter().find(|warning| warning.contains("over the target of 32 MiB"));
        let holders = warning.unwrap_or_else(|| panic!("{report}")).split_once("largest holders: ").unwrap().1;
        assert!(holders.starts_with("outside the heap") && holders.contains("PGA: threads (2"), "{holders}");
    });
}

#[test]
fn the_other_processes_of_a_container_count_once_it_fills_but_its_file_cache_does_not() {
    let host = Host::container("neighbours", 256 * MIB);
    let hold = |anonymous: usize, files: usize| {
        host.write(
            "/sys/fs/cgroup/memory.stat",
            format!("file {files}\nshmem 0\nactive_file 0\ninactive_file {files}\n"),
        );
        host.write("/sys/fs/cgroup/memory.current", anonymous + files);
    };
    host.process().run(|| {
        hold(0, 0);
        let cache = full_cache(64 * MIB, 2000);
        // The default target would be 192 MiB, so the others have 128 MiB to themselves.
        hold(180 * MIB, 70 * MIB);
        let is_left_alone = || !within(Duration::from_millis(300), || cache.used() < 48 * MIB);
        assert!(is_left_alone(), "{cache:?}");
        hold(256 * MIB, 0);
        assert!(within(PATIENCE, || cache.used() < 8 * MIB), "{cache:?}");
    });
}

/// The kernel's file on the background thread, if that runs.
fn background_status() -> Option<File> {
    let mut paths = fs::read_dir("/proc/self/task").unwrap().map(|task| task.unwrap().path().join("status"));
    File::open(paths.find(|path| fs::read_to_string(path).unwrap().contains("\tgranule\n"))?).ok()
}

/// How often a thread has gone to sleep. This does not allocate, which would give the background thread work.
fn sleeps(status: &File) -> usize {
    let mut bytes = [0; 4096];
    let len = status.read_at(&mut bytes, 0).unwrap();
    let mut lines = str::from_utf8(&bytes[..len]).unwrap().lines();
    lines.find_map(|line| line.strip_prefix("voluntary_ctxt_switches:")?.trim().parse().ok()).unwrap()
}

/// Whether there comes a second in which the background thread wakes a number of times that `wanted` accepts.
fn wakes_in_a_second(wanted: impl Fn(usize) -> bool) -> bool {
    let status = background_status();
    let count = || status.as_ref().map_or(0, sleeps);
    within(PATIENCE, || {
        let before = count();
        std::thread::sleep(Duration::from_secs(1));
        wanted(count() - before)
    })
}

#[test]
fn the_kernel_is_asked_often_only_near_the_target_and_never_with_nothing_to_give() {
    isolated(|| {
        drop(vectors(64 * MIB));
        assert!((0..2).all(|_| wakes_in_a_second(|wakes| wakes == 0)), "with only the allocator");
        let cache = full_cache(64 * MIB, 2000);
        assert!(wakes_in_a_second(|wakes| wakes >= 10), "near the target");
        instance().set_target(2048 * MIB).unwrap();
        assert!(wakes_in_a_second(|wakes| wakes <= 2), "far from the target");
        drop(cache);
        assert!(wakes_in_a_second(|wakes| wakes == 0), "with no cache");
    });
}

#[test]
fn an_idle_process_whose_entries_are_all_pinned_does_not_search_them_again_and_again() {
    fn cpu_time() -> Duration {
        let mut time = libc::timespec { tv_sec: 0, tv_nsec: 0 };
        // SAFETY: the call fills the structure.
        assert_eq!(unsafe { libc::clock_gettime(libc::CLOCK_PROCESS_CPUTIME_ID, &mut time) }, 0);
        Duration::new(time.tv_sec as u64, time.tv_nsec as u32)
    }
    isolated(|| {
        instance().set_target(64 * MIB).unwrap();
        let cache = instance().cache("rows").open().unwrap();
        let pins: Vec<_> = (0..100_000).map(|key| cache.get_or_insert_with(&key, || vec![1u8; 200]).unwrap()).collect();
        let _held = vectors(70 * MIB);
        let rests = || {
            let before = cpu_time();
            std::thread::sleep(Duration::from_secs(1));
            cpu_time() - before < Duration::from_millis(50)
        };
        assert!(within(PATIENCE, rests));
        drop(pins);
        assert!(within(PATIENCE, || cache.len() < 1000), "{cache:?}");
    });
}
