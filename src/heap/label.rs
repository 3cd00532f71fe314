//! Who owns a small block. Nothing stands in the block itself: the *label* of its slice leads to the answer.
//!
//! ```text
//! 0       The page is plain. Its blocks have no owner.
//! odd     The page is private. The label is the tag of the one owner that has had blocks of it.
//!         A page of the overflow file has `Tag::OVERFLOW`.
//! even    The page is shared. The label leads to its tag table, which has an entry for each block.
//! ```
//!
//! An owned page starts private, and becomes shared when a second owner takes a block of it. So what one owner builds in
//! bulk costs no memory for tags. The LABEL rules in `docs/protocols.md` state the protocol.

use std::ptr::{self, NonNull};

use super::class::Class;
use crate::budget::Tag;
use crate::reservoir::{Extent, REGION, SLICE, label_of};
use crate::sync::UnsafeCell;
use crate::sync::atomic::Ordering::{AcqRel, Acquire, Release};

/// An entry of a tag table. Only the thread that has the block touches it (LABEL-2).
type TagCell = UnsafeCell<Tag>;

/// The label of a slice, as it was when it was read. It stays true for each block that its reader has (LABEL-3).
#[derive(Clone, Copy)]
#[repr(transparent)]
pub(super) struct Label(u64);

/// Where a block's entry stands, counted from the label of a shared page. That label is the table's address less this
/// figure for the page's first block, which saves looking for the page's start.
#[inline(always)]
fn entry_offset(block: *mut u8, class: Class) -> usize {
    class.divide(block.addr() % REGION) * size_of::<TagCell>()
}

impl Label {
    /// # Safety
    /// The caller must have `block`, which must be small.
    #[inline(always)]
    pub(super) unsafe fn of(block: *mut u8) -> Self {
        // SAFETY: the block keeps its page in use, and each page is labelled before it has a block in use (LABEL-1).
        Self(unsafe { label_of(block) }.load(Acquire))
    }

    #[inline(always)]
    pub(super) fn is_plain(self) -> bool {
        self.0 == Tag::NONE.to_bits()
    }

    #[inline(always)]
    pub(super) fn is_in_file(self) -> bool {
        self.0 == Tag::OVERFLOW.to_bits()
    }

    /// For an owned page: whether it has a tag table.
    #[inline(always)]
    fn is_shared(self) -> bool {
        self.0.is_multiple_of(2)
    }

    /// # Safety
    /// The label must be shared and that of `block`, which the caller has and which is of `class`.
    #[inline(always)]
    unsafe fn with_entry<R>(self, block: *mut u8, class: Class, access: impl FnOnce(&mut Tag) -> R) -> R {
        let entry = ptr::with_exposed_provenance::<TagCell>((self.0 as usize).wrapping_add(entry_offset(block, class)));
        // SAFETY: the table was filled before the label led to it, and lasts as long as the page (LABEL-2).
        unsafe { (*entry).with_mut(|tag| access(&mut *tag)) }
    }

    /// The owner of an owned block.
    ///
    /// # Safety
    /// The label must be that of `block`, which the caller has and which is of `class`.
    #[inline(always)]
    pub(super) unsafe fn owner(self, block: *mut u8, class: Class) -> Tag {
        // SAFETY: the caller's promise, and a label that is not shared is a tag.
        unsafe { if self.is_shared() { self.with_entry(block, class, |tag| *tag) } else { Tag::from_bits(self.0) } }
    }

    /// Records `owner` as the owner of a block of an owned page. False if the page is private to another owner.
    ///
    /// # Safety
    /// As for [`Label::owner`].
    #[inline(always)]
    pub(super) unsafe fn assign(self, block: *mut u8, class: Class, owner: Tag) -> bool {
        if self.0 == owner.to_bits() {
            return true;
        }
        if self.is_shared() {
            // SAFETY: the caller's promise.
            unsafe { self.with_entry(block, class, |tag| *tag = owner) };
        }
        self.is_shared()
    }
}

/// The plain class of the blocks that serve as tag tables for pages of `class`.
pub(super) fn table_class(class: Class) -> Class {
    Class::holding(usize::from(class.shape().blocks) * size_of::<TagCell>())
}

/// Makes the page of `block` shared. Returns `table` if the page has got another one meanwhile.
///
/// # Safety
/// The caller must have `block`, of the owned `class`, and give up `table`, a block of [`table_class`].
pub(super) unsafe fn share(block: *mut u8, class: Class, table: NonNull<u8>) -> Option<NonNull<u8>> {
    // SAFETY: the block keeps its page in use, and the table has room for an entry for each block.
    unsafe {
        let page = Extent::of_small(block);
        let start = page.start().as_ptr();
        let ours = table.as_ptr().expose_provenance().wrapping_sub(entry_offset(start, class)) as u64;
        let mut label = Label::of(start);
        if !label.is_shared() {
            let entries = (0..class.shape().blocks.into()).map(|number| table.cast::<TagCell>().add(number));
            entries.for_each(|entry| entry.write(TagCell::new(Tag::from_bits(label.0))));
            // The first slice decides a race. Both threads then label the others, so neither has to wait (LABEL-4).
            label.0 = label_of(start).compare_exchange(label.0, ours, AcqRel, Acquire).err().unwrap_or(ours);
        }
        (SLICE..page.bytes()).step_by(SLICE).for_each(|offset| label_of(start.add(offset)).store(label.0, Release));
        (label.0 != ours).then_some(table)
    }
}

/// The tag table of a page, if it has one.
///
/// # Safety
/// The caller must own the page, which must be of `class` and have no block in use.
pub(super) unsafe fn table_of(page: Extent, class: Class) -> Option<*mut u8> {
    let start = page.start().as_ptr();
    // SAFETY: the caller has every block of the page.
    let label = unsafe { Label::of(start) };
    let address = (label.0 as usize).wrapping_add(entry_offset(start, class));
    (class.is_owned() && label.is_shared()).then(|| ptr::with_exposed_provenance_mut(address))
}
