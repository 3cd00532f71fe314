//! Sessions that go on in the overflow file.

use std::alloc::{Layout, alloc, alloc_zeroed, dealloc, realloc};
use std::ffi::c_int;
use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::Relaxed;

use granule::{Cache, Config, GIB, KIB, MIB, Session, instance};

use crate::common::kernel::Baseline;
use crate::common::{Process, Rng, assert_at_most, isolated, within};
use crate::{PATIENCE, block, rows};

const TARGET: usize = 96 * MIB;
const QUOTA: u64 = 2 * GIB as u64;

fn configure(quota: u64) {
    let config = Config::new().target(TARGET).temp_folders([env!("CARGO_TARGET_TMPDIR")]);
    instance().configure(config.overflow_quota(quota)).unwrap();
}

fn full_cache() -> Cache<usize, Vec<Vec<u8>>> {
    let cache = instance().cache("pages").open().unwrap();
    (0..8000).for_each(|key| drop(cache.get_or_insert_with(&key, || rows(16 * KIB))));
    cache
}

/// A session that is past its limit, and a block that leaves no free room.
fn runaway() -> (Session, Vec<u8>) {
    let session = instance().session("runaway").limit(KIB).open().unwrap();
    drop(session.enter(|| block(2 * KIB)));
    (session, block(TARGET))
}

fn in_file() -> usize {
    instance().report().admission.overflow_used
}

fn is_intact(rows: &[Vec<u8>]) -> bool {
    rows.iter().enumerate().all(|(number, row)| *row == [number as u8; KIB])
}

fn warnings() -> String {
    instance().report().warnings.join("\n")
}

fn assert_all_given_back() {
    assert!(within(PATIENCE, || in_file() == 0), "{} bytes", in_file());
    instance().verify().unwrap();
}

