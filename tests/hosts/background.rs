//! The background thread: how it is scheduled, and that it comes back.

use std::io::{self, Write};
use std::time::{Duration, Instant};
use std::{fs, thread};

use granule::report::ResizeReason;
use granule::storage::{BlockFile, BlockStore};
use granule::{Cache, Config, Granule, Instance, KIB, MIB, instance};

use crate::common::{Process, Rng, isolated, within};
use crate::{PATIENCE, in_a_child};

fn background_threads() -> Vec<libc::pid_t> {
    let tasks = fs::read_dir("/proc/self/task").unwrap().map(|task| task.unwrap().path());
    let named = tasks.filter(|task| fs::read_to_string(task.join("comm")).is_ok_and(|name| name == "granule\n"));
    named.map(|task| task.file_name().unwrap().to_str().unwrap().parse().unwrap()).collect()
}

/// A thread's count of processors, its policy and its nice value.
fn scheduling(thread: libc::pid_t) -> [i32; 3] {
    // SAFETY: the set is plain bits, and the kernel is told its size.
    unsafe {
        let mut set = std::mem::zeroed();
        libc::sched_getaffinity(thread, size_of_val(&set), &mut set);
        [libc::CPU_COUNT(&set), libc::sched_getscheduler(thread), libc::getpriority(libc::PRIO_PROCESS, thread as _)]
    }
}

fn pin_and_demote() {
    // SAFETY: the set and the parameters are plain integers, and the calls only read them.
    unsafe {
        let mut set = std::mem::zeroed();
        libc::CPU_SET(libc::sched_getcpu() as usize, &mut set);
        assert_eq!(libc::sched_setaffinity(0, size_of_val(&set), &set), 0);
        assert_eq!(libc::setpriority(libc::PRIO_PROCESS, 0, 19), 0);
        assert_eq!(libc::sched_setscheduler(0, libc::SCHED_IDLE, &std::mem::zeroed()), 0);
    }
}

/// Gives up this thread's capabilities, without which it cannot raise a priority.
fn drop_privileges() {
    const VERSION_3: u32 = 0x2008_0522;
    let (mut header, none) = ([VERSION_3, 0], [0u32; 6]);
    // SAFETY: these are the header and the two sets that the call reads.
    assert_eq!(unsafe { libc::syscall(libc::SYS_capset, header.as_mut_ptr(), none.as_ptr()) }, 0);
}

/// Leaves temp space for the background thread to give back.
fn leave_an_errand() {
    instance().work_area("spill").open().unwrap().spill().write_all(&[1; 512 * KIB]).unwrap();
}

fn errand_is_done() -> bool {
    instance().pga_stats().temp.folders[0].size == 0
}

#[test]
fn it_has_the_scheduling_of_the_process_whoever_starts_it() {
    for privileged in [true, false] {
        Process::new().rlimit(libc::RLIMIT_NICE, 0).run(|| {
            if !privileged {
                drop_privileges();
            }
            let normal = scheduling(0);
            thread::spawn(|| (pin_and_demote(), leave_an_errand())).join().unwrap();
            assert!(within(PATIENCE, || background_threads().iter().any(|&it| scheduling(it)[0] == normal[0])));
            // Without privileges, only a thread of normal priority can start another such thread.
            let is_normal = || {
                leave_an_errand();
                background_threads().into_iter().map(scheduling).eq([normal])
            };
            assert!(within(PATIENCE, is_normal) && within(PATIENCE, errand_is_done));
        });
    }
}

#[test]
fn errands_run_once_it_is_on_again() {
    isolated(|| {
        for toggles in [0, 1, 2000] {
            leave_an_errand();
            Granule::set_background(false);
            assert!(toggles != 0 || within(PATIENCE, || background_threads().is_empty()));
            // The thread is caught at every point of its way out.
            for turn in 0..toggles {
                Granule::set_background(true);
                (0..turn % 7).for_each(|_| thread::yield_now());
                Granule::set_background(false);
                (0..turn % 5).for_each(|_| thread::yield_now());
            }
            Granule::set_background(true);
            assert!(within(PATIENCE, errand_is_done) && within(PATIENCE, || background_threads().len() == 1));
        }
    });
}

struct Zeros;

impl BlockStore for Zeros {
    /// It takes as long as a miss that is not timed is taken to.
    fn read(&self, _: u64, into: &mut [u8]) -> io::Result<usize> {
        let start = Instant::now();
        while start.elapsed() < Duration::from_micros(10) {}
        Ok(into.len())
    }

    fn write(&self, _: u64, _: &[&[u8]]) -> io::Result<()> {
        Ok(())
    }

    fn sync(&self) -> io::Result<()> {
        Ok(())
    }
}

/// The shared pool and the buffer cache, which do not fit into their instance together.
struct Rivals {
    memory: Instance,
    cache: Cache<u64, ()>,
    file: BlockFile,
}

impl Rivals {
    const BLOCK: usize = 16 * KIB;

    fn new() -> Self {
        let config = Config::new().target(64 * MIB).block_size(Self::BLOCK).tuning_interval(Duration::from_millis(10));
        let memory = Instance::new(config).unwrap();
        let cache = memory.cache("cache").weigher(|_, ()| Self::BLOCK).open().unwrap();
        Self { cache, file: memory.buffer_cache().file("zeros", Zeros).open().unwrap(), memory }
    }

    /// Asks for 48 MiB of one of them, at random.
    fn work(&self, pool_is_busy: bool, rng: &mut Rng) {
        for key in (0..5000).map(|_| rng.below(48 * MIB / Self::BLOCK) as u64) {
            if !pool_is_busy {
                drop(self.file.read(key).unwrap());
            } else if self.cache.get(&key).is_none() {
                self.cache.insert(key, ()).unwrap();
            }
        }
    }

    /// Whether the tuner moves memory while the load goes from one of them to the other and back.
    fn tuner_steps(&self) -> bool {
        let last_step = || self.memory.report().resizes.into_iter().rfind(|it| it.reason == ResizeReason::Tuned);
        let (before, mut rng, mut round) = (last_step(), Rng::new(1), 0);
        within(PATIENCE, || {
            self.work(round / 20 % 2 == 0, &mut rng);
            round += 1;
            last_step().is_some_and(|step| Some(step) != before)
        })
    }
}

#[test]
fn the_tuner_steps_again_after_a_pause_and_after_a_fork() {
    isolated(|| {
        let rivals = Rivals::new();
        assert!(rivals.tuner_steps());
        instance().configure(Config::new().set("background", "off").unwrap()).unwrap();
        assert!(within(PATIENCE, || background_threads().is_empty()));
        instance().configure(Config::new().set("background", "on").unwrap()).unwrap();
        assert!(rivals.tuner_steps());
        in_a_child(|| assert!(rivals.tuner_steps()));
    });
}
