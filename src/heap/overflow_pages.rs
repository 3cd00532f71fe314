//! Small blocks in the overflow file.
//!
//! They must never reach a thread's bins, from which any owner would get them. So they have pages of their own, all under
//! one lock. Each class fills one page at a time, and reuses only that page's blocks, since older ones may be on the disk.

use std::ptr::NonNull;

use super::class::{CLASSES, Class};
use crate::budget::Tag;
use crate::os::lock::RawLock;
use crate::reservoir::{Extent, Mark, SLICE, overflow};

/// The lock of the file is taken once for this many freed bytes.
const FREED_STEP: usize = 256 << 10;

/// The state of a page, which stands in its descriptor. The lock guards it.
struct PageFill {
    /// Its blocks that are in use.
    live: usize,
    /// The bytes at its start that have been handed out.
    filled: usize,
    /// The last block that was freed while it was being filled. Each such block starts with the one before.
    freed: Option<NonNull<u8>>,
}

struct OpenPages {
    /// The page that each class is filling.
    pages: [Option<Extent>; CLASSES],
    freed_bytes: usize,
}

// SAFETY: it holds addresses of pages, which any thread may use.
unsafe impl Send for OpenPages {}

static OPEN: RawLock<OpenPages> = RawLock::new(OpenPages { pages: [None; _], freed_bytes: 0 });

/// # Safety
/// The page must be of `class`, and the lock be held.
unsafe fn take_from(page: Extent, class: Class) -> Option<NonNull<u8>> {
    // SAFETY: the caller's promise. A freed block holds a link, and one that is cut off ends within the page.
    unsafe {
        let fill = &mut *page.state::<PageFill>();
        let block = match fill.freed {
            Some(block) => {
                fill.freed = block.cast().read();
                block
            }
            None if fill.filled + class.size() > page.bytes() => return None,
            None => {
                fill.filled += class.size();
                page.start().add(fill.filled - class.size())
            }
        };
        fill.live += 1;
        Some(block)
    }
}

/// Takes a block of a plain class from the page that is being filled, if that has one.
#[inline]
pub(super) fn take(class: Class) -> Option<NonNull<u8>> {
    let open = OPEN.lock();
    // SAFETY: each page is of its class, and the lock is held.
    open.pages[class.number()].and_then(|page| unsafe { take_from(page, class) })
}

/// [`take`], from a new page if need be. `None` if the file has no room.
pub(super) fn take_from_new_page(class: Class) -> Option<NonNull<u8>> {
    let filling = &mut OPEN.lock().pages[class.number()];
    // SAFETY: each page is of its class, and the lock is held. A new one is nobody else's, and its state is zeros.
    unsafe {
        filling.and_then(|page| take_from(page, class)).or_else(|| {
            let page = overflow::claim_extent(class.page_bytes(), SLICE, Mark::PAGE)?;
            page.label(Tag::OVERFLOW.to_bits());
            crate::os::populate(page.start(), page.bytes());
            take_from(*filling.insert(page), class)
        })
    }
}

/// # Safety
/// The caller must give up a block that was taken here for this class.
pub(super) unsafe fn put(block: NonNull<u8>, class: Class) {
    let mut open = OPEN.lock();
    // SAFETY: the block keeps its page in use, and has room for a link. The lock is held. A page is freed only when it
    // has no block in use, and no class is filling it.
    unsafe {
        let page = Extent::of_small(block.as_ptr());
        let fill = &mut *page.state::<PageFill>();
        fill.live -= 1;
        if open.pages[class.number()] == Some(page) {
            block.cast().write(fill.freed.replace(block));
        } else if fill.live == 0 {
            overflow::free_extent(page);
        }
    }
    open.freed_bytes += class.size();
    if open.freed_bytes >= FREED_STEP {
        overflow::note_touched(std::mem::take(&mut open.freed_bytes));
    }
}

/// Frees the pages that are being filled and have no block in use.
pub(super) fn release_empty() {
    if overflow::used() == 0 {
        return;
    }
    for filling in &mut OPEN.lock().pages {
        // SAFETY: the lock is held, and the page is taken out of the list before it is freed.
        unsafe {
            if let Some(page) = filling.take_if(|page| (*page.state::<PageFill>()).live == 0) {
                overflow::free_extent(page);
            }
        }
    }
}

/// # Safety
/// As for `RawLock::hold_for_fork`.
pub(super) unsafe fn hold_for_fork(held: bool) {
    // SAFETY: the caller's promise.
    unsafe {
        OPEN.hold_for_fork(held);
        overflow::hold_for_fork(held);
    }
}
