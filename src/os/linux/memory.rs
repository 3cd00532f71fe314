//! Anonymous mappings. Every address and length here is a multiple of [`page_size`].

use std::io;
use std::os::unix::fs::FileExt;
use std::ptr::{self, NonNull};
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicBool, AtomicUsize};

use super::super::kernel_file;
use super::threads::keeping_errno;
use crate::os::Purpose;

/// Whether a part of a mapping can be unmapped or remapped on its own.
pub(crate) const MAPPINGS_SPLIT: bool = true;

/// The size of a transparent huge page on kernels with 4 KiB pages. Only speed depends on it.
pub(crate) const HUGE_PAGE: usize = 2 << 20;

pub(crate) fn page_size() -> usize {
    static SIZE: AtomicUsize = AtomicUsize::new(0);
    if SIZE.load(Relaxed) == 0 {
        // SAFETY: `sysconf` has no preconditions, and this name never fails on Linux.
        SIZE.store(unsafe { libc::sysconf(libc::_SC_PAGESIZE) } as usize, Relaxed);
    }
    SIZE.load(Relaxed)
}

fn map_near(hint: usize, len: usize, purpose: Purpose) -> Option<NonNull<u8>> {
    let reserve = if purpose == Purpose::Pieces { libc::MAP_NORESERVE } else { 0 };
    let flags = libc::MAP_PRIVATE | libc::MAP_ANONYMOUS | reserve;
    let access = libc::PROT_READ | libc::PROT_WRITE;
    // SAFETY: without `MAP_FIXED` the address is a hint, and no existing mapping is touched.
    mapped(unsafe { libc::mmap(ptr::without_provenance_mut(hint), len, access, flags, -1, 0) })
}

fn mapped(result: *mut libc::c_void) -> Option<NonNull<u8>> {
    NonNull::new(result.cast()).filter(|_| result != libc::MAP_FAILED)
}

/// Maps `len` bytes of zeros at a multiple of `align`.
pub(crate) fn map(len: usize, align: usize, purpose: Purpose) -> Option<NonNull<u8>> {
    // Two tries at the exact length come first: they need no spare address space, and they keep
    // neighbours adjacent, so that the kernel merges them into one mapping.
    let mut hint = 0;
    for _ in 0..2 {
        let start = map_near(hint, len, purpose)?;
        if start.addr().get().is_multiple_of(align) {
            return Some(start);
        }
        hint = start.addr().get() & !(align - 1);
        // SAFETY: the mapping was just made, and nobody has seen it.
        unsafe { unmap(start, len) };
    }
    let padded = map_near(0, len.checked_add(align)?, purpose)?;
    let lead = align - padded.addr().get() % align;
    // SAFETY: `lead <= align`, so all three parts lie in the mapping, which nobody has seen.
    unsafe {
        unmap(padded, lead);
        unmap(padded.add(lead + len), align - lead);
        Some(padded.add(lead))
    }
}

/// # Safety
/// The range must be mapped by this module, and never be used again.
pub(crate) unsafe fn unmap(start: NonNull<u8>, len: usize) {
    // SAFETY: the caller gives the range up. `munmap` fails where it would split a mapping past the
    // kernel's count of them. The addresses are then lost, but the memory still goes back.
    unsafe {
        if len != 0 && libc::munmap(start.as_ptr().cast(), len) != 0 {
            discard(start, len);
        }
    }
}

/// Returns the memory behind a range. True if it now reads as zeros; false for memory that
/// the program has locked.
///
/// # Safety
/// The range must be mapped by this module, and its contents be of no use to anyone.
pub(crate) unsafe fn discard(start: NonNull<u8>, len: usize) -> bool {
    /// From Linux 5.18.
    const MADV_DONTNEED_LOCKED: libc::c_int = 24;
    // SAFETY: the caller gives the contents up.
    let advise = |advice| unsafe { libc::madvise(start.as_ptr().cast(), len, advice) == 0 };
    advise(libc::MADV_DONTNEED) || (LOCKS.load(Relaxed) && advise(MADV_DONTNEED_LOCKED))
}

/// Whether [`lock_range`] has locked anything.
static LOCKS: AtomicBool = AtomicBool::new(false);

