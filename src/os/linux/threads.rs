//! Waiting, fences, the background thread and the exit hook.

use std::ffi::c_void;
use std::mem::MaybeUninit;
use std::ptr;
use std::sync::atomic::Ordering::{AcqRel, Acquire, Relaxed};
use std::sync::atomic::{AtomicBool, AtomicU32, AtomicUsize};
use std::time::Duration;

use super::super::scheduling;

/// Whether [`spawn`] may be called from inside the allocator.
pub(crate) const SPAWNS_WITHOUT_ALLOCATING: bool = true;

/// Sleeps while `word` holds `expected`. It may return early, so callers loop.
pub(crate) fn wait(word: &AtomicU32, expected: u32, timeout: Option<Duration>) {
    let timeout = timeout.map(|time| {
        // SAFETY: `timespec` is plain integers, with private padding on some targets.
        let mut spec: libc::timespec = unsafe { std::mem::zeroed() };
        (spec.tv_sec, spec.tv_nsec) = (time.as_secs() as _, time.subsec_nanos() as _);
        spec
    });
    let timeout = timeout.as_ref().map_or(ptr::null(), ptr::from_ref);
    let operation = libc::FUTEX_WAIT | libc::FUTEX_PRIVATE_FLAG;
    // SAFETY: both pointers outlive the call, which only reads them.
    keeping_errno(|| unsafe { libc::syscall(libc::SYS_futex, word.as_ptr(), operation, expected, timeout) });
}

/// Wakes up to `count` threads in [`wait`].
pub(crate) fn wake(word: &AtomicU32, count: i32) {
    // SAFETY: the kernel uses the address only as a key.
    unsafe { libc::syscall(libc::SYS_futex, word.as_ptr(), libc::FUTEX_WAKE | libc::FUTEX_PRIVATE_FLAG, count) };
}

/// The background thread's [`wait`], which [`rouse`] ends.
pub(crate) use wait as rest;

pub(crate) fn rouse(word: &AtomicU32) {
    wake(word, 1);
}

/// A value that is dropped between a failed call and the look at `errno` must not change it.
pub(crate) fn keeping_errno<R>(calls: impl FnOnce() -> R) -> R {
    // SAFETY: the location is this thread's, and valid for as long as the thread runs.
    unsafe {
        let errno = libc::__errno_location();
        let saved = *errno;
        let result = calls();
        *errno = saved;
        result
    }
}

/// Runs a full fence on every running thread. False before Linux 4.14, or where a filter forbids it.
pub(crate) fn fence_all_threads() -> bool {
    const PRIVATE_EXPEDITED: libc::c_int = 1 << 3;
    const REGISTER_PRIVATE_EXPEDITED: libc::c_int = 1 << 4;
    // SAFETY: `membarrier` takes no pointers.
    let call = |command: libc::c_int| unsafe { libc::syscall(libc::SYS_membarrier, command, 0, 0) == 0 };
    call(PRIVATE_EXPEDITED) || (call(REGISTER_PRIVATE_EXPEDITED) && call(PRIVATE_EXPEDITED))
}

