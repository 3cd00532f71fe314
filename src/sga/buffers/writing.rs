//! Writing dirty blocks: from the write list, for a checkpoint, and when a file closes.

use std::collections::VecDeque;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use super::access::HALF_CHANGED;
use super::buffer::{Buffer, CLAIMED, DIRTY, FAILED, Key, POISONED, WRITING};
use super::pool::{BlockPool, LockedPool, PARKED};
use super::source::BlockSource;
use crate::error::Error;
use crate::heap::bookkeeping;
use crate::sga::lockfree::List;

/// The writer thread starts when this part of the buffers waits to be written, or a whole run.
const WRITE_LIST_PART: usize = 16;
/// The most blocks in one write.
const RUN: usize = 64;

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

    /// Writes a buffer together with its dirty neighbours. `None` if it cannot be written now.
    fn write(mut self, buffer: &'a Buffer) -> (Self, Option<Result<(), Error>>) {
        if !self.start_writing(buffer, 0) {
            return (self, None);
        }
        let (pool, key) = (self.pool, buffer.key());
        let mut run = bookkeeping(|| VecDeque::with_capacity(RUN));
        run.push_back(buffer);
        // After a failure each block is tried alone, so that one bad block holds back no other.
        for side in [1, -1].into_iter().filter(|_| buffer.flags() & FAILED == 0) {
            for distance in 1..=(RUN - run.len()) as i64 {
                let neighbour = key.neighbour(side * distance).and_then(|key| self.find(key));
                match neighbour.filter(|neighbour| self.start_writing(neighbour, FAILED)) {
                    Some(neighbour) if side > 0 => run.push_back(neighbour),
                    Some(neighbour) => run.push_front(neighbour),
                    None => break,
                }
            }
        }
        // The source outlives this clone: closing waits for these writes.
        let source = self.state.sources[&key.file()].clone();
        self.state.writing += 1;
        let (mut this, outcome) = self.unlocked(|| {
            // SAFETY: they are being written, so nobody can claim them (BUFFER-4).
            let blocks: Vec<_> =
                bookkeeping(|| run.iter().map(|buffer| unsafe { buffer.data(pool.block_size) }).collect());
            let redo = run.iter().map(|buffer| buffer.redo()).max().unwrap_or(0);
            let outcome = source.write(run[0].key().block(), &blocks, redo);
            drop(source);
            outcome
        });
        this.state.writing -= 1;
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
        (this, Some(outcome))
    }

    /// Shortens the write list, if it is not empty. A failure is kept for the next checkpoint.
    pub(super) fn write_next(self) -> Self {
        match self.first_to_write() {
            Some(buffer) => self.write(buffer).0,
            None => self,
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
                _ => locked = locked.write_next(),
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
                    (_, Some(outcome)) => return outcome,
                    (again, None) => locked = again,
                }
            }
        }
        Ok(())
    }

    /// Writes all that it can of a source's dirty blocks, in order, and syncs.
    pub(super) fn checkpoint(&self, source: &BlockSource) -> Result<(), Error> {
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
    /// the source and its blocks.
    pub(super) fn close(&self, source: &Arc<BlockSource>, report: impl FnOnce(Result<(), Error>)) {
        let locked = self.lock();
        // Any claim is that of a forgotten guard.
        for buffer in locked.keys_of(source, CLAIMED).into_iter().filter_map(|key| locked.find(key)) {
            buffer.set_redo(source.last_redo());
            buffer.clear(CLAIMED);
            locked.wake();
        }
        drop(locked);
        report(self.checkpoint(source));
        let mut locked = self.lock();
        let mut keys = locked.keys_of(source, 0);
        // A block may move to another buffer while this sleeps, but none is added.
        while let Some(&key) = keys.last() {
            match locked.find(key) {
                Some(buffer) if buffer.blocks(WRITING) => locked = locked.sleep(None),
                Some(buffer) if buffer.claim(0) => locked.discard(buffer),
                // A forgotten guard pins it, or a lookup brushes it. A search takes it if that ends.
                Some(buffer) => {
                    locked.empty(buffer);
                    locked.enlist(buffer, Some(List::Cold));
                }
                None => drop(keys.pop()),
            }
        }
        locked.state.sources.remove(&source.number);
        // A checkpoint of the whole cache may have it, and the store must be closed when this returns.
        while Arc::strong_count(source) > 1 {
            locked = locked.sleep(None);
        }
    }
}