/// Keeps each page of a range in physical memory from when it is first touched, or ends that.
pub(crate) fn lock_range(start: NonNull<u8>, len: usize, locked: bool) -> io::Result<()> {
    const MLOCK_ONFAULT: libc::c_uint = 1;
    LOCKS.fetch_or(locked, Relaxed);
    // SAFETY: neither call changes any contents, whatever the range.
    let result = unsafe {
        match locked {
            true => libc::syscall(libc::SYS_mlock2, start.as_ptr(), len, MLOCK_ONFAULT),
            false => libc::munlock(start.as_ptr().cast(), len).into(),
        }
    };
    if result == 0 { Ok(()) } else { Err(io::Error::last_os_error()) }
}

/// `RLIMIT_MEMLOCK`, if there is one.
pub(crate) fn lock_limit() -> Option<usize> {
    let mut limit = libc::rlimit { rlim_cur: libc::RLIM_INFINITY, rlim_max: 0 };
    // SAFETY: the pointer is to a valid `rlimit`.
    unsafe { libc::getrlimit(libc::RLIMIT_MEMLOCK, &mut limit) };
    usize::try_from(limit.rlim_cur).ok().filter(|_| limit.rlim_cur != libc::RLIM_INFINITY)
}

/// Grows a range without copying. It keeps an alignment above the page size only if it stays.
///
/// # Safety
/// The range must be mapped by this module and be the caller's alone. After success only the
/// returned pointer may be used.
pub(crate) unsafe fn remap(start: NonNull<u8>, len: usize, new_len: usize, may_move: bool) -> Option<NonNull<u8>> {
    // SAFETY: the range is the caller's, and a failed `mremap` leaves it as it was.
    let resize = |to: usize, flags| mapped(unsafe { libc::mremap(start.as_ptr().cast(), len, to, flags) });
    resize(new_len, 0).or_else(|| {
        // The kernel puts a whole number of huge pages at a huge page's boundary, so they move whole.
        let padded = new_len.checked_next_multiple_of(HUGE_PAGE).filter(|_| may_move)?;
        let moved = resize(padded, libc::MREMAP_MAYMOVE)?;
        // SAFETY: the padding is the end of the mapping that was just made.
        unsafe { unmap(moved.add(new_len), padded - new_len) };
        Some(moved)
    })
}

/// Makes a range resident, if it is made of whole pages, which takes about 0.6 of the time of a fault for each. Kernels before
/// 5.14 refuse, harmlessly.
pub(crate) fn populate(start: NonNull<u8>, len: usize) {
    const MADV_POPULATE_WRITE: libc::c_int = 23;
    if (start.addr().get() | len).is_multiple_of(page_size()) {
        // SAFETY: this advice changes no contents, whatever the range.
        unsafe { libc::madvise(start.as_ptr().cast(), len, MADV_POPULATE_WRITE) };
    }
}

/// Asks for transparent huge pages in a range, or for none. Kernels without them refuse, harmlessly.
pub(crate) fn advise_huge_pages(start: NonNull<u8>, len: usize, wanted: bool) {
    let advice = if wanted { libc::MADV_HUGEPAGE } else { libc::MADV_NOHUGEPAGE };
    // SAFETY: this advice changes no contents, whatever the range.
    unsafe { libc::madvise(start.as_ptr().cast(), len, advice) };
}

/// How many bytes are resident in the pages that hold a range of up to [`HUGE_PAGE`]; 0 if the kernel does not say.
///
/// `mincore` would tell the same, but systemd's usual filter of system calls kills a process for it. The file is opened
/// each time, because a program may close descriptors that it does not know, and a forked child needs its own.
pub(crate) fn resident_in(start: NonNull<u8>, len: usize) -> usize {
    /// The file has a word for each page, with this bit set if the page is in physical memory.
    const PRESENT: u64 = 1 << 63;
    const WORD: usize = size_of::<u64>();
    // No page is smaller than 4 KiB.
    let mut words = [[0; WORD]; HUGE_PAGE / 4096];
    let words = &mut words[..len.min(HUGE_PAGE).div_ceil(page_size())];
    let offset = (start.addr().get() / page_size() * WORD) as u64;
    let read = || kernel_file::open(&[b"/proc/self/pagemap"])?.read_exact_at(words.as_flattened_mut(), offset);
    match keeping_errno(read) {
        Ok(()) => words.iter().filter(|&&word| u64::from_ne_bytes(word) & PRESENT != 0).count() * page_size(),
        Err(_) => 0,
    }
}
