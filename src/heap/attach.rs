//! A thread gets its heap on first use, and gives it back when it exits.

use super::local::{Local, local};
use super::record::HeapRecord;
use super::thread::ThreadHeap;
use super::{background, registry, start};
use crate::budget::Tag;
use crate::os;

impl Local {
    /// The thread's heap, made on first use. `None` after the exit hook, or without memory.
    #[inline]
    pub(super) fn heap(&self) -> Option<&'static ThreadHeap> {
        self.record.get().or_else(|| self.attach()).map(|record| &record.heap)
    }

    #[cold]
    fn attach(&self) -> Option<&'static HeapRecord> {
        if self.exited.get() {
            return None;
        }
        start::startup();
        let (record, shard, thread) = registry::lock().attach()?;
        self.shard.set(shard);
        self.thread.set(thread);
        self.set_record(Some(record));
        os::at_thread_exit(exit_thread);
        Some(record)
    }
}

/// The exit hook. Whatever the thread does afterwards goes straight to the depot.
pub(crate) fn exit_thread() {
    let local = local();
    local.exited.set(true);
    local.thread.set(Tag::PROCESS);
    if let Some(record) = local.record.get() {
        local.set_record(None);
        registry::lock().detach(record);
        background::note_activity();
        background::note_free();
    }
}
