//! Allocating, freeing and resizing a block of any layout, for any payer. No layout here is empty.

use std::alloc::Layout;
use std::ptr::NonNull;

use super::class::{Class, SMALL_MAX};
use super::label::{self, Label};
use super::large_block::Large;
use super::local::{Local, local};
use super::meter::Payer;
use super::vacant::{BlockHome, Vacant};
use super::{checks, large, overflow, upcalls};
use crate::budget::{Mode, Refusal, Tag};
use crate::reservoir;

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

#[inline]
pub(super) fn allocate(local: &Local, layout: Layout, zeroed: bool, payer: Payer) -> Result<NonNull<u8>, Refusal> {
    let (block, zero_from) = claim(local, layout, zeroed, payer)?;
    local.note_freed(layout, -1);
    if zeroed {
        // SAFETY: the block is new, and has room for its layout.
        unsafe { block.write_bytes(0, zero_from.min(layout.size())) };
    }
    Ok(block)
}

/// Returns a new block, and the offset from which it reads as zeros.
#[inline]
fn claim(local: &Local, layout: Layout, zeroed: bool, payer: Payer) -> Result<(NonNull<u8>, usize), Refusal> {
    let made = match (overflow::claim(local, layout, payer), Class::of(layout)) {
        (Some(made), _) => Ok(made),
        (None, Some(class)) => allocate_small(local, class, payer).map(|block| (block, layout.size())),
        (None, None) => Large::allocate(local, layout, zeroed, payer),
    };
    let (block, zero_from) = made.inspect_err(|refusal| refusal.settle(payer.tag))?;
    checks::enrol(block, layout);
    upcalls::wait_if_pressed();
    Ok((block, zero_from))
}

#[inline]
fn allocate_small(local: &Local, class: Class, payer: Payer) -> Result<NonNull<u8>, Refusal> {
    if payer.tag == Tag::NONE {
        return local.take(class, Tag::NONE);
    }
    let (class, owner) = (class.owned(), payer.tag);
    local.pay(owner, class.size(), payer.mode)?;
    let block = local.take(class, owner).inspect_err(|_| local.refund(owner, class.size()))?;
    // SAFETY: the block was just taken, and is paid for.
    unsafe {
        match Label::of(block.as_ptr()).assign(block.as_ptr(), class, owner) {
            true => Ok(block),
            false => join_page(local, block, class, owner),
        }
    }
}

/// Gives `owner` a block of a page that is private to another owner. If there is no memory for the page's tag table,
/// the block goes back and the owner is refunded.
///
/// # Safety
/// The caller must give up `block`, of the owned `class`, for which `owner` has paid.
#[cold]
pub(super) unsafe fn join_page(
    local: &Local,
    block: NonNull<u8>,
    class: Class,
    owner: Tag,
) -> Result<NonNull<u8>, Refusal> {
    let table_class = label::table_class(class);
    // SAFETY: the caller's promise, and the table was just taken. Once the page is shared, any owner can have its blocks.
    unsafe {
        let table = local.take(table_class, Tag::NONE).inspect_err(|_| {
            local.refund(owner, class.size());
            Vacant::new(block, BlockHome::Small(class)).release();
        })?;
        if let Some(unused) = label::share(block.as_ptr(), class, table) {
            Vacant::new(unused, BlockHome::Small(table_class)).release();
        }
        let assigned = Label::of(block.as_ptr()).assign(block.as_ptr(), class, owner);
        debug_assert!(assigned);
    }
    Ok(block)
}

/// # Safety
/// The caller must give up a block of this layout.
#[inline]
pub(super) unsafe fn free(local: &Local, block: NonNull<u8>, layout: Layout) {
    checks::withdraw(block, layout);
    local.note_freed(layout, 1);
    // SAFETY: the caller's promise, and the layout says whether the block is small.
    unsafe {
        let home = match Class::of(layout).map(|class| (class, Label::of(block.as_ptr()))) {
            Some((class, label)) if label.is_plain() => BlockHome::Small(class),
            Some((class, label)) if label.is_in_file() => BlockHome::Overflow(class),
            Some((class, label)) => {
                local.refund(label.owner(block.as_ptr(), class), class.size());
                BlockHome::Small(class.owned())
            }
            None => {
                let large = Large::of(block, layout);
                large.refund(local);
                BlockHome::Large(large)
            }
        };
        // A thread that only frees needs bins too.
        local.heap();
        checks::retire(block, layout, Vacant::new(block, home));
    }
}

/// Who is charged for a block. It is `NONE` for a small plain one.
///
/// # Safety
/// The caller must have a block of this layout.
unsafe fn owner_of(block: NonNull<u8>, layout: Layout) -> Tag {
    // SAFETY: the caller's promise, and the layout says whether the block is small.
    unsafe {
        match Class::of(layout).map(|class| (class, Label::of(block.as_ptr()))) {
            Some((_, label)) if label.is_plain() => Tag::NONE,
            Some((class, label)) => label.owner(block.as_ptr(), class),
            None => Large::of(block, layout).owner_and_bytes().0,
        }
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
        let uncopied = match Class::of(old) {
            _ if old.align() != new.align() => Ok(None),
            Some(class) => Ok((Class::of(new) == Some(class)).then_some(block)),
            None => Large::of(block, old).resize(local, new, payer),
        };
        if let Ok(Some(block)) = uncopied {
            checks::enrol(block, new);
            local.note_freed(old, 1);
            local.note_freed(new, -1);
            upcalls::wait_if_pressed();
            return Ok(block);
        }
        checks::enrol(block, old);
        uncopied.inspect_err(|refusal| refusal.settle(payer.tag))?;
        // An owner whose own block shrinks is at no fault, though it holds both blocks for a moment.
        let account = || if Class::of(old).is_some() { payer.tag } else { large::account_of(local, payer) };
        let is_excused = new.size() < old.size() && payer.mode == Mode::Soft && owner_of(block, old) == account();
        let payer = if is_excused { Payer { mode: Mode::Quiet, ..payer } } else { payer };
        let (moved, zero_from) = claim(local, new, false, payer)?;
        local.note_freed(new, -1);
        large::shed_unwritten(moved, old.size()..zero_from.min(new.size()));
        let len = old.size().min(new.size());
        match len > SMALL_MAX && [owner_of(block, old), owner_of(moved, new)].contains(&Tag::OVERFLOW) {
            true => reservoir::overflow::copy(block, moved, len),
            false => block.copy_to_nonoverlapping(moved, len),
        }
        free(local, block, old);
        Ok(moved)
    }
}
