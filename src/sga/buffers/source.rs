//! A store as the pool sees it: with its redo, and the failures that it has had.

use std::io;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::{Acquire, Release};

use super::BlockStore;
use crate::error::{Error, ErrorKind};
use crate::heap;
use crate::sga::io::support::call;
use crate::sga::redo::RedoBuffer;
use crate::sync::Mutex;

pub(super) struct BlockSource {
    pub(super) number: u32,
    pub(super) name: String,
    store: Box<dyn BlockStore>,
    pub(super) redo: Option<RedoBuffer>,
    /// The first failed write since the last checkpoint.
    unreported: Mutex<Option<Error>>,
    /// The failed sync, if there was one. It is locked during a sync: of two at once, the system may
    /// tell only one that they failed.
    ended: Mutex<Option<Error>>,
    has_ended: AtomicBool,
}

impl BlockSource {
    pub(super) fn new(number: u32, name: &str, store: Box<dyn BlockStore>, redo: Option<RedoBuffer>) -> Self {
        let (unreported, ended) = (Mutex::new(None), Mutex::new(None));
        Self { number, name: name.into(), store, redo, unreported, ended, has_ended: AtomicBool::new(false) }
    }

    /// After a failed sync the store may have dropped any write before it, so it cannot be read either.
    #[inline]
    pub(super) fn check(&self) -> Result<(), Error> {
        if self.has_ended.load(Acquire) { self.ended.lock().clone().map_or(Ok(()), Err) } else { Ok(()) }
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
        call(format_args!("cannot read block {block} of {:?}", self.name), || match self.store.read(block, into)? {
            read if read == size => Ok(()),
            read => {
                Err(io::Error::new(io::ErrorKind::UnexpectedEof, format!("the store has {read} of its {size} bytes")))
            }
        })
    }

    /// Writes blocks once the redo up to `sequence` is durable. A failure is also kept for `sync`.
    pub(super) fn write(&self, first: u64, blocks: &[&[u8]], sequence: u64) -> Result<(), Error> {
        let write = || {
            self.check()?;
            self.redo.as_ref().map_or(Ok(()), |redo| redo.commit(sequence))?;
            let action = format_args!("cannot write block {first} of {:?}, which stays dirty", self.name);
            call(action, || self.store.write(first, blocks))
        };
        write().inspect_err(|failure| _ = self.unreported.lock().get_or_insert_with(|| failure.clone()))
    }

    /// Syncs the store, and then reports any write that has failed since the last call.
    pub(super) fn sync(&self) -> Result<(), Error> {
        let mut ended = self.ended.lock();
        if ended.is_none() {
            let action =
                format_args!("{:?} may have lost writes; open it again and recover. Its sync failed", self.name);
            *ended = call(action, || self.store.sync()).err();
            self.has_ended.store(ended.is_some(), Release);
        }
        let unreported = self.unreported.lock().take();
        ended.clone().or(unreported).map_or(Ok(()), Err)
    }

    pub(super) fn failed_write(&self) -> Option<Error> {
        self.unreported.lock().clone()
    }
}
