//! Pinning a block to read it, and claiming it to change it.
//!
//! Each way has a try without the lock. Whatever gets in the way of that is sorted out under the lock.

use std::time::{Duration, Instant};

use super::buffer::{Buffer, CLAIMED, DIRTY, Key, POISONED, WAITED, WANTED, WRITING};
use super::pool::{BlockPool, LockedPool};
use super::source::BlockSource;
use crate::error::{Error, ErrorKind};
use crate::heap;
use crate::sga::lockfree::{Link, List, Pin, Pins, Reader};
use crate::sga::waits::{Resource, ThreadKey, counted};
use crate::sync::atomic::AtomicBool;
use crate::sync::atomic::Ordering::Relaxed;
use crate::sync::light_fence;

/// How long a reader stands back for a writer that waits for other readers. It must not be for good:
/// the writer may be waiting for this very thread. A writer also looks again after this long, since a
/// lookup that merely brushes a buffer wakes nobody.
const COURTESY: Duration = Duration::from_millis(if cfg!(granule_loom) { 1 << 30 } else { 10 });

const OWN_GUARD: &str = "is held by this thread, which would wait for itself; drop its guard first";
pub(super) const HALF_CHANGED: &str = "was being changed during a panic; `create` it anew, or reopen and recover";

/// What a block is wanted for.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Intent {
    Read,
    Scan,
    Write,
    Create,
}

enum Found<'a> {
    Resident(LockedPool<'a>, &'a Buffer),
    /// It was not there, and now this thread has claimed it.
    Loaded(&'a Buffer),
}

impl BlockPool {
    #[inline(always)]
    fn pin_without_lock(&self, reader: &Reader, key: Key) -> Option<Pin> {
        // SAFETY: the index holds buffers, and each is used while it is pinned (BUFFER-5).
        let buffer = |pin: &Pin| unsafe { Buffer::at(pin.link()) };
        let pin = self.index.find(reader, key.hash(), |pin| buffer(pin).key() == key)?;
        if buffer(&pin).admits(&pin, key, WANTED | POISONED) {
            return Some(pin);
        }
        self.unpin(pin);
        None
    }

    #[inline(always)]
    fn awaited(&self, link: Link) -> &AtomicBool {
        &self.awaited[link.0.addr().get() % self.awaited.len()]
    }

    /// The pool must not be locked.
    #[inline(always)]
    pub(super) fn unpin(&self, pin: Pin) {
        let awaited = self.awaited(pin.link());
        drop(pin);
        light_fence();
        if awaited.load(Relaxed) && awaited.swap(false, Relaxed) {
            self.wake();
        }
    }

    /// Gives up a claim. The pool must not be locked.
    pub(super) fn release(&self, buffer: &Buffer) {
        if buffer.clear(CLAIMED | WAITED | WANTED) & WAITED != 0 {
            self.wake();
        }
    }

    /// A scan's requests stay out of the advice: more buffers would hardly help them.
    #[inline(always)]
    fn note_hit(&self, reader: &Reader, buffer: &Buffer, intent: Intent) {
        self.tally.count(reader, true);
        if intent != Intent::Scan {
            buffer.node.mark.touch();
            self.sample(|sampler, cost| sampler.hit(buffer.key().hash(), || cost));
        }
    }

    /// Returns a pin that the buffer has admitted.
    #[inline(always)]
    pub(super) fn pin(&self, source: &BlockSource, key: Key, intent: Intent) -> Result<Pin, Error> {
        let reader = Reader::current();
        let Some(pin) = self.pin_without_lock(&reader, key) else {
            return self.pin_slowly(&reader, source, key, intent);
        };
        // SAFETY: it is a buffer, and pinned (BUFFER-5).
        self.note_hit(&reader, unsafe { Buffer::at(pin.link()) }, intent);
        Ok(pin)
    }

    #[inline(never)]
    fn pin_slowly(&self, reader: &Reader, source: &BlockSource, key: Key, intent: Intent) -> Result<Pin, Error> {
        let (mut locked, mut since) = (self.lock(), None);
        loop {
            let buffer;
            (locked, buffer) = match locked.locate(reader, source, key, intent)? {
                Found::Resident(locked, buffer) => (locked, buffer),
                Found::Loaded(buffer) => {
                    // SAFETY: the claim holds it. Whoever claims it next will see the pin (PIN-4, BUFFER-2).
                    let pin = unsafe { Pin::new(reader, buffer.link()) };
                    self.release(buffer);
                    return Ok(pin);
                }
            };
            if buffer.blocks(CLAIMED) {
                locked = locked.wait_for(buffer, source)?;
            } else if buffer.flags() & POISONED != 0 {
                return Err(source.misuse(key.block(), HALF_CHANGED));
            } else if buffer.blocks(WANTED) && since.get_or_insert_with(Instant::now).elapsed() < COURTESY {
                locked = locked.pause(COURTESY);
            } else {
                // SAFETY: the lock holds it (PIN-4).
                let pin = unsafe { Pin::new(reader, buffer.link()) };
                if buffer.admits(&pin, key, POISONED) {
                    drop(locked);
                    self.note_hit(reader, buffer, intent);
                    return Ok(pin);
                }
                (locked, ()) = locked.unlocked(|| self.unpin(pin));
            }
        }
    }

