//! What the kernel says of this process and of its threads. Nothing here allocates.

use std::time::Duration;

/// What a thread is doing.
#[derive(Clone, Copy)]
pub(crate) struct Activity {
    /// Whether it sleeps until something wakes it. A thread that waits for a core or for the disk does not.
    pub(crate) sleeps: bool,
    /// The time that it has run for.
    pub(crate) cpu: Duration,
}

/// The process's resident memory that the kernel cannot drop, which is all but the pages of files.
pub(crate) fn held_by_process() -> Option<usize> {
    // The plain back end keeps freed memory resident, which would look like memory outside the heap.
    if cfg!(granule_plain_os) {
        return None;
    }
    // Linux before 4.5 has only the sum.
    let [whole, anonymous, shared] = status_sizes([b"VmRSS:", b"RssAnon:", b"RssShmem:"]);
    anonymous.zip(shared).map(|(anonymous, shared)| anonymous + shared).or(whole)
}

/// The process's resident pages of files, in bytes.
pub(crate) fn resident_in_files() -> Option<usize> {
    status_sizes([b"RssFile:"])[0]
}

/// The bytes on the lines of the process's status that start with these names.
#[cfg(target_os = "linux")]
fn status_sizes<const N: usize>(names: [&[u8]; N]) -> [Option<usize>; N] {
    let mut sizes = [None; N];
    let kibibytes = |rest: &[u8]| str::from_utf8(rest).ok()?.split_whitespace().next()?.parse::<usize>().ok();
    let read = |line: &[u8]| {
        for (name, size) in names.iter().zip(&mut sizes) {
            *size = size.or_else(|| kibibytes(line.strip_prefix(*name)?)?.checked_mul(1024));
        }
        std::ops::ControlFlow::Continue(())
    };
    super::kernel_file::each_line(&[b"/proc/self/status"], read).map_or([None; N], |_| sizes)
}

/// What the thread that has this [`thread_id`](super::thread_id) is doing, if the system says.
#[cfg(target_os = "linux")]
pub(crate) fn activity(thread: u32) -> Option<Activity> {
    use std::io::{Cursor, Read, Write};

    /// The fields between the state, which is the third, and `utime` and `stime`, which are the 14th and the 15th.
    const BEFORE_TIMES: usize = 10;
    let (mut number, mut buffer) = (Cursor::new([0; 10]), [0; 512]);
    // The plain back end numbers its threads by itself.
    write!(number, "{}", Some(thread).filter(|_| !cfg!(granule_plain_os))?).ok()?;
    let path = [&b"/proc/self/task/"[..], &number.get_ref()[..number.position() as usize], b"/stat"];
    let len = super::kernel_file::open(&path).ok()?.read(&mut buffer).ok()?;
    // The thread's name stands in parentheses before the state, and may hold any character.
    let stat = buffer[..len].rsplit(|&byte| byte == b')').next()?;
    let mut fields = str::from_utf8(stat).ok()?.split_whitespace();
    let sleeps = !matches!(fields.next()?, "R" | "D");
    let ticks: u64 = fields.skip(BEFORE_TIMES).take(2).map(|field| field.parse::<u64>().ok()).sum::<Option<_>>()?;
    // SAFETY: `sysconf` has no preconditions.
    let per_second = u32::try_from(unsafe { libc::sysconf(libc::_SC_CLK_TCK) }).ok()?;
    Some(Activity { sleeps, cpu: Duration::from_secs(ticks).checked_div(per_second)? })
}

#[cfg(not(target_os = "linux"))]
fn status_sizes<const N: usize>(_: [&[u8]; N]) -> [Option<usize>; N] {
    [None; N]
}

#[cfg(not(target_os = "linux"))]
pub(crate) fn activity(_: u32) -> Option<Activity> {
    None
}
