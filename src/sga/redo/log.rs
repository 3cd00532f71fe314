//! Taking turns at the sink.
//!
//! The writer thread drains the ring when it is a third full, or soon after an entry arrives. A
//! thread that needs a sync, or room, does not hand the job over and sleep: if the sink is free it
//! does the job itself, for everyone. Those who arrive meanwhile wait, and share the next turn.

use std::io;
use std::time::Duration;

use super::RedoStats;
use super::bytes::SharedBytes;
use super::format::{ENTRY_MAX, Frame, SEQUENCE_MAX};
use super::ring::Ring;
use super::sink::{Batch, RedoSink};
use crate::error::{Error, ErrorKind};
use crate::heap;
use crate::heap::{Owner, bookkeeping};
use crate::sga::io::callee::Callee;
use crate::sga::io::support::invalid;
use crate::sga::waits::{self, Resource, Signal, ThreadKey};
use crate::sync::atomic::Ordering::{Acquire, Relaxed, Release, SeqCst};
use crate::sync::atomic::{AtomicBool, AtomicU64, AtomicUsize};
use crate::sync::{Condvar, Hold, Mutex, MutexGuard};
use crate::units::Bytes;

/// The longest that an entry waits in a ring which is not filling.
const DELAY: Duration = Duration::from_millis(100);

/// A ring and its sink.
pub(crate) struct Log {
    ring: Ring,
    /// The pending bytes at which an appender rouses the writer thread. It changes under the lock.
    rouse_at: AtomicUsize,
    /// Whether appenders must ask for a turn: during a resize, and after a failure.
    diverted: AtomicBool,
    durable: AtomicU64,
    state: Mutex<LogState>,
    callee: Callee,
    turn_over: Signal,
    roused: Condvar,
}

struct LogState {
    /// Whoever has taken it out has the turn.
    sink: Option<Box<dyn RedoSink>>,
    /// The thread that took it out last.
    drainer: ThreadKey,
    /// Why there are no more turns.
    failure: Option<Error>,
    /// Why nothing may be discarded.
    needed: Option<Error>,
    stopped: bool,
    stats: RedoStats,
}

/// What a turn does besides draining the ring.
enum Job<'a> {
    Drain,
    Bypass(Frame, &'a [u8]),
    Resize(SharedBytes),
    Sync,
    Discard(u64),
}

impl Log {
    pub(crate) fn new(owner: &Owner, capacity: usize, sink: Box<dyn RedoSink>) -> Result<Self, Error> {
        let last = sink.last();
        if last >= SEQUENCE_MAX {
            return Err(invalid(format_args!("a sink's last sequence number must be below 2^63, and is {last}")));
        }
        Ok(Self {
            ring: Ring::new(SharedBytes::new(owner, capacity)?, last),
            rouse_at: AtomicUsize::new(usize::MAX),
            diverted: AtomicBool::new(false),
            durable: AtomicU64::new(last),
            state: Mutex::new(LogState {
                sink: Some(sink),
                drainer: ThreadKey::current(),
                failure: None,
                needed: None,
                stopped: false,
                stats: RedoStats::default(),
            }),
            callee: Callee::default(),
            turn_over: Signal::new(),
            roused: Condvar::new(),
        })
    }

    pub(crate) fn last(&self) -> u64 {
        self.ring.last()
    }

    pub(crate) fn durable(&self) -> u64 {
        self.durable.load(Acquire)
    }

    /// Whether a commit of `sequence` needs the sink, and this thread is inside that.
    pub(crate) fn would_reenter(&self, sequence: u64) -> bool {
        self.callee.is_on_stack() && self.durable() < sequence
    }

    pub(crate) fn stats(&self) -> RedoStats {
        RedoStats { size: self.ring.capacity(), ..self.state.lock().stats }
    }

    #[inline]
    pub(crate) fn append(&self, entry: &[u8]) -> Result<u64, Error> {
        while self.ring.takes(entry) && !self.diverted.load(Relaxed) {
            let drained = self.ring.drained();
            let Some((sequence, pending)) = self.ring.push(Frame::of(entry), entry) else {
                self.make_room(drained)?;
                continue;
            };
            if pending >= self.rouse_at.load(SeqCst) {
                self.rouse();
            }
            return Ok(sequence);
        }
        self.bypass(entry)
    }

    #[cold]
    fn bypass(&self, entry: &[u8]) -> Result<u64, Error> {
        if entry.len() > ENTRY_MAX {
            let (len, most) = (Bytes(entry.len()), Bytes(ENTRY_MAX));
            return Err(invalid(format_args!("a redo entry of {len} is over the maximum of {most}; split it")));
        }
        self.turn(Job::Bypass(Frame::of(entry), entry), || false)
    }

    /// Returns once the ring has been drained past `drained`, or this thread has emptied it.
    #[cold]
    fn make_room(&self, drained: u64) -> Result<u64, Error> {
        self.state.lock().stats.waits += 1;
        self.turn(Job::Drain, || self.ring.drained() != drained)
    }

    #[cold]
    fn rouse(&self) {
        let state = self.state.lock();
        self.rouse_at.store(usize::MAX, Relaxed);
        drop(state);
        self.roused.notify_one();
    }

    fn check(&self, sequence: u64) -> Result<(), Error> {
        match self.last() {
            last if sequence > last => {
                Err(invalid(format_args!("redo entry {sequence} has not been appended; the last is {last}")))
            }
            _ => Ok(()),
        }
    }

    pub(crate) fn commit(&self, sequence: u64) -> Result<(), Error> {
        if self.durable() < sequence {
            self.check(sequence)?;
            self.turn(Job::Sync, || self.durable() >= sequence)?;
            self.state.lock().stats.commits += 1;
        }
        Ok(())
    }