    /// Returns a buffer that this thread has claimed. It is dirty from now on, so that a checkpoint
    /// which starts after the change is logged waits for it.
    pub(super) fn claim(&self, source: &BlockSource, key: Key, intent: Intent) -> Result<&Buffer, Error> {
        source.check()?;
        let reader = Reader::current();
        let buffer = match self.claim_without_lock(&reader, key) {
            Some(buffer) => {
                self.note_hit(&reader, buffer, intent);
                buffer
            }
            None => self.claim_slowly(&reader, source, key, intent)?,
        };
        buffer.set_holder();
        if buffer.flags() & DIRTY == 0 {
            self.dirty.0.fetch_add(1, Relaxed);
            buffer.set(DIRTY);
        }
        if intent == Intent::Create {
            buffer.clear(POISONED);
            // SAFETY: this thread has the claim (BUFFER-3).
            unsafe { buffer.data_mut(self.block_size) }.fill(0);
        }
        Ok(buffer)
    }

    fn claim_without_lock(&self, reader: &Reader, key: Key) -> Option<&Buffer> {
        let pin = self.pin_without_lock(reader, key)?;
        // SAFETY: it is a buffer, and is used only while it is pinned or claimed (BUFFER-5).
        let buffer = unsafe { Buffer::at(pin.link()) };
        let claimed = buffer.set_if(CLAIMED | WRITING | POISONED, 0, CLAIMED);
        self.unpin(pin);
        if claimed && buffer.is_pinned() {
            self.release(buffer);
            return None;
        }
        claimed.then_some(buffer)
    }

    #[inline(never)]
    fn claim_slowly(&self, reader: &Reader, source: &BlockSource, key: Key, intent: Intent) -> Result<&Buffer, Error> {
        let (mut locked, obstacles) = (self.lock(), if intent == Intent::Create { 0 } else { POISONED });
        loop {
            let buffer;
            (locked, buffer) = match locked.locate(reader, source, key, intent)? {
                Found::Resident(locked, buffer) => (locked, buffer),
                Found::Loaded(buffer) => return Ok(buffer),
            };
            if buffer.blocks(CLAIMED | WRITING) {
                locked = locked.wait_for(buffer, source)?;
            } else if buffer.flags() & obstacles != 0 {
                return Err(source.misuse(key.block(), HALF_CHANGED));
            } else if buffer.claim(obstacles) {
                drop(locked);
                self.note_hit(reader, buffer, intent);
                return Ok(buffer);
            } else if reader.has_pinned(buffer.link()) || counted::contains(buffer.link()) {
                return Err(source.misuse(key.block(), OWN_GUARD));
            } else {
                buffer.set(WANTED);
                // Either a reader that leaves sees this, or the fence shows that it has left (BUFFER-7).
                self.awaited(buffer.link()).store(true, Relaxed);
                if Pins::fenced().hold(&buffer.node) {
                    locked = locked.wait_on(Resource::Readers(buffer.link()), Some(COURTESY), source, key)?;
                }
            }
        }
    }
}

impl<'a> LockedPool<'a> {
    /// Sleeps on a buffer that [`blocks`](Buffer::blocks), unless that would be for ever.
    pub(super) fn wait_for(self, buffer: &Buffer, source: &BlockSource) -> Result<Self, Error> {
        let key = buffer.key();
        match self.writer_of(key).or_else(|| buffer.holder()) {
            Some(thread) if thread == ThreadKey::current() && buffer.flags() & WRITING == 0 => {
                source.check_outside().and(Err(source.misuse(key.block(), OWN_GUARD)))
            }
            Some(thread) => self.wait_on(Resource::Thread(thread), None, source, key),
            // The claim is just being taken or given up.
            None => Ok(self.pause(COURTESY)),
        }
    }

    fn wait_on(self, awaited: Resource, most: Option<Duration>, source: &BlockSource, key: Key) -> Result<Self, Error> {
        source.check_outside()?;
        match self.sleep([awaited], most) {
            (this, true) => Ok(this),
            (_, false) => Err(source.cycle(format_args!("whoever has block {} waits for this thread", key.block()))),
        }
    }

    /// Finds the block's buffer, or loads the block into an unused one.
    fn locate(mut self, reader: &Reader, source: &BlockSource, key: Key, intent: Intent) -> Result<Found<'a>, Error> {
        let pool = self.pool;
        if let Some(buffer) = self.find(key) {
            return Ok(Found::Resident(self, buffer));
        }
        source.check_outside()?;
        self = self.provide(source)?;
        // That may have let another thread in.
        if let Some(buffer) = self.find(key) {
            return Ok(Found::Resident(self, buffer));
        }
        let buffer = self.take_unused().expect("one was provided");
        if !self.publish(buffer, key) {
            let message = format_args!("the {} has no memory for its index; raise the limit", pool.name);
            return Err(heap::error(ErrorKind::LimitExceeded, message));
        }
        self.enlist(buffer, (intent == Intent::Scan).then_some(List::Cold));
        buffer.set_holder();
        drop(self);
        pool.tally.count(reader, false);
        let start = (intent != Intent::Create).then(Instant::now);
        if intent != Intent::Create {
            // SAFETY: an unused buffer is claimed, and this thread took it (BUFFER-3).
            let read = source.read(key.block(), unsafe { buffer.data_mut(pool.block_size) });
            buffer.set_redo(0);
            read.inspect_err(|_| pool.lock().discard(buffer))?;
        }
        if intent != Intent::Scan {
            pool.sample(|sampler, cost| sampler.miss(1, key.hash(), cost, start.map(|start| start.elapsed())));
        }
        Ok(Found::Loaded(buffer))
    }
}
