//! The record of one thread's heap, which outlasts the thread.

use std::cell::UnsafeCell;
use std::ptr::NonNull;

use super::thread::ThreadHeap;
use crate::budget::Account;

/// A heap with what the registry knows of it. The area of its stacks follows it.
#[repr(C)]
pub(super) struct HeapRecord {
    pub(super) heap: ThreadHeap,
    /// Guarded by the registry's lock.
    pub(super) entry: UnsafeCell<RegistryEntry>,
}

// SAFETY: `entry` is reached only through the registry, under its lock.
unsafe impl Sync for HeapRecord {}

pub(super) type RecordLink = Option<&'static HeapRecord>;

pub(super) struct RegistryEntry {
    pub(super) next: RecordLink,
    pub(super) previous: RecordLink,
    pub(super) shard: usize,
    pub(super) area: NonNull<u8>,
    pub(super) account: Option<Account>,
}