    /// Refuses all discards from now on: a file was closed with changes that only the log has.
    pub(crate) fn keep_all(&self, cause: &Error) {
        let message = format_args!("the redo is needed to recover a file, so open the log again first: {cause}");
        let refusal = heap::error(ErrorKind::InvalidState, message);
        self.state.lock().needed.get_or_insert(refusal);
    }

    pub(crate) fn discard(&self, through: u64) -> Result<(), Error> {
        self.state.lock().needed.clone().map_or(Ok(()), Err)?;
        self.commit(through)?;
        self.turn(Job::Discard(through), || false).map(drop)
    }

    pub(crate) fn resize(&self, owner: &Owner, capacity: usize) -> Result<(), Error> {
        if capacity != self.ring.capacity() {
            self.turn(Job::Resize(SharedBytes::new(owner, capacity)?), || false)?;
        }
        Ok(())
    }

    /// Waits for the turn and does `job`, unless another's turn makes it `needless` first. Returns
    /// the last number that was drained.
    fn turn(&self, job: Job<'_>, needless: impl Fn() -> bool) -> Result<u64, Error> {
        let mut state = self.state.lock();
        let mut sink = loop {
            if needless() {
                return Ok(self.ring.drained());
            } else if let Some(failure) = &state.failure {
                return Err(failure.clone());
            } else if let Some(sink) = state.sink.take() {
                break sink;
            }
            state = self.await_turn(state)?;
        };
        state.drainer = ThreadKey::current();
        let hold = Hold::new();
        drop(state);
        let mut done = RedoStats::default();
        let action = "the redo log takes nothing more; open it again to recover. Its sink failed";
        let outcome = self.callee.call(action, || self.work(&mut *sink, job, &mut done));

        let mut state = self.state.lock();
        state.sink = Some(sink);
        state.stats.entries += done.entries;
        state.stats.bytes += done.bytes;
        state.stats.syncs += done.syncs;
        if let Err(failure) = &outcome {
            state.failure = Some(failure.clone());
            self.diverted.store(true, Relaxed);
        }
        drop(state);
        self.turn_over.notify_all();
        drop(hold);
        outcome?.map_err(|cause| bookkeeping(|| Error::io("cannot discard old redo", cause)))
    }

    /// Sleeps while a thread has the turn, unless that is this one or waits for it.
    fn await_turn<'a>(&self, state: MutexGuard<'a, LogState>) -> Result<MutexGuard<'a, LogState>, Error> {
        match self.turn_over.declare([Resource::Thread(state.drainer)]) {
            Some(wait) => Ok(self.turn_over.sleep(state, wait)),
            None => Err(waits::refuse(
                "the redo buffer's sink is making this call or waiting for it, so the call would never end; break the \
                 cycle, or call again later",
            )),
        }
    }

    /// The outer error is final. The inner one is that of a discard, which may be tried again.
    fn work(&self, sink: &mut dyn RedoSink, job: Job<'_>, done: &mut RedoStats) -> io::Result<io::Result<u64>> {
        let (discard, syncs) =
            (if let Job::Discard(through) = job { Some(through) } else { None }, matches!(job, Job::Sync));
        let write = |batch: Batch<'_>| {
            done.entries += batch.len() as u64;
            done.bytes += (batch.parts[0].len() + batch.parts[1].len()) as u64;
            sink.write(batch)
        };
        // SAFETY: this thread has the turn, and there is none after a failure or a panic (RING-1).
        let last = unsafe {
            match job {
                Job::Resize(bytes) => {
                    self.diverted.store(true, Relaxed);
                    let last = self.ring.replace(bytes, write)?;
                    self.diverted.store(false, Relaxed);
                    Ok(last)
                }
                Job::Bypass(frame, entry) => self.ring.drain(Some((frame, entry)), write),
                _ => self.ring.drain(None, write),
            }
        }?;
        if let Some(through) = discard {
            return Ok(sink.discard(through).map(|()| last));
        } else if syncs {
            sink.sync()?;
            done.syncs += 1;
            self.durable.store(last, Release);
        }
        Ok(Ok(last))
    }

    /// The writer thread's work, until [`Log::stop`] or a failure.
    pub(crate) fn run(&self) {
        let mut state = self.state.lock();
        while !state.stopped && state.failure.is_none() {
            // Either the next appender sees this, or this thread sees its entry (RING-6).
            self.rouse_at.store(0, SeqCst);
            let pending = self.ring.pending();
            if pending == 0 {
                state = self.roused.wait(state);
                continue;
            }
            let third = self.ring.capacity() / 3;
            self.rouse_at.store(third, Relaxed);
            if pending < third {
                state = self.roused.wait_for(state, DELAY).0;
            }
            self.rouse_at.store(usize::MAX, Relaxed);
            drop(state);
            let drained = self.ring.drained();
            // A failure is kept for the callers.
            drop(self.turn(Job::Drain, || self.ring.drained() != drained));
            state = self.state.lock();
        }
    }

    pub(crate) fn stop(&self) {
        self.state.lock().stopped = true;
        self.roused.notify_one();
    }

    /// Commits all entries and drops the sink, whoever else still looks at the log. False if a wait was refused.
    pub(super) fn close(&self) -> bool {
        // Whoever wants to know of a failure calls `flush` first.
        drop(self.commit(self.last()));
        if waits::was_refused() {
            return false;
        }
        let mut state = self.state.lock();
        state.failure.get_or_insert_with(|| invalid("the redo buffer is closed"));
        while state.sink.is_none() {
            let Ok(later) = self.await_turn(state) else { return false };
            state = later;
        }
        let sink = state.sink.take();
        drop(state);
        drop(sink);
        true
    }
}
