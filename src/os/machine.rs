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
    Memory { bytes, contained: false, source, address_limit: None }
}

pub(crate) fn memory() -> Memory {
    read_memory().unwrap_or_else(physical)
}

/// `None` if the process lacks the descriptors or the memory to look.
pub(super) fn read_memory() -> Option<Memory> {
    let machine = Memory { address_limit: address_limit(), ..physical() };
    #[cfg(target_os = "linux")]
    if let Some(group) = super::cgroup::binding(machine.bytes).ok()? {
        return Some(Memory { bytes: group.limit, contained: true, source: group.source, ..machine });
    }
    Some(machine)
}

/// See [`Memory::address_limit`]. Linux counts the heap's mappings against both limits.
pub(super) fn address_limit() -> Option<(usize, &'static str)> {
    #[cfg(target_os = "linux")]
    {
        let read = |(resource, name)| {
            let mut limit = libc::rlimit { rlim_cur: libc::RLIM_INFINITY, rlim_max: 0 };
            // SAFETY: the pointer is to a valid `rlimit`.
            unsafe { libc::getrlimit(resource, &mut limit) };
            let is_set = ![0, libc::RLIM_INFINITY].contains(&limit.rlim_cur);
            Some((usize::try_from(limit.rlim_cur).ok().filter(|_| is_set)?, name))
        };
        let limits = [(libc::RLIMIT_AS, "RLIMIT_AS (ulimit -v)"), (libc::RLIMIT_DATA, "RLIMIT_DATA (ulimit -d)")];
        limits.into_iter().filter_map(read).min()
    }
    #[cfg(not(target_os = "linux"))]
    None
}

/// What the control group with the smallest limit holds now. `None` if no group has a limit, or its files do not say.
pub(crate) fn held_by_group() -> Option<GroupUsage> {
    #[cfg(target_os = "linux")]
    return super::cgroup::binding(physical().bytes).ok()??.usage();
    #[cfg(not(target_os = "linux"))]
    return None;
}

/// How many processors the process may run on.
pub(crate) fn cpus() -> usize {
    #[cfg(target_os = "linux")]
    if let Some(count) = super::scheduling::count_processors() {
        return count;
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

/// Whether [`each_variable`] works here.
pub(crate) const LISTS_VARIABLES: bool = cfg!(target_os = "linux");

/// Shows the name and the value of each environment variable to `visit`.
pub(crate) fn each_variable(visit: impl Fn(&[u8], &[u8])) {
    #[cfg(target_os = "linux")]
    // SAFETY: `environ` is null, or a list of C strings that ends with null. Whoever changes the environment promises
    // that no other thread reads it meanwhile.
    unsafe {
        unsafe extern "C" {
            static mut environ: *const *const c_char;
        }
        let mut next = environ;
        while !next.is_null() && !(*next).is_null() {
            let mut parts = CStr::from_ptr(*next).to_bytes().splitn(2, |&byte| byte == b'=');
            visit(parts.next().unwrap_or_default(), parts.next().unwrap_or_default());
            next = next.add(1);
        }
    }
    #[cfg(not(target_os = "linux"))]
    let _ = visit;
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
    let [now, peak] = status(["VmRSS:", "VmHWM:"]);
    now.zip(peak)
}

/// The address space that is locked in physical memory, by whatever call. This allocates.
pub(crate) fn locked_bytes() -> usize {
    status(["VmLck:"])[0].unwrap_or(0)
}

fn status<const N: usize>(names: [&str; N]) -> [Option<usize>; N] {
    let status = std::fs::read("/proc/self/status").unwrap_or_default();
    let status = String::from_utf8_lossy(&status);
    names.map(|name| {
        let rest = status.lines().find_map(|line| line.strip_prefix(name))?;
        Some(rest.split_whitespace().next()?.parse::<usize>().ok()? * 1024)
    })
}
