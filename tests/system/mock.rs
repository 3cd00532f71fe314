//! This program's own versions of the C library's calls. The linker prefers them, so the crate's
//! shipped code meets them unchanged. None of them allocates.

use std::ffi::{CStr, c_int, c_long, c_void};
use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::Relaxed;

use libc::syscall;

/// The variable that sets the size of a page for a whole process.
pub const PAGE_SIZE: &CStr = c"MOCK_PAGE_SIZE";

/// The calls whose address or length was not a multiple of the page, and all that had a range.
pub static MISALIGNED: AtomicUsize = AtomicUsize::new(0);
pub static RANGES: AtomicUsize = AtomicUsize::new(0);
/// The length of the standard library's own mappings, which are left alone.
static SIGNAL_STACK: AtomicUsize = AtomicUsize::new(0);

/// The calls that could have been made to fail, and the numbers of the first and the last that are.
pub static CALLS: AtomicUsize = AtomicUsize::new(0);
pub static FAILING: [AtomicUsize; 2] = [AtomicUsize::new(usize::MAX), AtomicUsize::new(0)];

fn fails() -> bool {
    (FAILING[0].load(Relaxed)..=FAILING[1].load(Relaxed)).contains(&CALLS.fetch_add(1, Relaxed))
}

/// The C library's own version of a function.
fn real<F: Copy>(name: &CStr) -> F {
    // SAFETY: each caller names the function's own type.
    unsafe { std::mem::transmute_copy(&libc::dlsym(libc::RTLD_NEXT, name.as_ptr())) }
}

pub fn real_page() -> usize {
    // SAFETY: no precondition.
    unsafe { libc::getauxval(libc::AT_PAGESZ) as usize }
}

fn page() -> usize {
    // SAFETY: `getenv` gives null or a C string, and no test changes its own environment.
    unsafe {
        let value = libc::getenv(PAGE_SIZE.as_ptr());
        if value.is_null() { real_page() } else { libc::atol(value) as usize }
    }
}

fn refuse(errno: c_int) -> c_long {
    // SAFETY: the location is this thread's.
    unsafe { *libc::__errno_location() = errno };
    -1
}

/// Does as a kernel does: refuses an address inside a page, and rounds the length up.
fn on_range(start: usize, len: usize, call: impl FnOnce(usize) -> c_long) -> c_long {
    RANGES.fetch_add(1, Relaxed);
    MISALIGNED.fetch_add(usize::from(!(start | len).is_multiple_of(page())), Relaxed);
    if start.is_multiple_of(page()) { call(len.next_multiple_of(page())) } else { refuse(libc::EINVAL) }
}

/// Maps memory at a boundary of the mock's page.
fn map_aligned(hint: usize, len: usize, access: c_int, flags: c_int) -> c_long {
    let padding = page() - real_page();
    // SAFETY: without `MAP_FIXED` no mapping is touched, and what is unmapped is the new one's padding.
    unsafe {
        let start =
            syscall(libc::SYS_mmap, hint, len + padding, access as c_long, flags as c_long, -1 as c_long, 0 as c_long);
        if start == -1 || padding == 0 {
            return start;
        }
        let lead = (start as usize).wrapping_neg() % page();
        syscall(libc::SYS_munmap, start, lead);
        syscall(libc::SYS_munmap, start as usize + lead + len, padding - lead);
        start + lead as c_long
    }
}

#[unsafe(no_mangle)]
extern "C" fn sysconf(name: c_int) -> c_long {
    let real = real::<extern "C" fn(c_int) -> c_long>(c"sysconf");
    match name {
        libc::_SC_PAGESIZE => page() as c_long,
        libc::_SC_PHYS_PAGES => real(name) / (page() / real_page()) as c_long,
        _ => real(name),
    }
}

/// The standard library maps each thread's signal stack through this, and the crate never does.
#[unsafe(no_mangle)]
unsafe extern "C" fn mmap64(hint: usize, len: usize, access: c_int, flags: c_int, file: c_int, at: c_long) -> c_long {
    SIGNAL_STACK.store(len, Relaxed);
    // SAFETY: the caller's promise.
    unsafe { syscall(libc::SYS_mmap, hint, len, access as c_long, flags as c_long, file as c_long, at) }
}

#[unsafe(no_mangle)]
unsafe extern "C" fn mmap(hint: usize, len: usize, access: c_int, flags: c_int, _: c_int, _: c_long) -> *mut c_void {
    assert!(flags & (libc::MAP_ANONYMOUS | libc::MAP_FIXED) == libc::MAP_ANONYMOUS);
    on_range(hint, len, |len| if fails() { refuse(libc::ENOMEM) } else { map_aligned(hint, len, access, flags) }) as _
}

#[unsafe(no_mangle)]
unsafe extern "C" fn munmap(start: usize, len: usize) -> c_int {
    // SAFETY: the caller's promise.
    let unmap = |len: usize| unsafe { syscall(libc::SYS_munmap, start, len) };
    if len == SIGNAL_STACK.load(Relaxed) { unmap(len) as c_int } else { on_range(start, len, unmap) as c_int }
}

#[unsafe(no_mangle)]
unsafe extern "C" fn mremap(start: usize, len: usize, new_len: usize, flags: c_int) -> *mut c_void {
    // SAFETY: the caller's promise, and the range that it moves to was mapped for that.
    let remap = |len: usize, new_len: usize| unsafe {
        if fails() {
            return refuse(libc::ENOMEM);
        } else if flags == 0 || page() == real_page() {
            return syscall(libc::SYS_mremap, start, len, new_len, flags as c_long);
        }
        let to = map_aligned(0, new_len, libc::PROT_NONE, libc::MAP_PRIVATE | libc::MAP_ANONYMOUS);
        syscall(libc::SYS_mremap, start, len, new_len, (flags | libc::MREMAP_FIXED) as c_long, to)
    };
    on_range(start, len, |len| on_range(start, new_len, |new_len| remap(len, new_len))) as _
}

#[unsafe(no_mangle)]
unsafe extern "C" fn madvise(start: usize, len: usize, advice: c_int) -> c_int {
    if fails() {
        return refuse([libc::EINVAL, libc::EAGAIN][CALLS.load(Relaxed) % 2]) as c_int;
    }
    // SAFETY: the caller's promise.
    on_range(start, len, |len| unsafe { syscall(libc::SYS_madvise, start, len, advice) }) as c_int
}

#[unsafe(no_mangle)]
unsafe extern "C" fn pthread_create(thread: usize, attributes: usize, body: usize, argument: usize) -> c_int {
    let real = real::<unsafe extern "C" fn(usize, usize, usize, usize) -> c_int>(c"pthread_create");
    // SAFETY: the caller's promise.
    if fails() { libc::EAGAIN } else { unsafe { real(thread, attributes, body, argument) } }
}

/// Only temp space writes with this. A write that does not fail is a short one.
#[unsafe(no_mangle)]
unsafe extern "C" fn pwrite64(file: c_int, bytes: usize, len: usize, at: c_long) -> c_long {
    let len = if len > 4096 { len - 100 } else { len };
    // SAFETY: the caller's promise.
    if fails() { refuse(libc::ENOSPC) } else { unsafe { syscall(libc::SYS_pwrite64, file as c_long, bytes, len, at) } }
}