#[test]
fn work_that_cannot_be_stopped_takes_nothing_from_a_full_cache_and_stays_within_the_target() {
    let works: [fn(); 3] = [
        || assert!(is_intact(&rows(300 * MIB))),
        || {
            let mut numbers = Vec::new();
            (0..200 * MIB / 8).for_each(|number| numbers.push(number));
            assert!(numbers.iter().step_by(100).enumerate().all(|(at, &number)| number == 100 * at));
        },
        || {
            let text = format!("[{}0]", r#"{"a":1},"#.repeat(300_000));
            assert_eq!(serde_json::from_str::<serde_json::Value>(&text).unwrap()[299_999]["a"], 1);
        },
    ];
    for work in works {
        isolated(|| {
            let baseline = Baseline::now();
            configure(QUOTA);
            let (cache, session) = (full_cache(), instance().session("runaway").limit(4 * MIB).open().unwrap());
            let entries = cache.len();
            session.enter(work);
            assert!(session.check().is_err() && cache.len() > entries * 17 / 20, "{} of {entries}", cache.len());
            // Between two calls of the allocator only the background thread drops the file's pages, and it may be late.
            assert_at_most(crate::common::kernel::anonymous(), TARGET * 11 / 10, "the memory that cannot be dropped");
            assert_at_most(baseline.resident(), TARGET * 11 / 10, "the memory afterwards");
            drop(session);
            assert_eq!(instance().report().admission.overflowed, 1);
            assert_all_given_back();
        });
    }
}

#[test]
fn allocating_and_freeing_keep_few_pages_of_the_file_resident() {
    isolated(|| {
        configure(QUOTA);
        let ((session, _no_room), baseline) = (runaway(), Baseline::now());
        drop(session.enter(|| rows(300 * MIB)));
        assert_at_most(baseline.peak(), TARGET / 10, "the peak of 300 MiB in the file");
    });
}

#[test]
fn the_background_thread_drops_pages_that_were_written_without_the_allocator() {
    isolated(|| {
        configure(QUOTA);
        let ((session, _no_room), baseline) = (runaway(), Baseline::now());
        let bytes = session.enter(|| std::hint::black_box(vec![1u8; 200 * MIB]));
        assert!(within(PATIENCE, || baseline.resident() < TARGET / 10) && bytes[100 * MIB] == 1);
    });
}

#[test]
fn the_free_room_is_used_first_and_a_session_within_its_limit_never_overflows() {
    isolated(|| {
        configure(QUOTA);
        let session = instance().session("runaway").limit(MIB).open().unwrap();
        let _past = session.enter(|| rows(40 * MIB));
        let (_no_room, honest) = (block(TARGET), instance().session("honest").limit(40 * MIB).open().unwrap());
        let _within = honest.enter(|| (rows(10 * MIB), block(28 * MIB)));
        assert!(in_file() == 0 && honest.check().is_ok());
    });
}

#[test]
fn an_admitted_sessions_load_overflows_and_is_not_cached() {
    isolated(|| {
        configure(QUOTA);
        let (cache, session) = (full_cache(), instance().session("load").limit(4 * MIB).admit_blocking().unwrap());
        let (entries, mut most) = (cache.len(), 0);
        let load = || (rows(60 * MIB), most = in_file()).0;
        assert!(session.enter(|| cache.get_or_insert_with(&usize::MAX, load)).is_err());
        assert!(most > 45 * MIB && cache.len() > entries * 17 / 20);
        assert_all_given_back();
    });
}

#[test]
fn blocks_of_any_layout_keep_their_contents_on_any_way_between_memory_and_the_file() {
    isolated(|| {
        configure(QUOTA);
        let ((session, _no_room), mut rng) = (runaway(), Rng::new(14));
        let mut live: Vec<(*mut u8, Layout, u8)> = Vec::with_capacity(4000);
        let ends = |layout: Layout| [0, layout.size() / 2, layout.size() - 1];
        for step in 0..4000 {
            let most = if rng.below(12) == 0 { 32 * MIB } else { 128 * KIB };
            let (size, align, mark) = (rng.size(1, most), 1 << rng.below(most.ilog2() as usize - 3), step as u8 | 1);
            let (old, zeroed) =
                ((live.len() > rng.below(200)).then(|| live.swap_remove(rng.below(live.len()))), step % 2 == 0);
            // SAFETY: each block is used with its own layout and within it, and no size is 0.
            let mut work = || unsafe {
                let layout = Layout::from_size_align(size, old.map_or(align, |old| old.1.align())).unwrap();
                let made = match old {
                    Some((block, old, mark)) => {
                        assert!(ends(old).iter().all(|&at| *block.add(at) == mark));
                        if zeroed {
                            return dealloc(block, old);
                        }
                        let moved = realloc(block, old, size);
                        assert!(ends(old).iter().all(|&at| at >= size || *moved.add(at) == mark));
                        moved
                    }
                    None if zeroed => alloc_zeroed(layout),
                    None => alloc(layout),
                };
                assert!(made.addr().is_multiple_of(layout.align()) && !made.is_null());
                assert!(old.is_some() || !zeroed || ends(layout).iter().all(|&at| *made.add(at) == 0));
                ends(layout).iter().for_each(|&at| *made.add(at) = mark);
                live.push((made, layout, mark));
            };
            if step % 3 == 0 { work() } else { session.enter(work) }
        }
        assert!(in_file() != 0);
        // SAFETY: as above.
        live.into_iter().for_each(|(block, layout, _)| unsafe { dealloc(block, layout) });
        assert_all_given_back();
    });
}

#[test]
fn a_survivor_stays_valid_and_keeps_one_piece_and_freed_blocks_reach_no_other_owner() {
    isolated(|| {
        configure(QUOTA);
        let (session, _no_room) = runaway();
        let mut all = session.enter(|| rows(64 * MIB));
        let (survivor, freed) = (all.swap_remove(30_001), all.iter().map(|row| row.as_ptr()).collect::<Vec<_>>());
        drop((session, all));
        let other = instance().session("other").open().unwrap();
        for fresh in [rows(256 * KIB), other.enter(|| rows(256 * KIB))] {
            assert!(fresh.iter().all(|row| row.as_ptr().addr().abs_diff(survivor.as_ptr().addr()) > MIB));
            assert!(fresh.iter().all(|row| !freed[freed.len() - 64..].contains(&row.as_ptr())));
        }
        assert!(within(PATIENCE, || in_file() == 2 * MIB) && survivor == [30_001u32 as u8; KIB]);
        std::thread::spawn(move || drop(survivor)).join().unwrap();
        assert_all_given_back();
    });
}

#[test]
fn past_the_quota_or_the_largest_file_the_rest_comes_from_memory() {
    let cases = [
        (Process::new(), 16 * MIB as u64, "overflow_quota"),
        (Process::new().rlimit(libc::RLIMIT_FSIZE, 16 * MIB), QUOTA, "too large"),
    ];
    for (process, quota, cause) in cases {
        process.run(|| {
            configure(quota);
            let (session, _no_room) = runaway();
            let made = session.enter(|| (rows(40 * MIB), vec![7u8; 20 * MIB]));
            assert!(is_intact(&made.0) && made.1[19 * MIB] == 7 && in_file() == 16 * MIB);
            assert!(warnings().contains(cause), "{}", warnings());
            drop(made);
            assert_all_given_back();
        });
    }
}

#[test]
fn a_folder_that_is_in_ram_or_missing_is_passed_over() {
    for (folder, cause) in [("/dev/shm", "in RAM"), ("/no/such/folder", "No such file")] {
        let output = Process::new().run(|| {
            instance().configure(Config::new().target(TARGET).temp_folders([folder]).overflow_quota(QUOTA)).unwrap();
            let (session, _no_room) = runaway();
            assert!(is_intact(&session.enter(|| rows(8 * MIB))) && in_file() == 0);
            assert!(warnings().contains(cause), "{}", warnings());

            instance().configure(Config::new().temp_folders([folder, env!("CARGO_TARGET_TMPDIR")])).unwrap();
            let _rows = session.enter(|| rows(8 * MIB));
            assert!(in_file() >= 8 * MIB && !warnings().contains("overflow"));
        });
        assert!(output.is_none_or(|output| output.stderr.contains("overflow_quota has no effect")));
    }
}

#[test]
fn after_a_fork_neither_process_sees_what_the_other_does_to_its_blocks() {
    isolated(|| {
        configure(QUOTA);
        let (session, _no_room) = runaway();
        let make = || session.enter(|| (rows(16 * MIB), vec![7u8; 20 * MIB]));
        let (ours, theirs) = (make(), make());
        let is_whole =
            |made: &(Vec<Vec<u8>>, Vec<u8>)| is_intact(&made.0) && made.1.iter().step_by(KIB).all(|&byte| byte == 7);
        let spoil = |mut made: (Vec<Vec<u8>>, Vec<u8>)| {
            made.0.iter_mut().chain([&mut made.1]).for_each(|row| row.fill(0xff));
            drop(std::hint::black_box(made));
            // New blocks must not lie over the other's either.
            session.enter(|| vec![vec![0xffu8; KIB]; 64 * KIB])
        };
        let (mut reader, mut writer) = std::io::pipe().unwrap();
        // SAFETY: the child uses only the allocator, a session that no other thread is in, and a pipe.
        let child = unsafe { libc::fork() };
        if child == 0 {
            let _more = spoil(ours);
            let is_right = std::io::Read::read_exact(&mut reader, &mut [0]).is_ok() && is_whole(&theirs);
            // SAFETY: it has no preconditions.
            unsafe { libc::_exit(i32::from(!is_right)) };
        }
        let (more, mut status) = (spoil(theirs), -1);
        std::io::Write::write_all(&mut writer, &[0]).unwrap();
        // SAFETY: the pointer is to an integer.
        assert_eq!((unsafe { libc::waitpid(child, &mut status, 0) }, status), (child, 0));
        assert!(is_whole(&ours) && in_file() > 64 * MIB);
        drop((ours, more));
        assert_all_given_back();
    });
}

/// How many more calls of `fallocate` find room on the disk.
static ROOM_ON_DISK: AtomicUsize = AtomicUsize::new(usize::MAX);

/// The linker prefers this to the C library's, so the shipped code meets a full disk.
#[cfg(target_pointer_width = "64")]
#[unsafe(no_mangle)]
extern "C" fn fallocate(file: c_int, mode: c_int, start: libc::off_t, len: libc::off_t) -> c_int {
    let is_full = mode == 0 && ROOM_ON_DISK.fetch_update(Relaxed, Relaxed, |left| left.checked_sub(1)).is_err();
    // SAFETY: the location is this thread's, and the call takes no pointer.
    unsafe {
        if is_full {
            *libc::__errno_location() = libc::ENOSPC;
            return -1;
        }
        libc::syscall(libc::SYS_fallocate, file, mode, start, len) as c_int
    }
}

#[test]
#[cfg(target_pointer_width = "64")]
fn while_the_disk_is_full_the_rest_comes_from_memory() {
    for room in [0, 3] {
        isolated(|| {
            configure(QUOTA);
            ROOM_ON_DISK.store(room, Relaxed);
            let (session, _no_room) = runaway();
            let made = session.enter(|| (rows(20 * MIB), vec![7u8; 20 * MIB]));
            assert!(is_intact(&made.0) && made.1[19 * MIB] == 7 && in_file() == room * 2 * MIB);
            assert!(warnings().contains("No space"), "{}", warnings());

            ROOM_ON_DISK.store(usize::MAX, Relaxed);
            assert!(within(PATIENCE, || (session.enter(|| block(20 * MIB)), in_file()).1 >= 20 * MIB));
            drop(made);
            assert_all_given_back();
        });
    }
}
