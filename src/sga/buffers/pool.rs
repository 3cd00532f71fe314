//! A pool of buffers of one size, and the lists that its lock guards.
//!
//! Each buffer is on one list. An unused one is on the unused list. One that holds a block is in the index, and on the
//! clock or the write list. A hit does not take the pool's lock, and no I/O is done under that lock. A sampled hit
//! tries a lock of the advice, and never waits for it.

use std::collections::BTreeMap;
use std::ops::Range;
use std::sync::atomic::AtomicUsize;
use std::sync::{Arc, OnceLock, Weak};
use std::time::Duration;

use super::BufferStats;
use super::buffer::{Buffer, CLAIMED, DIRTY, Key, OVERHEAD, Slab, WAITED};
use super::source::BlockSource;
use crate::budget::{Account, Kind, NO_LIMIT};
use crate::error::{Error, ErrorKind};
use crate::heap;
use crate::heap::{Owner, bookkeeping};
use crate::pressure::Heat;
use crate::sga::io::support::Alone;
use crate::sga::lockfree::{Clock, Index, List, Pins, Tally};
use crate::sga::waits::{Resource, Signal, ThreadKey};
use crate::sizing::{Bounds, Role, Sampler, Size, Sizes};
use crate::sync::atomic::AtomicBool;
use crate::sync::atomic::Ordering::Relaxed;
use crate::sync::{Condvar, Lock, Mutex, MutexGuard, array_of};

/// The clock never evicts from this list, so it serves as the write list. Of a second clock, it is the
/// unused list.
pub(super) const PARKED: List = List::Kept;

pub(crate) struct BlockPool {
    pub(super) index: Index,
    pub(super) block_size: usize,
    pub(super) tally: Tally,
    pub(super) heat: Lock<Heat>,
    /// Whether a writer waits for the readers of a buffer, by a hash of the buffer's address.
    pub(super) awaited: [AtomicBool; if cfg!(granule_loom) { 1 } else { 61 }],
    pub(super) dirty: Alone<AtomicUsize>,
    state: Alone<Mutex<PoolLists>>,
    /// Signals that a buffer's flags or pins have changed, or a write has ended.
    changed: Signal,
    /// Signals the writer thread.
    pub(super) roused: Condvar,
    pub(super) name: String,
    pub(super) role: Role,
    /// Empty only for a reclaimer that comes while the pool is being opened.
    tuning: OnceLock<(Size, Sampler)>,
    pub(super) owner: Owner,
}

pub(super) struct PoolLists {
    pub(super) clock: Clock,
    pub(super) unused: Clock,
    pub(super) slabs: Vec<Slab>,
    pub(super) sources: BTreeMap<u32, Arc<BlockSource>>,
    next_source: u32,
    pub(super) visits: Vec<Visit>,
    pub(super) stopped: bool,
    pub(super) stats: BufferStats,
}

/// A thread's use of a source that it does not borrow from a handle. The source stays open meanwhile.
#[derive(Clone, PartialEq, Eq)]
pub(super) struct Visit {
    pub(super) thread: ThreadKey,
    pub(super) file: u32,
    /// The blocks that it is writing, if any.
    pub(super) blocks: Range<u64>,
}

impl BlockPool {
    /// The block size must divide a slab. The closure makes others give way for the pool, and must run under no lock.
    pub(crate) fn open(
        sga: &Account,
        sizes: &Arc<Sizes>,
        role: Role,
        block_size: usize,
    ) -> Result<(Arc<Self>, impl FnOnce() + use<>), Error> {
        let name = match role {
            Role::KeepCache => "keep buffer cache".into(),
            Role::RecycleCache => "recycle buffer cache".into(),
            Role::BlockCache(bytes) => format!("{}K buffer cache", bytes >> 10),
            _ => "default buffer cache".into(),
        };
        let state = PoolLists {
            clock: Clock::new(),
            unused: Clock::new(),
            slabs: Vec::new(),
            sources: BTreeMap::new(),
            next_source: 0,
            visits: Vec::new(),
            stopped: false,
            stats: BufferStats::default(),
        };
        let pool = Arc::new(Self {
            index: Index::new(),
            block_size,
            tally: Tally::new(),
            heat: Lock::new(Heat::new()),
            awaited: array_of!(AtomicBool::new(false)),
            dirty: Alone(AtomicUsize::new(0)),
            state: Alone(Mutex::new(state)),
            changed: Signal::new(),
            roused: Condvar::new(),
            owner: Owner::open(sga, Kind::Pool, &name, NO_LIMIT)?,
            tuning: OnceLock::new(),
            name,
            role,
        });
        let reclaim: Weak<Self> = Arc::downgrade(&pool);
        let (size, make_way) = sizes.register(&pool.name, role, &pool.owner, Some(reclaim), Bounds::ANY)?;
        let sampler = size.sampler(&pool.name, &pool.owner);
        pool.tuning.get_or_init(|| (size, sampler));
        Ok((pool, make_way))
    }

