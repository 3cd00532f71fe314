//! Which blocks go to the overflow file: those of a session that is past its limit, once the free room is gone.

use std::alloc::Layout;
use std::ptr::NonNull;

use super::class::Class;
use super::frame::{Patron, with_frame};
use super::large_block::is_huge;
use super::local::Local;
use super::meter::Payer;
use super::{background, overflow_pages};
use crate::budget::{Mode, Refusal};
use crate::reservoir::{EXTENT_MAX, Mark, SLICE, overflow};
use crate::sync::Hold;

/// A large block gets this part more room than it asks for, since it has to be copied to grow past its room.
const SPARE_PART: usize = 16;

/// Shows `then` the session whose limit bounds this payer's block, if that block could go to the file at all.
#[inline]
fn with_answerable<R>(payer: Payer, then: impl FnOnce(&dyn Patron) -> Option<R>) -> Option<R> {
    // What the crate allocates under its locks may serve every session.
    if !overflow::is_on() || payer.mode != Mode::Soft || Hold::any() {
        return None;
    }
    with_frame(|frame| frame.answerable_for(payer.tag).and_then(then))
}

/// Whether `bytes` more of a session belong in the file.
fn is_due(local: &Local, patron: &dyn Patron, bytes: usize) -> bool {
    let account = patron.account();
    if account.is_alarmed() {
        return patron.free_room() < bytes;
    }
    // A small block is charged first, which raises the alarm for the next one. A large one must not be made at all.
    let wanted = bytes.saturating_add(patron.loading());
    if bytes <= super::class::SMALL_MAX || account.total().saturating_add(wanted) <= account.limit() {
        return false;
    }
    local.settle(0);
    patron.free_room() < bytes && !account.fits_own_limit(wanted)
}

/// Whether a block that grows by `bytes` has to move to the file.
#[inline]
pub(super) fn takes_growth(local: &Local, payer: Payer, bytes: usize) -> bool {
    bytes != 0 && with_answerable(payer, |patron| is_due(local, patron, bytes).then_some(())).is_some()
}

/// Returns a block in the file, and the offset from which it reads as zeros. `None` if it belongs in memory, or if the
/// file has no room.
#[inline]
pub(super) fn claim(local: &Local, layout: Layout, payer: Payer) -> Option<(NonNull<u8>, usize)> {
    with_answerable(payer, |patron| {
        // A page that was begun is filled without asking again.
        let class = Class::of(layout).filter(|_| overflow::used() != 0 && patron.account().is_alarmed());
        let at_hand = class.and_then(overflow_pages::take).map(|block| (block, layout.size()));
        at_hand.or_else(|| is_due(local, patron, layout.size()).then(|| claim_for(patron, layout))?)
    })
}

#[cold]
fn claim_for(patron: &dyn Patron, layout: Layout) -> Option<(NonNull<u8>, usize)> {
    let (size, used) = (layout.size(), overflow::used());
    let room = size.checked_add(size / SPARE_PART)?.checked_next_multiple_of(SLICE)?;
    let made = match Class::of(layout) {
        Some(class) => (overflow_pages::take_from_new_page(class)?, size),
        None if is_huge(layout) => (overflow::claim_huge(layout, room)?.start(), 0),
        None => (overflow::claim_extent(room.min(EXTENT_MAX), layout.align(), Mark::LARGE)?.start(), size),
    };
    let account = patron.account();
    if !account.is_alarmed() {
        account.tag().raise_alarm(Refusal { requested: size, limit: account.limit(), by: account.tag() });
    }
    patron.note_overflow(Class::of(layout).map_or(size, Class::page_bytes));
    if overflow::used() > used {
        background::note_overflow();
    }
    Some(made)
}
