//! Which threads are at work on a file, and waiting for them.

use std::ops::Range;

use super::buffer::Key;
use super::pool::{LockedPool, Visit};
use super::source::BlockSource;
use crate::heap::bookkeeping;
use crate::sga::waits::{Resource, ThreadKey};

/// The blocks of a visit that writes none itself.
pub(super) const NO_BLOCKS: Range<u64> = 0..0;

impl LockedPool<'_> {
    /// Runs `work` on an open file's source, with the pool unlocked. `work` must not unwind. The caller must wake the
    /// sleepers afterwards.
    pub(super) fn visit<R>(mut self, file: u32, blocks: Range<u64>, work: impl FnOnce(&BlockSource) -> R) -> (Self, R) {
        let (source, visit) = (self.state.sources[&file].clone(), Visit { thread: ThreadKey::current(), file, blocks });
        bookkeeping(|| self.state.visits.push(visit.clone()));
        // The clone goes before the visit ends, so it is never the last, which would drop the store.
        let (mut this, result) = self.unlocked(move || work(&source));
        let at = this.state.visits.iter().position(|other| *other == visit).expect("only its thread ends a visit");
        this.state.visits.swap_remove(at);
        (this, result)
    }

    /// The thread that is writing a block to its store.
    pub(super) fn writer_of(&self, key: Key) -> Option<ThreadKey> {
        let writes_it = |visit: &&Visit| visit.file == key.file() && visit.blocks.contains(&key.block());
        self.state.visits.iter().find(writes_it).map(|visit| visit.thread)
    }

    /// Sleeps until a write may have ended, of `file` if one is given. False if there is none to wait for.
    pub(super) fn await_write(self, file: Option<u32>) -> (Self, bool) {
        let is_wanted = |visit: &&Visit| !visit.blocks.is_empty() && file.is_none_or(|file| file == visit.file);
        let writes = self.state.visits.iter().filter(is_wanted);
        let writers: Vec<_> = bookkeeping(|| writes.map(|visit| Resource::Thread(visit.thread)).collect());
        if writers.is_empty() { (self, false) } else { self.sleep(writers, None) }
    }

    /// Returns once a file has no visitor. `None` if one waits for this thread.
    pub(super) fn await_visitors(mut self, file: u32) -> Option<Self> {
        while let Some(thread) = self.state.visits.iter().find(|visit| visit.file == file).map(|visit| visit.thread) {
            let (this, slept) = self.sleep([Resource::Thread(thread)], None);
            self = slept.then_some(this)?;
        }
        Some(self)
    }
}