    pub(super) fn size(&self) -> Option<&Size> {
        self.tuning.get().map(|(size, _)| size)
    }

    /// Tells the advice of a request, with what a buffer costs.
    #[inline(always)]
    pub(super) fn sample(&self, note: impl FnOnce(&Sampler, usize)) {
        if let Some((_, sampler)) = self.tuning.get() {
            note(sampler, self.block_size + OVERHEAD);
        }
    }

    pub(super) fn lock(&self) -> LockedPool<'_> {
        LockedPool { pool: self, state: self.state.0.lock() }
    }

    /// Wakes those who saw, under the lock, what has since changed.
    #[cold]
    pub(super) fn wake(&self) {
        drop(self.lock());
        self.changed.notify_all();
    }

    /// Gives a source a number. Numbers go round, so one is not soon used again.
    pub(super) fn add(&self, source: impl FnOnce(u32) -> BlockSource) -> Result<Arc<BlockSource>, Error> {
        let state = &mut *self.lock().state;
        let mut numbers = (state.next_source..Key::FILES).chain(0..state.next_source);
        let Some(number) = numbers.find(|number| !state.sources.contains_key(number)) else {
            return Err(heap::error(ErrorKind::LimitExceeded, "a million files are open; close some"));
        };
        state.next_source = number + 1;
        Ok(bookkeeping(|| state.sources.entry(number).or_insert(Arc::new(source(number))).clone()))
    }

    pub(super) fn stats(&self) -> BufferStats {
        let ([hits, misses], name, used) = (self.tally.sums(), self.name.clone(), self.owner.used());
        let locked = self.lock();
        BufferStats {
            name,
            block_size: self.block_size,
            size: self.size().map_or(0, Size::get),
            used,
            buffers: locked.buffer_count(),
            unused: locked.state.unused.len(),
            dirty: self.dirty.0.load(Relaxed),
            hits,
            misses,
            ..locked.state.stats
        }
    }
}

impl Drop for BlockPool {
    fn drop(&mut self) {
        // The pin of a forgotten guard must never come to point at another's node.
        let (slabs, pins) = (std::mem::take(&mut self.lock().state.slabs), Pins::unfenced());
        // SAFETY: whoever uses a buffer borrows the pool.
        slabs.into_iter().filter(|slab| !slab.is_among(&pins)).for_each(|slab| unsafe { slab.free() });
    }
}

/// A locked pool. The buffers that it returns are good until it is unlocked, as it is by each method
/// that takes it by value.
pub(super) struct LockedPool<'a> {
    pub(super) pool: &'a BlockPool,
    pub(super) state: MutexGuard<'a, PoolLists>,
}

impl<'a> LockedPool<'a> {
    /// Sleeps until something changes, for `most` at most.
    pub(super) fn pause(self, most: Duration) -> Self {
        Self { pool: self.pool, state: self.pool.changed.pause(self.state, most) }
    }

    /// Sleeps until something changes, as a waiter for any one of `choices`, and for `most` at most if that is given.
    /// It returns false at once if all of them wait for this thread.
    pub(super) fn sleep<I: IntoIterator<Item = Resource>>(self, choices: I, most: Option<Duration>) -> (Self, bool) {
        let pool = self.pool;
        match (pool.changed.declare(choices), most) {
            (None, _) => (self, false),
            (Some(_wait), Some(most)) => (self.pause(most), true),
            (Some(wait), None) => (Self { pool, state: pool.changed.sleep(self.state, wait) }, true),
        }
    }

