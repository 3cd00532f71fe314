//! Facts about the machine and the process's surroundings.

use std::ffi::{CStr, c_char};
use std::fmt;
use std::io::Write;

use super::available::{GroupUsage, Memory};

fn physical() -> Memory {
    #[cfg(unix)]
    // SAFETY: `sysconf` has no preconditions.
    let (pages, size) = unsafe { (libc::sysconf(libc::_SC_PHYS_PAGES), libc::sysconf(libc::_SC_PAGESIZE)) };
    #[cfg(not(unix))]
    let (pages, size) = (0, 0);
    let (bytes, source) = match pages > 0 && size > 0 {
        true => ((pages as usize).saturating_mul(size as usize), "physical memory"),
        false => (2 << 30, "an assumed 2 GiB of memory"),
    };
    Memory { bytes, contained: false, source }
}

pub(crate) fn memory() -> Memory {
    let physical = physical();
    #[cfg(target_os = "linux")]
    if let Ok(Some(group)) = super::cgroup::binding(physical.bytes) {
        return Memory { bytes: group.limit, contained: true, source: group.source };
    }
    physical
}

/// What the control group with the smallest limit holds now. `None` if no group has a limit, or its files do not say.
#[allow(dead_code, reason = "nothing reads it yet")]
pub(crate) fn held_by_group() -> Option<GroupUsage> {
    #[cfg(target_os = "linux")]
    return super::cgroup::binding(physical().bytes).ok()??.usage();
    #[cfg(not(target_os = "linux"))]
    return None;
}

/// How many processors this thread may run on.
pub(crate) fn cpus() -> usize {
    #[cfg(target_os = "linux")]
    // SAFETY: the set is plain bits, and the kernel is told its size.
    unsafe {
        let mut set: libc::cpu_set_t = std::mem::zeroed();
        if libc::sched_getaffinity(0, size_of_val(&set), &mut set) == 0 {
            return libc::CPU_COUNT(&set).max(1) as usize;
        }
    }
    #[cfg(unix)]
    // SAFETY: `sysconf` has no preconditions.
    return unsafe { libc::sysconf(libc::_SC_NPROCESSORS_ONLN) }.max(1) as usize;
    #[cfg(not(unix))]
    return std::thread::available_parallelism().map_or(1, usize::from);
}

/// Shows an environment variable to `read`, if it is set.
pub(crate) fn env<R>(name: &CStr, read: impl FnOnce(&[u8]) -> R) -> Option<R> {
    unsafe extern "C" {
        fn getenv(name: *const c_char) -> *const c_char;
    }
    // SAFETY: `getenv` gives null or a C string. Whoever changes the environment promises that no
    // other thread reads it meanwhile.
    unsafe {
        let value = getenv(name.as_ptr());
        (!value.is_null()).then(|| read(CStr::from_ptr(value).to_bytes()))
    }
}

/// Prints one line on standard error, cut short if it is very long.
pub(crate) fn warn(message: fmt::Arguments<'_>) {
    let mut line = [0; 400];
    let mut rest = &mut line[..399];
    let _ = write!(rest, "granule: {message}");
    let len = 399 - rest.len();
    line[len] = b'\n';
    #[cfg(unix)]
    // SAFETY: the range lies in `line`. A line this short is written whole or not at all.
    while unsafe { libc::write(2, line.as_ptr().cast(), len + 1) } < 0
        && std::io::Error::last_os_error().kind() == std::io::ErrorKind::Interrupted
    {}
    #[cfg(not(unix))]
    let _ = std::io::stderr().write_all(&line[..=len]);
}

/// The kernel's figures for resident memory, now and at its peak. This allocates.
pub(crate) fn resident_bytes() -> Option<(usize, usize)> {
    let status = std::fs::read("/proc/self/status").ok()?;
    let status = String::from_utf8_lossy(&status);
    let field = |name: &str| {
        let rest = status.lines().find_map(|line| line.strip_prefix(name))?;
        Some(rest.split_whitespace().next()?.parse::<usize>().ok()? * 1024)
    };
    Some((field("VmRSS:")?, field("VmHWM:")?))
}
