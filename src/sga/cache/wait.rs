//! Waiting for another's load, on a thread or in a task, and refusing a wait that could not end.

use std::cell::Cell;
use std::ptr;
use std::sync::Arc;
use std::task::{Poll, Wake, Waker};

use super::flags::{AWAITED, DETACHED, READY};
use super::raw::RawCache;
use crate::error::{Error, ErrorKind};
use crate::heap::bookkeeping;
use crate::sga::lockfree::{Link, Pin};
use crate::sync::{Condvar, Lock, Mutex, global, per_thread};

/// A load whose loader is on this thread's stack.
struct LoaderFrame {
    load: Link,
    outer: *const LoaderFrame,
}

per_thread! {
    static INNERMOST: Cell<*const LoaderFrame> = Cell::new(ptr::null());
}

global! {
    /// Pairs of a load and another that its loader waits for.
    static BLOCKED: Lock<Vec<(Link, Link)>> = Lock::new(Vec::new());
}

/// Runs a part of the loader of `load`.
#[inline]
pub(super) fn inside<R>(load: Link, loader: impl FnOnce() -> R) -> R {
    struct Leave(*const LoaderFrame);
    impl Drop for Leave {
        #[inline]
        fn drop(&mut self) {
            INNERMOST.with(|innermost| innermost.set(self.0));
        }
    }
    let frame = LoaderFrame { load, outer: INNERMOST.with(Cell::get) };
    let _leave = Leave(INNERMOST.with(|innermost| innermost.replace(&raw const frame)));
    loader()
}

fn loads_on_stack() -> Vec<Link> {
    // SAFETY: a frame is in the chain only while its call of `inside` runs, further up this stack.
    let frames = unsafe { std::iter::successors(INNERMOST.with(Cell::get).as_ref(), |frame| frame.outer.as_ref()) };
    frames.map(|frame| frame.load).collect()
}

/// A place among the waiters for one load.
pub(super) struct Wait<'a> {
    raw: &'a RawCache,
    shard: usize,
    load: Pin,
    ticket: Option<u64>,
    /// The loads that this wait holds up.
    blocks: Vec<Link>,
}

impl<'a> Wait<'a> {
    pub(super) fn new(raw: &'a RawCache, shard: usize, load: Pin) -> Self {
        Self { raw, shard, load: load.into_counted(), ticket: None, blocks: Vec::new() }
    }

    /// Records what this wait holds up, unless the awaited load is among that or waits for it.
    fn declare(&mut self) -> Result<(), Error> {
        let (mine, awaited) = (loads_on_stack(), self.load.link());
        if mine.is_empty() {
            return Ok(());
        }
        let mut blocked = BLOCKED.lock();
        let (mut reached, mut next) = (vec![awaited], 0);
        while let Some(&load) = reached.get(next) {
            if mine.contains(&load) {
                let name = &self.raw.charges.name;
                let message = format_args!(
                    "a loader asked cache {name:?} for a key that cannot be loaded until that loader has \
                     returned; break the cycle, or use `get`"
                );
                return Err(Error::new(ErrorKind::InvalidState, message));
            }
            for &(from, to) in blocked.iter() {
                if from == load && !reached.contains(&to) {
                    reached.push(to);
                }
            }
            next += 1;
        }
        blocked.extend(mine.iter().map(|&load| (load, awaited)));
        self.blocks = mine;
        Ok(())
    }

    /// Ready once the load is over, however it ended.
    pub(in crate::sga) fn poll(&mut self, waker: &Waker) -> Poll<Result<(), Error>> {
        if self.ticket.is_none() {
            bookkeeping(|| self.declare())?;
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
        if !self.blocks.is_empty() {
            let mut blocked = BLOCKED.lock();
            for &load in &self.blocks {
                let at = blocked.iter().position(|&pair| pair == (load, awaited));
                at.map(|at| blocked.swap_remove(at));
            }
        }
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
