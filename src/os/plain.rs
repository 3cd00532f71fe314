//! The back end for every other system. Each item stands for the one of that name in `linux`.
//!
//! Memory goes back only in whole mappings, and no thread can empty another's heap.

use std::alloc::{GlobalAlloc, Layout, System};
use std::cell::Cell;
use std::ptr::NonNull;
use std::sync::atomic::Ordering::{Acquire, Relaxed, Release};
use std::sync::atomic::{AtomicPtr, AtomicU32};
use std::thread;
use std::time::Duration;

use super::Purpose;

pub(crate) const MAPPINGS_SPLIT: bool = false;
pub(crate) const SPAWNS_WITHOUT_ALLOCATING: bool = false;
pub(crate) const HUGE_PAGE: usize = 2 << 20;

/// Stored just before a mapping: the block of the system allocator that holds it.
type SystemBlock = (*mut u8, Layout);

pub(crate) fn page_size() -> usize {
    4096
}

pub(crate) fn map(len: usize, align: usize, _: Purpose) -> Option<NonNull<u8>> {
    // Aligning by hand lets the system supply untouched zeros, where it would otherwise write them.
    let align = align.max(page_size());
    let layout = Layout::array::<u8>(len.checked_add(align)?.checked_add(size_of::<SystemBlock>())?).ok()?;
    // SAFETY: the layout is not empty, and has room for an origin, the padding and `len` bytes.
    unsafe {
        let block = NonNull::new(System.alloc_zeroed(layout))?;
        let earliest = block.add(size_of::<SystemBlock>());
        let start = earliest.add(earliest.addr().get().wrapping_neg() % align);
        start.cast::<SystemBlock>().sub(1).write((block.as_ptr(), layout));
        Some(start)
    }
}

/// # Safety
/// The range must be a whole mapping, and never be used again.
pub(crate) unsafe fn unmap(start: NonNull<u8>, _: usize) {
    // SAFETY: `map` stored the origin there.
    unsafe {
        let (block, layout) = start.cast::<SystemBlock>().sub(1).read();
        System.dealloc(block, layout);
    }
}

pub(crate) unsafe fn discard(_: NonNull<u8>, _: usize) -> bool {
    false
}

pub(crate) fn lock_range(_: NonNull<u8>, _: usize, locked: bool) -> std::io::Result<()> {
    if locked { Err(std::io::ErrorKind::Unsupported.into()) } else { Ok(()) }
}

pub(crate) fn lock_limit() -> Option<usize> {
    None
}

pub(crate) unsafe fn remap(_: NonNull<u8>, _: usize, _: usize, _: bool) -> Option<NonNull<u8>> {
    None
}

pub(crate) fn advise_huge_pages(_: NonNull<u8>, _: usize, _: bool) {}

pub(crate) fn populate(_: NonNull<u8>, _: usize) {}

pub(crate) fn resident_in(_: NonNull<u8>, _: usize) -> usize {
    0
}

pub(crate) fn wait(word: &AtomicU32, expected: u32, _: Option<Duration>) {
    if word.load(Relaxed) == expected {
        thread::sleep(Duration::from_micros(50));
    }
}

pub(crate) fn wake(_: &AtomicU32, _: i32) {}

/// The handle of the latest background thread. None is ever freed, so [`rouse`] needs no lock.
static BACKGROUND: AtomicPtr<thread::Thread> = AtomicPtr::new(std::ptr::null_mut());

fn background() -> Option<&'static thread::Thread> {
    // SAFETY: the pointer is null, or to a box that is never freed or changed.
    unsafe { BACKGROUND.load(Acquire).as_ref() }
}

pub(crate) fn rest(word: &AtomicU32, expected: u32, timeout: Option<Duration>) {
    if background().is_none_or(|known| known.id() != thread::current().id()) {
        BACKGROUND.store(Box::into_raw(Box::new(thread::current())), Release);
    }
    // A `rouse` that came before the handle was stored is seen in the word, by the fences.
    std::sync::atomic::fence(std::sync::atomic::Ordering::SeqCst);
    if word.load(Relaxed) == expected {
        match timeout {
            Some(time) => thread::park_timeout(time),
            None => thread::park(),
        }
    }
}

pub(crate) fn rouse(_: &AtomicU32) {
    std::sync::atomic::fence(std::sync::atomic::Ordering::SeqCst);
    if let Some(thread) = background() {
        thread.unpark();
    }
}

pub(crate) fn keeping_errno<R>(calls: impl FnOnce() -> R) -> R {
    calls()
}

pub(crate) fn fence_all_threads() -> bool {
    false
}

/// This allocates.
pub(crate) fn spawn(body: fn()) -> bool {
    let started = thread::Builder::new().name("granule".into()).spawn(body);
    #[cfg(target_os = "linux")]
    if let Ok(handle) = &started {
        // SAFETY: this thread started it, and holds its only handle.
        unsafe {
            super::scheduling::free_from_starter(std::os::unix::thread::JoinHandleExt::as_pthread_t(handle) as _)
        };
    }
    started.is_ok()
}

#[cfg(not(target_os = "linux"))]
pub(crate) fn undo_demotion() {}

#[cfg(not(target_os = "linux"))]
pub(crate) fn is_demoted() -> bool {
    false
}

/// The standard library keeps its list of destructors in the system allocator.
pub(crate) fn at_thread_exit(hook: fn()) {
    struct Hook(Cell<fn()>);
    impl Drop for Hook {
        fn drop(&mut self) {
            self.0.get()();
        }
    }
    thread_local!(static HOOK: Hook = const { Hook(Cell::new(|| ())) });
    let _ = HOOK.try_with(|slot| slot.0.set(hook));
}

pub(crate) fn prepare() {
    #[cfg(target_os = "linux")]
    super::scheduling::note_start();
}

pub(crate) fn thread_id() -> u32 {
    static NEXT: AtomicU32 = AtomicU32::new(1);
    NEXT.fetch_add(1, Relaxed)
}

pub(crate) fn thread_name(_: u32) -> Option<String> {
    None
}
