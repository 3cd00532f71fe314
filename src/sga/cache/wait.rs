//! Waiting for another's load, on a thread or in a task, and refusing a wait that could not end.

use std::sync::Arc;
use std::task::{Poll, Wake, Waker};

use super::flags::{AWAITED, DETACHED, READY};
use super::raw::RawCache;
use crate::error::{Error, ErrorKind};
use crate::heap::{self, bookkeeping};
use crate::sga::lockfree::Pin;
use crate::sga::waits::{self, Declared, Resource};
use crate::sync::{Condvar, Mutex};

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
        self.declared = Declared::firm(held, Resource::Load(self.load.link()));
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
            if writer.flag(self.load.node(), AWAITED) & (READY | DETACHED) != 0 {
                return Poll::Ready(Ok(()));
            }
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
        let alarm = bookkeeping(|| Arc::new(Alarm { rung: Mutex::new(false), bell: Condvar::new() }));
        match self.poll(&alarm.clone().into()) {
            Poll::Ready(result) => result,
            Poll::Pending => {
                let mut rung = alarm.rung.lock();
                while !*rung {
                    rung = alarm.bell.wait(rung);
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

struct Alarm {
    rung: Mutex<bool>,
    bell: Condvar,
}

impl Wake for Alarm {
    fn wake(self: Arc<Self>) {
        *self.rung.lock() = true;
        self.bell.notify_one();
    }
}
