//! The kernel's figures for this process. Those on memory are read without allocating.

use std::fs::{self, File};
use std::io::Read;

/// The number after `name` in a file of `/proc`.
fn field(path: &str, name: &str) -> usize {
    let mut buffer = [0; 8192];
    let (mut file, mut length) = (File::open(path).unwrap(), 0);
    while let count @ 1.. = file.read(&mut buffer[length..]).unwrap() {
        length += count;
    }
    let text = str::from_utf8(&buffer[..length]).unwrap();
    let line = text.lines().find_map(|line| line.strip_prefix(name));
    line.and_then(|line| line.split_whitespace().next()?.parse().ok()).unwrap_or_else(|| panic!("no {name} in {path}"))
}

/// `VmRSS`, in bytes.
pub fn resident() -> usize {
    field("/proc/self/status", "VmRSS:") * 1024
}

/// `VmHWM`, in bytes.
pub fn peak() -> usize {
    field("/proc/self/status", "VmHWM:") * 1024
}

/// The bytes given up with `MADV_FREE` that the kernel has not taken yet.
pub fn lazy_free() -> usize {
    field("/proc/self/smaps_rollup", "LazyFree:") * 1024
}

/// The resident bytes that cannot be swapped out.
pub fn locked() -> usize {
    field("/proc/self/smaps_rollup", "Locked:") * 1024
}

/// `MemTotal`, in bytes.
pub fn physical_memory() -> usize {
    field("/proc/meminfo", "MemTotal:") * 1024
}

pub fn threads() -> usize {
    field("/proc/self/status", "Threads:")
}

/// Page faults so far, minor and major.
pub fn faults() -> usize {
    // SAFETY: `rusage` is all integers, and `getrusage` gets a valid pointer to one.
    let usage = unsafe {
        let mut usage = std::mem::zeroed();
        assert_eq!(libc::getrusage(libc::RUSAGE_SELF, &mut usage), 0);
        usage
    };
    (usage.ru_minflt + usage.ru_majflt) as usize
}

pub fn mappings() -> usize {
    fs::read_to_string("/proc/self/maps").unwrap().lines().count()
}

/// The bytes of the mappings that have asked for transparent huge pages. This allocates.
pub fn advised_huge() -> usize {
    let (mut size, mut advised) = (0, 0);
    for line in fs::read_to_string("/proc/self/smaps").unwrap().lines() {
        let mut words = line.split_whitespace();
        match words.next() {
            Some("Size:") => size = words.next().unwrap().parse::<usize>().unwrap() * 1024,
            Some("VmFlags:") if words.any(|flag| flag == "hg") => advised += size,
            _ => {}
        }
    }
    advised
}

/// The resident memory at the start of a scenario, to measure from.
#[derive(Clone, Copy)]
pub struct Baseline(usize);

impl Baseline {
    pub fn now() -> Self {
        Self(resident())
    }

    pub fn resident(self) -> usize {
        resident().saturating_sub(self.0)
    }

    pub fn peak(self) -> usize {
        peak().saturating_sub(self.0)
    }
}

pub fn main_thread_sleeps() -> bool {
    fs::read_to_string("/proc/self/status").unwrap().contains("State:\tS")
}

/// The resident memory that is not the pages of files.
pub fn anonymous() -> usize {
    field("/proc/self/status", "RssAnon:")
}
