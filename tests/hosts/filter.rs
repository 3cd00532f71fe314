//! The crate under a filter that kills the process for any system call that docs/hosts.md does not list.
#![cfg(target_arch = "x86_64")]

use std::hint::black_box;
use std::io::Write;
use std::os::unix::process::{CommandExt, ExitStatusExt};
use std::process::Command;
use std::time::Duration;
use std::{env, fs};

use granule::storage::{FileSink, FileStore};
use granule::{Cache, Config, Granule, KIB, MIB, instance};
use libc::{c_long, sock_filter};

use crate::common::folder::Folder;
use crate::common::host::Host;
use crate::common::{Process, within};

macro_rules! calls {
    ($($name:ident)+) => { &[$((stringify!($name), libc::$name)),+] };
}

const NUMBERS: &[(&str, c_long)] = calls! {
    SYS_mmap SYS_munmap SYS_mremap SYS_madvise SYS_membarrier SYS_futex SYS_sched_yield SYS_clock_gettime
    SYS_clock_nanosleep SYS_restart_syscall SYS_openat SYS_read SYS_pread64 SYS_lseek SYS_close SYS_fcntl SYS_statx
    SYS_fstat SYS_newfstatat SYS_sysinfo SYS_prlimit64 SYS_getpid SYS_gettid SYS_getrandom SYS_sched_getaffinity
    SYS_sched_getscheduler SYS_getpriority SYS_write SYS_clone SYS_clone3 SYS_mprotect SYS_brk SYS_rseq
    SYS_set_robust_list SYS_rt_sigaction SYS_rt_sigprocmask SYS_sigaltstack SYS_prctl SYS_exit SYS_pwrite64 SYS_ftruncate
    SYS_fallocate SYS_statfs SYS_unlink SYS_unlinkat SYS_rename SYS_renameat SYS_mkdir SYS_mkdirat SYS_getdents64
    SYS_readlink SYS_readlinkat SYS_getcwd SYS_writev SYS_flock SYS_fsync SYS_fdatasync
};
/// What the loader, the runtime and the test harness need beside those.
const STARTING: &[(&str, c_long)] = calls! {
    SYS_execve SYS_access SYS_arch_prctl SYS_set_tid_address SYS_poll SYS_ioctl SYS_seccomp SYS_exit_group
};
/// Set in the program that was started under the filter.
const FILTERED: &str = "FILTERED";

/// The calls in the manual's table, but for the rows that are not the default.
fn documented() -> Vec<c_long> {
    let page = include_str!("../../docs/hosts.md");
    let table = page.lines().skip_while(|line| *line != "| for | calls |").take_while(|line| line.starts_with('|'));
    let names = table.filter(|row| !row.starts_with("| Only")).flat_map(|row| row.split('`').skip(1).step_by(2));
    let number =
        |name: &str| NUMBERS.iter().find(|(known, _)| known[4..] == *name).unwrap_or_else(|| panic!("{name}")).1;
    names.map(number).collect()
}

/// From now on, any other call by any thread kills the process.
fn allow_only(calls: impl IntoIterator<Item = c_long>) {
    let step = |code: u32, k: u32, jf: u8| sock_filter { code: code as u16, jt: 0, jf, k };
    let mut steps = vec![step(libc::BPF_LD | libc::BPF_W | libc::BPF_ABS, 0, 0)];
    for call in calls {
        steps.extend([
            step(libc::BPF_JMP | libc::BPF_JEQ, call as u32, 1),
            step(libc::BPF_RET, libc::SECCOMP_RET_ALLOW, 0),
        ]);
    }
    steps.push(step(libc::BPF_RET, libc::SECCOMP_RET_KILL_PROCESS, 0));
    let program = libc::sock_fprog { len: steps.len() as u16, filter: steps.as_mut_ptr() };
    // SAFETY: the kernel only reads the program, which outlives the call.
    unsafe {
        assert_eq!(libc::prctl(libc::PR_SET_NO_NEW_PRIVS, 1, 0, 0, 0), 0);
        let flags = libc::SECCOMP_FILTER_FLAG_TSYNC;
        assert_eq!(libc::syscall(libc::SYS_seccomp, libc::SECCOMP_SET_MODE_FILTER, flags, &raw const program), 0);
    }
}

/// Starts this program again under the filter, so that the allocator's start is covered too, and then narrows it.
fn enter_filter() {
    if env::var_os(FILTERED).is_none() {
        let mut again = Command::new(env::current_exe().unwrap());
        again.args(env::args().skip(1)).env(FILTERED, "1");
        allow_only(documented().into_iter().chain(STARTING.iter().map(|(_, number)| *number)));
        panic!("{}", again.exec());
    }
    allow_only(documented().into_iter().chain([libc::SYS_exit_group]));
}

#[test]
fn everything_runs_under_the_documented_filter() {
    let host = Host::container("filter", 128 * MIB);
    host.process().run(|| {
        enter_filter();
        let (memory, folder) = (instance(), Folder::new("filtered"));
        memory.configure(Config::new().saved_sizes(folder.0.join("sizes"))).unwrap();
        let mut growing = black_box((vec![vec![1u8; 1000]; 40_000], vec![1u8; 11 * MIB])).1;
        growing.resize(40 * MIB, 1);
        drop(black_box(growing));
        let cache: Cache<u32, Vec<u8>> = memory.cache("values").open().unwrap();
        (0..3000).for_each(|key| drop(cache.get_or_insert_with(&key, || vec![1; 64 * KIB]).unwrap()));

        let session = memory.session("user").open().unwrap();
        session.work_area("spills").open().unwrap().spill().write_all(&vec![1; 4 * MIB]).unwrap();
        assert!(within(Duration::from_secs(30), || memory.report().pga.temp.folders[0].size == 0));

        let redo = memory.redo_buffer("redo", FileSink::open(folder.0.join("redo")).unwrap()).open().unwrap();
        let store = FileStore::open(folder.0.join("blocks")).unwrap();
        let file = memory.buffer_cache().file("blocks", store).redo(&redo).open().unwrap();
        file.create(0).unwrap()[0] = redo.append(b"change").unwrap() as u8;
        file.flush().unwrap();
        memory.save_sizes().unwrap();
        Granule::set_background(false);
        memory.trim();
        assert!(fs::exists(folder.0.join("sizes")).unwrap());
    });
}

#[test]
fn the_filter_kills_for_a_call_that_is_not_listed() {
    let output = Process::new().rlimit(libc::RLIMIT_CORE, 0).outcome(|| {
        enter_filter();
        // SAFETY: the range is empty, so nothing is written.
        unsafe { libc::mincore(std::ptr::null_mut(), 0, std::ptr::null_mut()) };
    });
    assert!(output.is_none_or(|output| output.status.signal() == Some(libc::SIGSYS)));
}
