//! A store as the pool sees it: with its redo, and the failures that it has had.

use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::{Acquire, Release};
use std::{fmt, io};

use super::BlockStore;
use crate::error::{Error, ErrorKind};
use crate::heap::{self, bookkeeping};
use crate::sga::io::callee::Callee;
use crate::sga::redo::RedoBuffer;
use crate::sga::waits::{self, Resource, Signal, ThreadKey};
use crate::sync::Mutex;

pub(super) struct BlockSource {
    pub(super) number: u32,
    pub(super) name: String,
    store: Box<dyn BlockStore>,
    callee: Callee,
    pub(super) redo: Option<RedoBuffer>,
    /// The first failed write since the last checkpoint.
    unreported: Mutex<Option<Error>>,
    syncs: Mutex<SyncState>,
    sync_over: Signal,
    has_ended: AtomicBool,
}

#[derive(Default)]
struct SyncState {
    /// The thread that is syncing. Of two syncs at once, the system may tell only one that they failed.
    thread: Option<ThreadKey>,
    failure: Option<Error>,
}

impl BlockSource {
    pub(super) fn new(number: u32, name: &str, store: Box<dyn BlockStore>, redo: Option<RedoBuffer>) -> Self {
        Self {
            number,
            name: name.into(),
            store,
            callee: Callee::default(),
            redo,
            unreported: Mutex::new(None),
            syncs: Mutex::default(),
            sync_over: Signal::new(),
            has_ended: AtomicBool::new(false),
        }
    }

    /// After a failed sync the store may have dropped any write before it, so it cannot be read either.
    #[inline]
    pub(super) fn check(&self) -> Result<(), Error> {
        if self.has_ended.load(Acquire) { self.syncs.lock().failure.clone().map_or(Ok(()), Err) } else { Ok(()) }
    }

    /// Refuses a thread that is inside this store. It may hold a lock that any other call of the store would wait for.
    pub(super) fn check_outside(&self) -> Result<(), Error> {
        if self.callee.is_on_stack() { Err(self.cycle("its store is making this call")) } else { Ok(()) }
    }

    /// The error for a call that would wait for itself.
    #[cold]
    pub(super) fn cycle(&self, why: impl fmt::Display) -> Error {
        waits::refuse(format_args!("a call on {:?} might never end, because {why}; break the cycle", self.name))
    }

    /// Whether a block that waits for the redo entry `sequence` needs a sink that this thread is inside.
    pub(super) fn would_reenter(&self, sequence: u64) -> bool {
        self.redo.as_ref().is_some_and(|redo| redo.log().would_reenter(sequence))
    }

    /// An error about the state of one of its blocks.
    #[cold]
    pub(super) fn misuse(&self, block: u64, what: &str) -> Error {
        heap::error(ErrorKind::InvalidState, format_args!("block {block} of {:?} {what}", self.name))
    }

    /// The last redo entry that a change which ends now can have logged.
    pub(super) fn last_redo(&self) -> u64 {
        self.redo.as_ref().map_or(0, RedoBuffer::last)
    }

    pub(super) fn read(&self, block: u64, into: &mut [u8]) -> Result<(), Error> {
        let size = into.len();
        self.check()?;
        self.callee.call(format_args!("cannot read block {block} of {:?}", self.name), || {
            match self.store.read(block, into)? {
                read if read == size => Ok(()),
                read => Err(io::Error::new(
                    io::ErrorKind::UnexpectedEof,
                    format!("the store has {read} of its {size} bytes"),
                )),
            }
        })
    }

    pub(super) fn commit(&self, sequence: u64) -> Result<(), Error> {
        self.redo.as_ref().map_or(Ok(()), |redo| redo.commit(sequence))
    }

    /// Writes blocks once the redo up to `sequence` is durable. A failure is also kept for `sync`. `None` if the redo's
    /// sink waits for this thread, perhaps for these very blocks.
    pub(super) fn write(&self, first: u64, blocks: &[&[u8]], sequence: u64) -> Option<Result<(), Error>> {
        let commit = || self.check().and_then(|()| self.commit(sequence));
        let committed = waits::yielding(|| Some(commit()).filter(|_| !waits::was_refused()))?;
        let action = format_args!("cannot write block {first} of {:?}, which stays dirty", self.name);
        let written = committed.and_then(|()| self.callee.call(action, || self.store.write(first, blocks)));
        Some(written.inspect_err(|failure| _ = self.unreported.lock().get_or_insert_with(|| failure.clone())))
    }

    /// Syncs the store, and then reports any write that has failed since the last call.
    pub(super) fn sync(&self) -> Result<(), Error> {
        let mut syncs = self.syncs.lock();
        while let Some(thread) = syncs.thread {
            let wait = self.sync_over.declare([Resource::Thread(thread)]);
            syncs = self.sync_over.sleep(syncs, wait.ok_or_else(|| self.cycle("its sync waits for this thread"))?);
        }
        if syncs.failure.is_none() {
            syncs.thread = Some(ThreadKey::current());
            drop(syncs);
            let action =
                format_args!("{:?} may have lost writes; open it again and recover. Its sync failed", self.name);
            let failure = self.callee.call(action, || self.store.sync()).err();
            syncs = self.syncs.lock();
            self.has_ended.store(failure.is_some(), Release);
            *syncs = SyncState { thread: None, failure };
            self.sync_over.notify_all();
        }
        let (failure, unreported) = (syncs.failure.clone(), self.unreported.lock().take());
        drop(syncs);
        failure.or(unreported).map_or(Ok(()), Err)
    }

    /// The words of the first failed write since the last checkpoint.
    pub(super) fn failed_write(&self) -> Option<String> {
        bookkeeping(|| self.unreported.lock().as_ref().map(Error::to_string))
    }
}
