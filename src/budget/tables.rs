//! The memory of the allocator's own tables: the accounts, and each thread's record.

use std::ptr::NonNull;

use crate::os;
use crate::sync::atomic::AtomicUsize;
use crate::sync::atomic::Ordering::Relaxed;
use crate::sync::global;

global! {
    pub(super) static TABLE_BYTES: AtomicUsize = AtomicUsize::new(0);
}

pub(super) fn map_records(len: usize) -> Option<NonNull<u8>> {
    os::map(len.checked_next_multiple_of(os::page_size())?, os::page_size(), os::Purpose::Pieces)
}

/// Maps zeros, aligned to a page, for a record that lasts as long as the process, and for `sparse`
/// bytes after it that are mostly untouched.
pub(crate) fn map_table(len: usize, sparse: usize) -> Option<NonNull<u8>> {
    let start = map_records(len + sparse)?;
    os::advise_huge_pages(start, (len + sparse).next_multiple_of(os::page_size()), false);
    TABLE_BYTES.fetch_add(len, Relaxed);
    Some(start)
}

/// The bytes of accounts and thread records. They are reused but not returned, and not charged.
pub(crate) fn table_bytes() -> usize {
    TABLE_BYTES.load(Relaxed)
}
