//! Writing dirty blocks: from the write list, for a checkpoint, and when a file closes.

use std::collections::VecDeque;
use std::sync::atomic::Ordering::Relaxed;

use super::access::HALF_CHANGED;
use super::buffer::{Buffer, CLAIMED, DIRTY, FAILED, Key, POISONED, WRITING};
use super::pool::{BlockPool, LockedPool, PARKED};
use super::source::BlockSource;
use super::visits::NO_BLOCKS;
use crate::error::Error;
use crate::heap::bookkeeping;
use crate::sga::lockfree::List;
use crate::sga::waits;

/// The writer thread starts when this part of the buffers waits to be written, or a whole run.
const WRITE_LIST_PART: usize = 16;
/// The most blocks in one write.
const RUN: usize = 64;

/// How an attempt to write a block ended.
pub(super) enum Written {
    /// Nothing was written, and the caller should look at the block again.
    NotNow,
    /// The block's redo could not be made durable from this thread. The block is as it was.
    Refused(Error),
    Tried(Result<(), Error>),
}

impl<'a> LockedPool<'a> {
    /// The length of the write list at which the writer thread starts.
    pub(super) fn threshold(&self) -> usize {
        (self.buffer_count() / WRITE_LIST_PART).clamp(1, RUN)
    }

    pub(super) fn to_write(&self) -> usize {
        self.state.clock.weight_of(PARKED) / self.pool.block_size
    }

    /// Moves a buffer from the write list, if it is there, to the cold end: it is the next to go.
    fn unpark(&mut self, buffer: &Buffer) {
        if buffer.node.list() == PARKED {
            self.delist(buffer);
            self.enlist(buffer, Some(List::Cold));
        }
    }

    /// Marks a buffer as being written, if it is dirty and has no writer.
    fn start_writing(&mut self, buffer: &Buffer, obstacles: u8) -> bool {
        self.unpark(buffer);
        buffer.set_if(DIRTY | CLAIMED | WRITING | POISONED | obstacles, DIRTY, WRITING)
    }

    /// Writes a buffer together with its dirty neighbours.
    fn write(mut self, buffer: &'a Buffer) -> (Self, Written) {
        if !self.start_writing(buffer, 0) {
            return (self, Written::NotNow);
        }
        let (pool, key) = (self.pool, buffer.key());
        let mut run = bookkeeping(|| VecDeque::with_capacity(RUN));
        run.push_back(buffer);
        // After a failure each block is tried alone, so that one bad block holds back no other.
        for side in [1, -1].into_iter().filter(|_| buffer.flags() & FAILED == 0) {
            for distance in 1..=(RUN - run.len()) as i64 {
                let neighbour = key.neighbour(side * distance).and_then(|key| self.find(key));
                let neighbour =
                    neighbour.filter(|neighbour| !self.state.sources[&key.file()].would_reenter(neighbour.redo()));
                match neighbour.filter(|neighbour| self.start_writing(neighbour, FAILED)) {
                    Some(neighbour) if side > 0 => run.push_back(neighbour),
                    Some(neighbour) => run.push_front(neighbour),
                    None => break,
                }
            }
        }
        let (first, redo) = (run[0].key().block(), run.iter().map(|buffer| buffer.redo()).max().unwrap_or(0));
        let (mut this, outcome) = self.visit(key.file(), first..first + run.len() as u64, |source| {
            // SAFETY: they are being written, so nobody can claim them (BUFFER-4).
            let blocks: Vec<_> =
                bookkeeping(|| run.iter().map(|buffer| unsafe { buffer.data(pool.block_size) }).collect());
            source.write(first, &blocks, redo)
        });
        let Some(outcome) = outcome else {
            // The sink may be waiting for these blocks, so the commit is tried again without them.
            run.iter().for_each(|buffer| _ = buffer.clear(WRITING));
            this.wake();
            let (this, committed) = this.visit(key.file(), NO_BLOCKS, |source| source.commit(redo));
            this.wake();
            return (this, committed.map_or_else(Written::Refused, |()| Written::NotNow));
        };
        if outcome.is_ok() {
            pool.dirty.0.fetch_sub(run.len(), Relaxed);
            run.iter().for_each(|buffer| _ = buffer.clear(WRITING | DIRTY | FAILED));
            this.state.stats.writes += 1;
            this.state.stats.blocks_written += run.len() as u64;
        } else {
            for buffer in run {
                buffer.set(FAILED);
                buffer.clear(WRITING);
                this.delist(buffer);
                this.enlist(buffer, Some(List::Recurrent));
            }
            this.state.stats.failed_writes += 1;
        }
        this.wake();
        (this, Written::Tried(outcome))
    }