    pub(super) fn wake(&self) {
        self.pool.changed.notify_all();
    }

    pub(super) fn unlocked<R>(self, work: impl FnOnce() -> R) -> (Self, R) {
        let pool = self.pool;
        drop(self);
        let result = work();
        (pool.lock(), result)
    }

    pub(super) fn buffer_count(&self) -> usize {
        self.state.clock.len() + self.state.unused.len()
    }

    pub(super) fn buffers(&self) -> impl Iterator<Item = &Buffer> {
        self.state.slabs.iter().flat_map(Slab::buffers)
    }

    pub(super) fn find(&self, key: Key) -> Option<&'a Buffer> {
        // SAFETY: the lock makes this thread the index's writer, and the index holds buffers (INDEX-1).
        unsafe { self.pool.index.get(key.hash(), |link| Buffer::at(link).key() == key).map(|link| Buffer::at(link)) }
    }

    pub(super) fn first_to_write(&self) -> Option<&'a Buffer> {
        // SAFETY: the lists hold buffers.
        self.state.clock.front(PARKED).map(|link| unsafe { Buffer::at(link) })
    }

    /// Takes a buffer off the unused list. It is claimed, and on no list.
    pub(super) fn take_unused(&mut self) -> Option<&'a Buffer> {
        let link = self.state.unused.front(PARKED)?;
        // SAFETY: it is on that list, which holds buffers.
        unsafe {
            self.state.unused.remove(link);
            Some(Buffer::at(link))
        }
    }

    /// Puts a buffer that is on no list at the back of one of the clock's, or where its history says.
    pub(super) fn enlist(&mut self, buffer: &Buffer, list: Option<List>) {
        assert!(buffer.node.list() == List::None);
        // SAFETY: it is on no list, and a slab is freed only once its buffers have left theirs (BUFFER-5).
        unsafe {
            match list {
                Some(list) => self.state.clock.push(buffer.link(), list),
                None => self.state.clock.admit(buffer.link()),
            }
        }
    }

    /// Takes a buffer that is not unused off its list, if it is on one, and returns that.
    pub(super) fn delist(&mut self, buffer: &Buffer) -> List {
        // SAFETY: it is not unused, so a list that it is on is the clock's.
        if buffer.node.list() == List::None { List::None } else { unsafe { self.state.clock.remove(buffer.link()) } }
    }

    /// Makes a buffer that is not unused forget its block and leave its list. Only `CLAIMED` stays.
    pub(super) fn empty(&mut self, buffer: &Buffer) {
        self.delist(buffer);
        if buffer.key() != Key::NONE {
            // SAFETY: this is the index's writer, and a buffer with a key is in it (INDEX-1).
            unsafe { self.pool.index.remove(buffer.link()) };
            buffer.set_key(Key::NONE);
        }
        let flags = buffer.clear(!CLAIMED);
        if flags & DIRTY != 0 {
            self.pool.dirty.0.fetch_sub(1, Relaxed);
        }
        if flags & WAITED != 0 {
            self.wake();
        }
    }

    /// Empties a buffer that this thread has claimed, and puts it on the unused list.
    pub(super) fn discard(&mut self, buffer: &Buffer) {
        self.empty(buffer);
        // SAFETY: as in `enlist`.
        unsafe { self.state.unused.push(buffer.link(), PARKED) };
    }

    /// Gives a key to a buffer from [`LockedPool::take_unused`]. If the index has no room, it is unused again.
    pub(super) fn publish(&mut self, buffer: &Buffer, key: Key) -> bool {
        buffer.set_key(key);
        // SAFETY: this is the index's writer. The buffer had no key, so it is not in the index (INDEX-1).
        let inserted = unsafe { self.pool.index.insert(buffer.link(), &self.pool.owner) };
        if !inserted {
            buffer.set_key(Key::NONE);
            self.discard(buffer);
        }
        inserted
    }
}
