//! Where and how urgently the process's threads run.
//!
//! A new thread inherits its processors, its policy and its nice value from the thread that starts it. The background
//! thread serves the whole process, so it gets the process's in their place. Some filters forbid the calls that change
//! them, so each is made only if there is something to change.

use std::sync::OnceLock;

use libc::{c_int, cpu_set_t, pid_t};

/// To the kernel, this number means the calling thread.
const THIS_THREAD: pid_t = 0;

/// The main thread's settings when the crate was first used, which is before most programs pin or demote it.
struct Scheduling {
    processors: cpu_set_t,
    policy: c_int,
    nice: c_int,
}

fn at_start() -> &'static Scheduling {
    static AT_START: OnceLock<Scheduling> = OnceLock::new();
    AT_START.get_or_init(|| {
        // A process that was started as idle or batch work stays so. A real-time policy is not for housekeeping.
        let policy =
            Some(policy(main_thread())).filter(|policy| [libc::SCHED_IDLE, libc::SCHED_BATCH].contains(policy));
        let (processors, nice) = (processors(main_thread()), nice(main_thread()));
        Scheduling { processors, policy: policy.unwrap_or(libc::SCHED_OTHER), nice }
    })
}

/// Records the process's settings, on the first call.
pub(super) fn note_start() {
    at_start();
}

fn main_thread() -> pid_t {
    std::process::id() as pid_t
}

/// The set is empty if the kernel does not say.
fn processors(thread: pid_t) -> cpu_set_t {
    // SAFETY: the set is plain bits, and the kernel is told its size.
    unsafe {
        let mut set: cpu_set_t = std::mem::zeroed();
        libc::sched_getaffinity(thread, size_of_val(&set), &mut set);
        set
    }
}

fn policy(thread: pid_t) -> c_int {
    // SAFETY: the call takes no pointer. It is made directly, because musl's wrapper always fails.
    let policy = unsafe { libc::syscall(libc::SYS_sched_getscheduler, thread) } as c_int;
    if policy < 0 { libc::SCHED_OTHER } else { policy & !libc::SCHED_RESET_ON_FORK }
}

fn nice(thread: pid_t) -> c_int {
    // SAFETY: the call takes no pointer.
    unsafe { libc::getpriority(libc::PRIO_PROCESS, thread as _) }
}

/// The processors that the process had at its start, and those that its main thread has gained since.
fn process_processors() -> cpu_set_t {
    let (mut set, now) = (at_start().processors, processors(main_thread()));
    for processor in 0..8 * size_of_val(&set) {
        // SAFETY: the number is that of a bit in the sets.
        unsafe {
            if libc::CPU_ISSET(processor, &now) {
                libc::CPU_SET(processor, &mut set);
            }
        }
    }
    set
}

/// How many processors the process had at its start, if the kernel says.
pub(super) fn count_processors() -> Option<usize> {
    // SAFETY: it only counts the set's bits.
    Some(unsafe { libc::CPU_COUNT(&at_start().processors) } as usize).filter(|&count| count != 0)
}

/// Gives a new thread the process's processors and policy. Its starter does this, because a thread that shares one
/// processor with a real-time starter, or has the idle policy, may not get to run.
///
/// # Safety
/// This thread must have started `thread`, and nobody may join or detach it meanwhile.
pub(super) unsafe fn free_from_starter(thread: libc::pthread_t) {
    let (wanted, inherited) = (process_processors(), processors(THIS_THREAD));
    // SAFETY: the handle is valid by the caller's promise, the set comes with its size, and zeros are a valid
    // `sched_param` for each of the policies.
    unsafe {
        if !libc::CPU_EQUAL(&wanted, &inherited) {
            libc::pthread_setaffinity_np(thread, size_of_val(&wanted), &wanted);
        }
        if policy(THIS_THREAD) != at_start().policy {
            libc::pthread_setschedparam(thread, at_start().policy, &std::mem::zeroed());
        }
    }
}

/// Gives this thread the process's policy and nice value, if it is demoted and the system lets it undo that.
pub(crate) fn undo_demotion() {
    // SAFETY: a thread's own handle is valid, and zeros are a valid `sched_param` for each of the policies.
    unsafe {
        if nice(THIS_THREAD) > at_start().nice {
            libc::setpriority(libc::PRIO_PROCESS, THIS_THREAD as _, at_start().nice);
        }
        if is_demoted() {
            libc::pthread_setschedparam(libc::pthread_self(), at_start().policy, &std::mem::zeroed());
        }
    }
}

/// Whether this thread gets less processor time than the process's threads did at the start.
pub(crate) fn is_demoted() -> bool {
    let start = at_start();
    (policy(THIS_THREAD) == libc::SCHED_IDLE && start.policy != libc::SCHED_IDLE) || nice(THIS_THREAD) > start.nice
}