    /// Shortens the write list, if it is not empty. A failure is kept for the next checkpoint.
    pub(super) fn write_next(self) -> (Self, Written) {
        match self.first_to_write() {
            Some(buffer) => self.write_for_room(buffer),
            None => (self, Written::NotNow),
        }
    }

    /// A dirty block of `source` that this thread could write now.
    pub(super) fn writable_of(&self, source: &BlockSource) -> Option<&'a Buffer> {
        let is_it = |buffer: &&Buffer| {
            buffer.key().file() == source.number && buffer.is_writable() && !source.would_reenter(buffer.redo())
        };
        self.find(self.buffers().find(is_it)?.key())
    }

    /// Writes a buffer so that it can be evicted. A failure is kept for the next checkpoint.
    pub(super) fn write_for_room(self, buffer: &'a Buffer) -> (Self, Written) {
        match self.write(buffer) {
            // The store's error is a user's value, whose `Drop` may use the pool.
            (this, Written::Tried(Err(failure))) => (this.unlocked(|| drop(failure)).0, Written::NotNow),
            other => other,
        }
    }

    /// The blocks of a source that have all of `flags`.
    fn keys_of(&self, source: &BlockSource, flags: u8) -> Vec<Key> {
        let buffers = self.buffers().filter(|buffer| buffer.key().file() == source.number);
        bookkeeping(|| buffers.filter(|buffer| buffer.flags() & flags == flags).map(Buffer::key).collect())
    }
}

impl BlockPool {
    /// The writer thread's work, until [`BlockPool::stop`].
    pub(crate) fn run(&self) {
        let mut locked = self.lock();
        while !locked.state.stopped {
            match locked.to_write() {
                0 => locked.state = self.roused.wait(locked.state),
                _ => locked = locked.write_next().0,
            }
        }
    }

    pub(crate) fn stop(&self) {
        self.lock().state.stopped = true;
        self.roused.notify_one();
    }

    /// Returns once the block, as it is now or later, has been written.
    fn clean(&self, source: &BlockSource, key: Key) -> Result<(), Error> {
        let mut locked = self.lock();
        while let Some(buffer) = locked.find(key).filter(|buffer| buffer.flags() & DIRTY != 0) {
            if buffer.blocks(CLAIMED | WRITING) {
                locked = locked.wait_for(buffer, source)?;
            } else if buffer.flags() & POISONED != 0 {
                return Err(source.misuse(key.block(), HALF_CHANGED));
            } else {
                match locked.write(buffer) {
                    (_, Written::Tried(outcome)) => return outcome,
                    (_, Written::Refused(refusal)) => return Err(refusal),
                    (again, Written::NotNow) => locked = again,
                }
            }
        }
        Ok(())
    }

    /// Writes all that it can of a source's dirty blocks, in order, and syncs.
    pub(super) fn checkpoint(&self, source: &BlockSource) -> Result<(), Error> {
        source.check_outside()?;
        let mut keys = self.lock().keys_of(source, DIRTY);
        keys.sort_unstable();
        let written = keys.into_iter().map(|key| self.clean(source, key)).fold(Ok(()), Result::and);
        source.sync().and(written)
    }

    /// Evicts a source's blocks that are clean and not in use.
    pub(super) fn evict_all(&self, source: &BlockSource) {
        let mut locked = self.lock();
        for key in locked.keys_of(source, 0) {
            if let Some(buffer) = locked.find(key).filter(|buffer| buffer.claim(DIRTY)) {
                locked.discard(buffer);
            }
        }
    }

    /// Checkpoints a source that nothing borrows any more, gives the outcome to `report`, and forgets
    /// the source and its blocks. False if a wait was refused, in which case it must be called again.
    pub(super) fn close(&self, source: &BlockSource, report: impl FnOnce(Result<(), Error>)) -> bool {
        let locked = self.lock();
        // Any claim is that of a forgotten guard.
        for buffer in locked.keys_of(source, CLAIMED).into_iter().filter_map(|key| locked.find(key)) {
            buffer.set_redo(source.last_redo());
            buffer.clear(CLAIMED);
            locked.wake();
        }
        drop(locked);
        let outcome = self.checkpoint(source);
        if waits::was_refused() {
            return false;
        }
        report(outcome);
        // A checkpoint of the whole cache may have the source, and the store must be closed when this returns.
        let Some(mut locked) = self.lock().await_visitors(source.number) else { return false };
        for key in locked.keys_of(source, 0) {
            match locked.find(key) {
                Some(buffer) if buffer.claim(0) => locked.discard(buffer),
                // A forgotten guard pins it, or a lookup brushes it. A search takes it if that ends.
                Some(buffer) => {
                    locked.empty(buffer);
                    locked.enlist(buffer, Some(List::Cold));
                }
                None => {}
            }
        }
        locked.state.sources.remove(&source.number);
        true
    }
}
