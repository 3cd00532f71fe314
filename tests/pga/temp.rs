//! Temp space: its files, its quota and its failures.

use std::fs;
use std::io::{BufRead, BufReader, Read, Seek, SeekFrom, Write};

use granule::{Config, ErrorKind, Instance, KIB, MIB, SpillReader, WorkArea};

use crate::common::folder::Folder;
use crate::{sort, tenant};

fn spill(area: &WorkArea, len: usize, fill: u8) -> SpillReader {
    let mut writer = area.spill();
    vec![fill; len].chunks(10_000).for_each(|chunk| writer.write_all(chunk).unwrap());
    writer.finish().unwrap()
}

fn assert_holds(mut reader: SpillReader, len: usize, fill: u8) {
    let mut bytes = Vec::new();
    reader.read_to_end(&mut bytes).unwrap();
    assert!(bytes == vec![fill; len]);
}

fn sizes(memory: &Instance) -> Vec<usize> {
    memory.report().pga.temp.folders.iter().map(|folder| folder.size as usize).collect()
}

#[test]
fn extents_are_striped_reused_and_trimmed() {
    let folders = ["stripe-a", "stripe-b"].map(Folder::new);
    let memory = tenant(Config::new().temp_folders(folders.iter().map(|folder| &folder.0)).temp_extent_size(128 * KIB));
    let area = memory.work_area("spills").open().unwrap();
    let (first, second) = (spill(&area, 2 * MIB, 1), spill(&area, MIB, 2));
    assert_eq!(sizes(&memory), [3 * MIB / 2; 2]);
    assert!(folders.iter().all(|folder| fs::read_dir(&folder.0).unwrap().count() == 0), "the files have no names");

    assert_holds(first, 2 * MIB, 1);
    let third = spill(&area, 2 * MIB, 3);
    assert_eq!(sizes(&memory), [3 * MIB / 2; 2]);
    assert_holds(second, MIB, 2);
    memory.trim();
    assert_eq!(sizes(&memory), [MIB; 2]);
    assert_holds(third, 2 * MIB, 3);
    memory.trim();
    assert_eq!((sizes(&memory), memory.report().pga.temp.peak), (vec![0; 2], 3 * MIB as u64));
}

#[test]
fn extents_grow_with_their_segment() {
    let area = tenant(Config::new()).work_area("growing").open().unwrap();
    let mut writer = area.spill();
    for (more, held) in [(1, 64 * KIB), (MIB, 2 * MIB), (63 * MIB, 72 * MIB)] {
        writer.write_all(&vec![0; more]).and_then(|()| writer.flush()).unwrap();
        assert_eq!(area.stats().temp_used, held as u64);
    }
}

/// A sort too large for temp space fails 100 times with these words, and leaves nothing behind.
fn assert_fails_cleanly(memory: &Instance, kind: ErrorKind, words: &str) {
    for seed in 0..100 {
        let area = memory.work_area("doomed").limit(64 * KIB).open().unwrap();
        let error = sort(&area, MIB, seed).unwrap_err();
        assert!(error.kind() == kind && error.to_string().contains(words), "{error}");
        assert_eq!((area.used(), memory.report().pga.temp.used), (0, 0));
    }
}

fn assert_spills(memory: &Instance) {
    assert!(sort(&memory.work_area("next").limit(64 * KIB).open().unwrap(), 70 * KIB, 0).unwrap().spilled > 0);
}

#[test]
fn a_full_quota_is_an_error_and_the_next_spill_works() {
    let memory = tenant(Config::new().temp_quota(256 << 10));
    assert_fails_cleanly(&memory, ErrorKind::LimitExceeded, "quota of 256 KiB");
    assert_spills(&memory);
}

#[test]
fn a_missing_folder_is_named_and_serves_once_it_is_there() {
    let parent = Folder::new("missing");
    let memory = tenant(Config::new().temp_folders([parent.0.join("not yet")]));
    assert_fails_cleanly(&memory, ErrorKind::Io, "not yet");
    fs::create_dir(parent.0.join("not yet")).unwrap();
    assert_spills(&memory);
}

#[cfg(target_os = "linux")]
mod on_linux {
    use std::os::unix::process::ExitStatusExt;
    use std::path::Path;
    use std::{env, thread};

    use super::*;
    use crate::common::Process;

    #[test]
    fn a_full_disk_is_an_error_and_the_next_spill_works() {
        Process::new().rlimit(libc::RLIMIT_FSIZE, 300 * KIB).run(|| {
            // SAFETY: ignoring a signal runs no code. A write past the limit then fails, as on a full disk.
            unsafe { libc::signal(libc::SIGXFSZ, libc::SIG_IGN) };
            assert_fails_cleanly(granule::instance(), ErrorKind::Io, "cannot write to temp space");
            assert_spills(granule::instance());
        });
    }

