//! Allocating, freeing and resizing a block of any layout, for any payer. No layout here is empty.

use std::alloc::Layout;
use std::ptr::NonNull;

use super::class::{Class, tag_room};
use super::large_block::Large;
use super::local::{Local, local};
use super::meter::Payer;
use super::vacant::{BlockHome, Vacant};
use super::{checks, upcalls};
use crate::budget::{Refusal, Tag};
use crate::reservoir::mark_of;

impl Payer {
    /// Allocates a block, whichever owner is entered. The layout must not be empty.
    pub(crate) fn allocate(self, layout: Layout) -> Result<NonNull<u8>, Refusal> {
        assert!(layout.size() != 0);
        allocate(local(), layout, false, local().prepare(self))
    }

    /// # Safety
    /// As for [`Owner::resize`](super::Owner::resize).
    pub(crate) unsafe fn resize(self, block: NonNull<u8>, old: Layout, new: Layout) -> Result<NonNull<u8>, Refusal> {
        // SAFETY: the caller's promise.
        unsafe { resize(local(), block, old, new, local().prepare(self)) }
    }
}

/// # Safety
/// `block` must be in use, with this layout.
#[inline]
unsafe fn place_of(block: NonNull<u8>, layout: Layout) -> BlockHome {
    // SAFETY: a layout that could have a class is never huge, so its block is in a region (MARK-1).
    let mark = Class::of(layout, false).map(|_| unsafe { mark_of(block.as_ptr()) });
    match mark.filter(|mark| !mark.is_large()).and_then(|mark| Class::of(layout, mark.is_tagged())) {
        Some(class) => BlockHome::Small(class),
        // SAFETY: it is in no page.
        None => BlockHome::Large(unsafe { Large::of(block, layout) }),
    }
}

#[inline]
pub(super) fn allocate(local: &Local, layout: Layout, zeroed: bool, payer: Payer) -> Result<NonNull<u8>, Refusal> {
    let made = match Class::of(layout, payer.tag != Tag::NONE) {
        Some(class) => allocate_small(local, class, layout, payer).map(|block| (block, layout.size())),
        None => Large::allocate(local, layout, zeroed, payer),
    };
    let (block, zero_from) = made.inspect_err(|refusal| refusal.settle(payer.tag))?;
    checks::enrol(block, layout);
    upcalls::wait_if_pressed();
    if zeroed {
        // SAFETY: the block is new, and has room for its layout.
        unsafe { block.write_bytes(0, zero_from.min(layout.size())) };
    }
    Ok(block)
}

#[inline]
fn allocate_small(local: &Local, class: Class, layout: Layout, payer: Payer) -> Result<NonNull<u8>, Refusal> {
    if !class.is_tagged() {
        return local.take(class);
    }
    local.pay(payer.tag, class.size(), payer.mode)?;
    let start = local.take(class).inspect_err(|_| local.refund(payer.tag, class.size()))?;
    // SAFETY: a tagged class has room for the tag before the block.
    unsafe {
        start.cast::<Tag>().write(payer.tag);
        Ok(start.add(tag_room(layout.align())))
    }
}

/// # Safety
/// The caller must give up a block of this layout.
#[inline]
pub(super) unsafe fn free(local: &Local, block: NonNull<u8>, layout: Layout) {
    checks::withdraw(block, layout);
    // SAFETY: the caller's promise, and a tagged block starts at its tag.
    unsafe {
        let (place, mut start) = (place_of(block, layout), block);
        match place {
            BlockHome::Small(class) if class.is_tagged() => {
                start = block.sub(tag_room(layout.align()));
                local.refund(start.cast::<Tag>().read(), class.size());
            }
            BlockHome::Small(_) => {}
            BlockHome::Large(large) => large.refund(local),
        }
        // A thread that only frees needs bins too.
        local.heap();
        checks::retire(block, layout, Vacant::new(start, place));
    }
}

/// Resizes a block, in place if it can. Unless it stays in its class, it passes to `payer`: a
/// buffer that grows inside a session is that session's.
///
/// # Safety
/// The caller must have a block of the old layout, and give it up if this succeeds.
pub(super) unsafe fn resize(
    local: &Local,
    block: NonNull<u8>,
    old: Layout,
    new: Layout,
    payer: Payer,
) -> Result<NonNull<u8>, Refusal> {
    checks::withdraw(block, old);
    // SAFETY: the caller's promise, and a new block does not overlap the old one.
    unsafe {
        let uncopied = match place_of(block, old) {
            _ if old.align() != new.align() => Ok(None),
            BlockHome::Small(class) => Ok((Class::of(new, class.is_tagged()) == Some(class)).then_some(block)),
            BlockHome::Large(large) => large.resize(local, new, payer),
        };
        if let Ok(Some(block)) = uncopied {
            checks::enrol(block, new);
            upcalls::wait_if_pressed();
            return Ok(block);
        }
        checks::enrol(block, old);
        uncopied.inspect_err(|refusal| refusal.settle(payer.tag))?;
        let moved = allocate(local, new, false, payer)?;
        block.copy_to_nonoverlapping(moved, old.size().min(new.size()));
        free(local, block, old);
        Ok(moved)
    }
}
