//! What the kernel says of this process and of its threads. Nothing here allocates.

use std::io::Write;
use std::time::Duration;

use super::files::read;

/// The process's resident memory that the kernel cannot drop: all but the pages of files.
pub(crate) fn held_by_process() -> Option<usize> {
    let mut buffer = [0; 4096];
    let status = read(&[b"/proc/self/status"], &mut buffer)?;
    let field = |name: &[u8]| {
        let rest = status.split(|&byte| byte == b'\n').find_map(|line| line.strip_prefix(name))?;
        str::from_utf8(rest).ok()?.split_whitespace().next()?.parse::<usize>().ok()?.checked_mul(1024)
    };
    // Linux before 4.5 has only the sum.
    field(b"RssAnon:").zip(field(b"RssShmem:")).map(|(anon, shared)| anon + shared).or_else(|| field(b"VmRSS:"))
}

/// What a thread is doing.
#[derive(Clone, Copy)]
pub(crate) struct Activity {
    /// Whether it sleeps until something wakes it. A thread that waits for a core or for the disk does not.
    pub(crate) sleeps: bool,
    /// The time that it has run for.
    pub(crate) cpu: Duration,
}

/// What the thread that has this [`thread_id`](super::thread_id) is doing, if the system says.
pub(crate) fn activity(thread: u32) -> Option<Activity> {
    /// Times in `/proc` are in hundredths of a second on every architecture that Rust supports.
    const TICK: Duration = Duration::from_millis(10);
    /// The fields between the state, which is the third, and `utime`, which is the fourteenth.
    const BEFORE_TIMES: usize = 10;
    let (mut path, mut buffer) = ([0; 48], [0; 512]);
    let mut rest = &mut path[..];
    write!(rest, "/proc/self/task/{thread}/stat").ok()?;
    let unused = rest.len();
    let stat = read(&[&path[..path.len() - unused]], &mut buffer)?;
    // The thread's name stands in parentheses before the state, and may hold any character.
    let mut fields = str::from_utf8(&stat[stat.iter().rposition(|&byte| byte == b')')? + 1..]).ok()?.split_whitespace();
    let sleeps = !matches!(fields.next()?, "R" | "D");
    let ticks: u32 = fields.skip(BEFORE_TIMES).take(2).map(|field| field.parse::<u32>().ok()).sum::<Option<_>>()?;
    Some(Activity { sleeps, cpu: TICK * ticks })
}
