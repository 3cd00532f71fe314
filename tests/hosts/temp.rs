//! Temp folders that fail, and temp space that goes back.

use std::ffi::{c_int, c_long};
use std::fs;
use std::io::{Read, Write};
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use std::sync::OnceLock;
use std::sync::atomic::AtomicIsize;
use std::sync::atomic::Ordering::Relaxed;

use granule::{Config, ErrorKind, Instance, KIB, MIB, Sorter, SpillReader};

use crate::PATIENCE;
use crate::common::folder::Folder;
use crate::common::{Process, Rng, isolated, within};

/// The folder that stands for a small disk, and the bytes that it still takes.
static SMALL_DISK: OnceLock<PathBuf> = OnceLock::new();
static ROOM: AtomicIsize = AtomicIsize::new(0);

/// The linker prefers this to the C library's call.
#[unsafe(no_mangle)]
unsafe extern "C" fn pwrite64(file: c_int, bytes: usize, mut len: usize, at: c_long) -> c_long {
    let is_in = |folder: &PathBuf| fs::read_link(format!("/proc/self/fd/{file}")).unwrap().starts_with(folder);
    if SMALL_DISK.get().is_some_and(is_in) {
        len = len.min(ROOM.fetch_sub(len as isize, Relaxed).max(0) as usize);
    }
    // SAFETY: the caller's promise, and the location of `errno` is this thread's.
    unsafe {
        if len == 0 {
            *libc::__errno_location() = libc::ENOSPC;
            return -1;
        }
        libc::syscall(libc::SYS_pwrite64, file as c_long, bytes, len, at)
    }
}

fn tenant(folders: &[&Path]) -> Instance {
    Instance::new(Config::new().temp_folders(folders)).unwrap()
}

fn noise(len: usize) -> Vec<u8> {
    let mut rng = Rng::new(len as u64);
    (0..len).map(|_| rng.next_u64() as u8).collect()
}

fn spill(memory: &Instance, bytes: &[u8]) -> SpillReader {
    let mut writer = memory.work_area("spill").open().unwrap().spill();
    bytes.chunks(100_001).for_each(|chunk| writer.write_all(chunk).unwrap());
    writer.finish().unwrap()
}

fn assert_holds(mut reader: SpillReader, expected: &[u8]) {
    let mut bytes = Vec::new();
    reader.read_to_end(&mut bytes).unwrap();
    assert!(bytes == expected);
}

fn warns_of(memory: &Instance, words: &str) -> bool {
    memory.report().warnings.iter().any(|warning| warning.contains(words))
}

#[test]
fn a_missing_folder_is_passed_over_with_a_warning() {
    let (good, bytes) = (Folder::new("beside-missing"), noise(3 * MIB));
    let missing = good.0.join("not there");
    for folders in [[&*missing, &good.0], [&good.0, &missing]] {
        let memory = tenant(&folders);
        assert_holds(spill(&memory, &bytes), &bytes);
        assert!(warns_of(&memory, "not there"));
    }
}

#[test]
fn a_spill_goes_on_in_the_other_folder_wherever_one_fills() {
    let output = Process::new().run(|| {
        let [small, good] = ["small-disk", "beside-small"].map(Folder::new);
        SMALL_DISK.set(small.0.canonicalize().unwrap()).unwrap();
        let bytes = noise(5 * MIB + 1);
        for room in (0..2 * MIB).step_by(61 * KIB + 1) {
            ROOM.store(room as isize, Relaxed);
            let memory = tenant(&[&small.0, &good.0]);
            [spill(&memory, &bytes), spill(&memory, &bytes)].into_iter().for_each(|it| assert_holds(it, &bytes));
            assert!(warns_of(&memory, "small-disk") && memory.pga_stats().temp.used == 0);

            ROOM.store(room as isize, Relaxed);
            let memory = tenant(&[&small.0, &good.0]);
            let mut sorter = Sorter::new(memory.work_area("sort").limit(512 * KIB).open().unwrap());
            let mut records: Vec<_> = bytes.chunks(1000).collect();
            records.iter().for_each(|record| sorter.push(record).unwrap());
            let mut sorted = sorter.finish().unwrap();
            records.sort();
            records.iter().for_each(|record| assert_eq!(sorted.next_record().unwrap(), Some(*record)));
        }
        let memory = tenant(&[&small.0, &small.0.join("not there")]);
        let mut sorter = Sorter::new(memory.work_area("doomed").limit(64 * KIB).open().unwrap());
        let error = bytes.chunks(1000).try_for_each(|record| sorter.push(record)).unwrap_err();
        assert_eq!(error.kind(), ErrorKind::Io);
    });
    assert!(output.is_none_or(|output| output.stderr.contains("No space left")));
}

/// The bytes of the disk that this process's files in a folder take.
fn on_disk(folder: &Folder) -> usize {
    let (files, folder) = (fs::read_dir("/proc/self/fd").unwrap(), folder.0.canonicalize().unwrap());
    let files = files.map(|file| file.unwrap().path());
    let ours = files.filter(|file| fs::read_link(file).is_ok_and(|path| path.starts_with(&folder)));
    ours.map(|file| fs::metadata(file).unwrap().blocks() as usize * 512).sum()
}

#[test]
fn temp_space_goes_back_by_itself_around_what_is_still_in_use() {
    isolated(|| {
        let (folder, bytes) = (Folder::new("given-back"), noise(MIB));
        let memory = tenant(&[&folder.0]);
        let (large, small) = (spill(&memory, &vec![1; 270 * MIB]), spill(&memory, &bytes));
        assert!(memory.pga_stats().temp.folders[0].size > 270 << 20);
        drop(large);
        assert!(within(PATIENCE, || on_disk(&folder) <= 2 * MIB));
        assert_holds(small, &bytes);
        assert!(within(PATIENCE, || memory.pga_stats().temp.folders[0].size == 0));
    });
}

#[test]
fn without_the_background_thread_it_goes_back_when_the_last_spill_ends() {
    Process::new().env("GRANULE_BACKGROUND", "off").run(|| {
        let folder = Folder::new("given-back-at-once");
        let memory = tenant(&[&folder.0]);
        drop(spill(&memory, &noise(4 * MIB)));
        assert_eq!(memory.pga_stats().temp.folders[0].size, 0);
    });
}
