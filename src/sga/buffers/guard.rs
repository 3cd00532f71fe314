//! The guards that pin a block.

use std::marker::PhantomData;
use std::mem::ManuallyDrop;
use std::ops::{Deref, DerefMut};
use std::{fmt, thread};

use super::access::Intent;
use super::buffer::{Buffer, Key, POISONED};
use super::pool::BlockPool;
use super::source::BlockSource;
use crate::error::Error;
use crate::sga::lockfree::Pin;
use crate::sga::waits::counted;

/// A guard stays on its thread, so that a request can tell when it would wait for its own guard.
type OnOneThread = PhantomData<std::sync::MutexGuard<'static, ()>>;

/// The bytes of a block, pinned in the cache. Any number of threads may read a block at once.
///
/// ```
/// fn first_byte(file: &granule::storage::BlockFile) -> Result<u8, granule::Error> {
///     let block = file.read(0)?;
///     Ok(block[0])
/// }
/// ```
#[must_use = "the block is pinned only while the guard lives"]
pub struct ReadGuard<'a> {
    pin: ManuallyDrop<Pin>,
    pool: &'a BlockPool,
    thread: OnOneThread,
}

/// The bytes of a block, held by one thread to change them. The block is dirty from the start.
///
/// Append the change's redo before the guard is dropped. The block is then not written until that
/// entry is durable.
///
/// ```
/// use granule::storage::{BlockFile, RedoBuffer};
///
/// fn count(file: &BlockFile, redo: &RedoBuffer) -> Result<(), granule::Error> {
///     let mut block = file.write(0)?;
///     let sequence = redo.append(&[block[0] + 1])?;
///     block[0] += 1;
///     drop(block);
///     redo.commit(sequence)
/// }
/// ```
///
/// If a panic drops the guard, the block may be half changed. It is then never written, and reads and
/// checkpoints fail, until [`create`](super::BlockFile::create) replaces it.
#[must_use = "the block is held only while the guard lives"]
pub struct WriteGuard<'a> {
    buffer: &'a Buffer,
    pool: &'a BlockPool,
    source: &'a BlockSource,
    was_panicking: bool,
    thread: OnOneThread,
}

static_assertions::assert_impl_all!(ReadGuard<'_>: Sync);
static_assertions::assert_impl_all!(WriteGuard<'_>: Sync);
static_assertions::assert_not_impl_any!(ReadGuard<'_>: Send);
static_assertions::assert_not_impl_any!(WriteGuard<'_>: Send);

impl<'a> ReadGuard<'a> {
    #[inline(always)]
    pub(super) fn new(pool: &'a BlockPool, source: &BlockSource, key: Key, intent: Intent) -> Result<Self, Error> {
        let pin = pool.pin(source, key, intent)?;
        if pin.is_counted() {
            counted::add(pin.link());
        }
        Ok(Self { pin: ManuallyDrop::new(pin), pool, thread: PhantomData })
    }

    #[inline(always)]
    fn buffer(&self) -> &Buffer {
        // SAFETY: the pin is a buffer's.
        unsafe { Buffer::at(self.pin.link()) }
    }
}

impl<'a> WriteGuard<'a> {
    pub(super) fn new(pool: &'a BlockPool, source: &'a BlockSource, key: Key, intent: Intent) -> Result<Self, Error> {
        let buffer = pool.claim(source, key, intent)?;
        Ok(Self { buffer, pool, source, was_panicking: thread::panicking(), thread: PhantomData })
    }
}

impl Deref for ReadGuard<'_> {
    type Target = [u8];
    #[inline(always)]
    fn deref(&self) -> &[u8] {
        // SAFETY: the pin was admitted (BUFFER-1).
        unsafe { self.buffer().data(self.pool.block_size) }
    }
}

impl Deref for WriteGuard<'_> {
    type Target = [u8];
    #[inline]
    fn deref(&self) -> &[u8] {
        // SAFETY: the guard has the claim (BUFFER-3).
        unsafe { self.buffer.data(self.pool.block_size) }
    }
}

impl DerefMut for WriteGuard<'_> {
    #[inline]
    fn deref_mut(&mut self) -> &mut [u8] {
        // SAFETY: the guard has the claim, and is borrowed mutably (BUFFER-3).
        unsafe { self.buffer.data_mut(self.pool.block_size) }
    }
}

impl Drop for ReadGuard<'_> {
    #[inline(always)]
    fn drop(&mut self) {
        if self.pin.is_counted() {
            counted::remove(self.pin.link());
        }
        // SAFETY: the field is not used again.
        self.pool.unpin(unsafe { ManuallyDrop::take(&mut self.pin) });
    }
}

impl Drop for WriteGuard<'_> {
    fn drop(&mut self) {
        if thread::panicking() && !self.was_panicking {
            self.buffer.set(POISONED);
        }
        self.buffer.set_redo(self.source.last_redo());
        self.pool.release(self.buffer);
    }
}

impl fmt::Debug for ReadGuard<'_> {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        out.debug_struct("ReadGuard").field("block", &self.buffer().key().block()).finish_non_exhaustive()
    }
}

impl fmt::Debug for WriteGuard<'_> {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        out.debug_struct("WriteGuard").field("block", &self.buffer.key().block()).finish_non_exhaustive()
    }
}
