//! Waiting for another's load, on a thread or in a task, and refusing a wait that could not end.

use std::task::{Poll, Waker};
use std::time::{Duration, Instant};

use super::alarm::Alarm;
use super::flags::{AWAITED, DETACHED, STALE};
use super::raw::RawCache;
use crate::error::{Error, ErrorKind};
use crate::heap::{self, bookkeeping};
use crate::pressure;
use crate::sga::lockfree::{Link, List, Pin};
use crate::sga::waits::{self, Declared, Resource};
use crate::sync::atomic::Ordering::Relaxed;

/// How long others wait for a load whose key has been invalidated.
const PATIENCE: Duration = Duration::from_secs(1);

/// A place among the waiters for one load.
pub(super) struct Wait<'a> {
    raw: &'a RawCache,
    shard: usize,
    load: Pin,
    ticket: Option<u64>,
    declared: Option<Declared>,
}

impl<'a> Wait<'a> {
    pub(super) fn new(raw: &'a RawCache, shard: usize, load: Pin) -> Self {
        Self { raw, shard, load: load.into_counted(), ticket: None, declared: None }
    }

    /// Records that this wait holds up `held`, unless the awaited load is among that or waits for it.
    fn declare(&mut self, held: Vec<Resource>) -> Result<(), Error> {
        let is_nested = held.iter().any(|held| matches!(held, Resource::Load(_)));
        self.declared = Declared::firm(held, Resource::Load(self.load.link()));
        if is_nested {
            // The load may be waiting for room that only this one's end would make.
            self.raw.wake_queued(|load| load == self.load.link());
        }
        if self.declared.is_none() {
            let name = &self.raw.charges.name;
            let message = format_args!(
                "cache {name:?} was asked for a key that cannot be loaded until the loader, sink or store that \
                 asked has returned; break the cycle, or use `get`"
            );
            return Err(heap::error(ErrorKind::InvalidState, message));
        }
        Ok(())
    }

    /// Ready once the load is over, however it ended.
    pub(in crate::sga) fn poll(&mut self, waker: &Waker) -> Poll<Result<(), Error>> {
        if self.declared.is_none() {
            self.declare(waits::of_task())?;
        }
        let mut spare = Some(waker.clone());
        let (poll, _) = self.raw.write(self.shard, |writer| {
            if self.load.node().mark.is_ready() || self.load.node().flags.load(Relaxed) & DETACHED != 0 {
                return Poll::Ready(Ok(()));
            }
            writer.flag_load(self.load.link(), self.load.node(), AWAITED);
            writer.state.tickets += 1;
            let key = (self.load.link(), *self.ticket.get_or_insert(writer.state.tickets));
            spare = spare.take().and_then(|waker| bookkeeping(|| writer.state.waiters.insert(key, waker)));
            Poll::Pending
        });
        poll
    }

    /// Sleeps until the load is over.
    pub(in crate::sga) fn block(mut self) -> Result<(), Error> {
        self.declare(waits::of_thread())?;
        let alarm = Alarm::new();
        match self.poll(&alarm.waker()) {
            Poll::Ready(result) => result,
            Poll::Pending => {
                // The errand that would give up a spoilt load cannot run if this is the background thread, or that is stuck.
                let mut was_stale = false;
                while !alarm.sleep(PATIENCE) {
                    if std::mem::replace(&mut was_stale, self.load.node().flags.load(Relaxed) & STALE != 0) {
                        self.raw.give_up(self.load.node().hash(), self.load.link());
                    }
                }
                Ok(())
            }
        }
    }
}

impl Drop for Wait<'_> {
    fn drop(&mut self) {
        let awaited = self.load.link();
        self.declared = None;
        if let Some(ticket) = self.ticket {
            self.raw.write(self.shard, |writer| writer.state.waiters.remove(&(awaited, ticket)));
        }
    }
}

impl RawCache {
    /// Lets the waiters for a spoilt load go on without it if it has not ended soon. Its value cannot be cached, and it may
    /// be dead. `link` is only compared (FLAG-5).
    #[cold]
    pub(super) fn give_up_later(&self, hash: u64, link: Link) {
        if !cfg!(granule_loom) {
            let cache = self.this.clone();
            pressure::schedule_surely(Instant::now() + PATIENCE, move || {
                _ = cache.upgrade().inspect(|cache| cache.give_up(hash, link))
            });
        }
    }

    fn give_up(&self, hash: u64, link: Link) {
        // SAFETY: this is the writer, and a node of the index that is on no list is being loaded.
        self.write(self.shard_number(hash), |writer| unsafe {
            if let Some(link) = writer.index.get(hash, |other| other == link)
                && link.node().list() == List::None
                && link.node().flags.load(Relaxed) & STALE != 0
            {
                writer.index.remove(link);
                writer.conclude(link.node(), DETACHED);
            }
        });
    }
}