    #[test]
    fn thousands_of_runs_need_one_descriptor() {
        Process::new().rlimit(libc::RLIMIT_NOFILE, 64).run(|| {
            let area = granule::instance().work_area("runs").limit(16 * KIB).open().unwrap();
            let segments: Vec<_> = (0..4000).map(|number| spill(&area, 100, number as u8)).collect();
            segments.into_iter().enumerate().for_each(|(number, one)| assert_holds(one, 100, number as u8));
            sort(&area, 4000 * 16 * KIB, 1).unwrap();
        });
    }

    #[test]
    fn six_processes_share_a_folder_and_one_is_killed() {
        let folder = env::var_os("SHARED_FOLDER").is_none().then(|| Folder::new("shared"));
        let scenario = || {
            let memory = tenant(Config::new().temp_folders([env::var_os("SHARED_FOLDER").unwrap()]));
            let area = memory.work_area("sort").limit(256 * KIB).open().unwrap();
            let _open = spill(&area, MIB, 0);
            if env::var("NUMBER").unwrap() == "3" {
                // SAFETY: it ends this process, and no other.
                unsafe { libc::raise(libc::SIGKILL) };
            }
            sort(&area, 8 * MIB, std::process::id().into()).unwrap();
        };
        let Some(folder) = folder else { return drop(Process::new().outcome(scenario)) };
        let name = thread::current().name().unwrap().to_owned();
        thread::scope(|scope| {
            for number in 0..6 {
                let process = Process::new().env("SHARED_FOLDER", &folder.0).env("NUMBER", number.to_string());
                let check = move || {
                    let Some(output) = process.outcome(scenario) else { return };
                    let expected = if number == 3 { (None, Some(libc::SIGKILL)) } else { (Some(0), None) };
                    assert_eq!((output.status.code(), output.status.signal()), expected, "{}", output.stderr);
                };
                thread::Builder::new().name(name.clone()).spawn_scoped(scope, check).unwrap();
            }
        });
        assert_eq!(fs::read_dir(&folder.0).unwrap().count(), 0);
    }

    #[test]
    fn a_folder_in_ram_shows_in_the_report() {
        let mounts = fs::read_to_string("/proc/mounts").unwrap();
        let in_ram = mounts.lines().any(|line| line.contains(" /dev/shm tmpfs ")) && Path::new("/dev/shm").is_dir();
        let report = tenant(Config::new().temp_folders(["/dev/shm", "/proc"])).report();
        assert_eq!(report.pga.temp.folders.iter().map(|one| one.in_memory).collect::<Vec<_>>(), [in_ram, false]);
        assert_eq!(report.to_string().contains("/dev/shm is in RAM"), in_ram);
    }
}

/// Lines from empty to several times as long as a reader without a buffer takes in at once.
fn spill_lines(area: &WorkArea) -> (Vec<String>, SpillReader) {
    let lines: Vec<_> = (0..300).map(|number| format!("{number},").repeat(number)).collect();
    let mut writer = area.spill();
    lines.iter().for_each(|line| writeln!(writer, "{line}").unwrap());
    (lines, writer.finish().unwrap())
}

#[test]
fn a_reader_gives_lines_with_or_without_room_for_its_buffer() {
    for (limit, has_buffer) in [(MIB, true), (KIB, false)] {
        let area = tenant(Config::new()).work_area("lines").limit(limit).open().unwrap();
        let (lines, mut reader) = spill_lines(&area);
        assert!((&mut reader).lines().map(Result::unwrap).eq(lines.iter().cloned()));
        assert!(reader.fill_buf().unwrap().is_empty());
        assert_eq!(area.used() != 0, has_buffer);

        reader.rewind().unwrap();
        assert!(BufReader::new(reader).lines().map(Result::unwrap).eq(lines));
    }
}

#[test]
fn a_reader_keeps_its_place_across_reads_seeks_and_a_late_buffer() {
    let area = tenant(Config::new()).work_area("lines").limit(KIB).open().unwrap();
    let (lines, mut reader) = spill_lines(&area);
    let text = (lines.join("\n") + "\n").into_bytes();
    for (round, start) in [5000, 5010, 4990, 0, 100_000, 90_000, 90_001, 7].into_iter().enumerate() {
        if round == 5 {
            area.remove_limit();
        }
        reader.seek(SeekFrom::Start(start as u64)).unwrap();
        let lent = reader.fill_buf().unwrap();
        assert!(!lent.is_empty() && text[start..].starts_with(lent));
        reader.consume(1);
        let mut next = [0; 1000];
        reader.read_exact(&mut next).unwrap();
        assert_eq!(next, text[start + 1..][..1000]);
    }
    assert!(area.used() != 0);

    reader.seek(SeekFrom::End(1)).unwrap();
    assert!(reader.fill_buf().unwrap().is_empty());
    reader.consume(usize::MAX);
    assert_eq!(reader.stream_position().unwrap(), reader.len() + 1);
}