/// Starts a detached thread that takes no signals, with the process's processors and policy.
pub(crate) fn spawn(body: fn()) -> bool {
    extern "C" fn run(body: *mut c_void) -> *mut c_void {
        // SAFETY: the name fits the kernel's 16 bytes, and `spawn` passed a `fn()`.
        unsafe {
            libc::prctl(libc::PR_SET_NAME, c"granule".as_ptr());
            std::mem::transmute::<*mut c_void, fn()>(body)();
        }
        ptr::null_mut()
    }
    let mut attributes = MaybeUninit::uninit();
    let (mut all, mut before) = (MaybeUninit::uninit(), MaybeUninit::uninit());
    // SAFETY: each value is initialised by the first call that takes it. The new thread is not detached until the end.
    unsafe {
        if libc::pthread_attr_init(attributes.as_mut_ptr()) != 0 {
            return false;
        }
        // As much as a Rust thread gets: evicted values are dropped on it.
        libc::pthread_attr_setstacksize(attributes.as_mut_ptr(), 2 << 20);
        libc::sigfillset(all.as_mut_ptr());
        // A fault in a value's `Drop` must reach the program's handler.
        for fault in [libc::SIGSEGV, libc::SIGBUS, libc::SIGFPE, libc::SIGILL, libc::SIGSYS] {
            libc::sigdelset(all.as_mut_ptr(), fault);
        }
        libc::pthread_sigmask(libc::SIG_SETMASK, all.as_ptr(), before.as_mut_ptr());
        let mut thread = MaybeUninit::uninit();
        let result = libc::pthread_create(thread.as_mut_ptr(), attributes.as_ptr(), run, body as *mut c_void);
        libc::pthread_sigmask(libc::SIG_SETMASK, before.as_ptr(), ptr::null_mut());
        libc::pthread_attr_destroy(attributes.as_mut_ptr());
        if result == 0 {
            scheduling::free_from_starter(thread.assume_init());
            libc::pthread_detach(thread.assume_init());
        }
        result == 0
    }
}

/// Has `hook` run when this thread exits, after Rust's thread-local destructors.
pub(crate) fn at_thread_exit(hook: fn()) {
    /// The key plus one, or 0.
    static KEY: AtomicUsize = AtomicUsize::new(0);
    extern "C" fn run(hook: *mut c_void) {
        // SAFETY: the key's only values are the `fn()`s that are stored below.
        unsafe { std::mem::transmute::<*mut c_void, fn()>(hook)() }
    }
    // SAFETY: the key that is used was created, and the one that is deleted was never published.
    unsafe {
        if KEY.load(Acquire) == 0 {
            let mut key = 0;
            if libc::pthread_key_create(&mut key, Some(run)) != 0 {
                return;
            }
            if KEY.compare_exchange(0, key as usize + 1, AcqRel, Acquire).is_err() {
                libc::pthread_key_delete(key);
            }
        }
        libc::pthread_setspecific((KEY.load(Acquire) - 1) as libc::pthread_key_t, hook as *mut c_void);
    }
}

/// Readies the process for the rest of this module. No lock of the allocator may be held.
pub(crate) fn prepare() {
    static DONE: AtomicBool = AtomicBool::new(false);
    if !DONE.swap(true, Relaxed) {
        stay_loaded();
        scheduling::note_start();
        // Registering is instant while there is one thread, and takes milliseconds later.
        fence_all_threads();
    }
}

/// Keeps a shared library mapped after `dlclose`: exit hooks and the background thread run its code.
fn stay_loaded() {
    let object_at = |address: *const c_void| {
        let mut info = MaybeUninit::<libc::Dl_info>::uninit();
        // SAFETY: `dladdr` fills `info` when it succeeds.
        unsafe { (libc::dladdr(address, info.as_mut_ptr()) != 0).then(|| info.assume_init()) }
    };
    // SAFETY: `getauxval` has no preconditions.
    let program = object_at(ptr::without_provenance(unsafe { libc::getauxval(libc::AT_PHDR) } as usize));
    if let Some(ours) = object_at(stay_loaded as *const c_void)
        && program.is_none_or(|program| program.dli_fbase != ours.dli_fbase)
    {
        // SAFETY: the name is the loader's own, and `RTLD_NOLOAD` runs no code.
        unsafe { libc::dlopen(ours.dli_fname, libc::RTLD_LAZY | libc::RTLD_NOLOAD | libc::RTLD_NODELETE) };
    }
}

/// The kernel's number for this thread.
pub(crate) fn thread_id() -> u32 {
    // SAFETY: `gettid` takes nothing and cannot fail.
    unsafe { libc::syscall(libc::SYS_gettid) as u32 }
}

/// The name of a running thread. This allocates.
pub(crate) fn thread_name(id: u32) -> Option<String> {
    let name = std::fs::read(format!("/proc/self/task/{id}/comm")).ok()?;
    Some(String::from_utf8_lossy(name.trim_ascii_end()).into_owned())
}
