//! Finding a buffer for a miss, and growing and shrinking the pool.

use std::sync::atomic::Ordering::Relaxed;
use std::time::Instant;

use super::buffer::{Buffer, CLAIMED, DIRTY, FAILED, Key, OVERHEAD, POISONED, SLAB, Slab};
use super::pool::{BlockPool, LockedPool, PARKED};
use super::source::BlockSource;
use super::writing::Written;
use crate::error::{Error, ErrorKind};
use crate::heap::{self, bookkeeping};
use crate::pressure;
use crate::pressure::{Reclaim, Worth};
use crate::sga::io::callee::Callee;
use crate::sga::lockfree::{Pins, Verdict, has_room};
use crate::sga::waits;
use crate::sizing::{Size, Urgency};
use crate::sync::thread;
use crate::units::{Bytes, GRANULE};

/// A shrink waits this often for writes that keep every slab in use, and then stays pending.
const WRITES_AWAITED: usize = 16;
/// For threads that cannot wait until its dirty blocks are written, a pool may pass its size by this many slabs, and
/// by as many again for each write or checkpoint that is under way.
const RESERVE_SLABS: usize = 4;

impl BlockPool {
    fn slab_buffers(&self) -> usize {
        SLAB / self.block_size
    }

    /// What a slab takes of the pool's size.
    fn slab_cost(&self) -> usize {
        if cfg!(granule_loom) { GRANULE } else { SLAB + self.slab_buffers() * OVERHEAD }
    }

    fn slabs_allowed(&self) -> usize {
        self.size().map_or(0, Size::get) / self.slab_cost()
    }
}

impl<'a> LockedPool<'a> {
    /// Returns with a buffer on the unused list, for a block of `source`.
    pub(super) fn provide(self, source: &BlockSource) -> Result<Self, Error> {
        waits::yielding(|| self.find_unused(source))
    }

    fn find_unused(mut self, source: &BlockSource) -> Result<Self, Error> {
        let (pool, nested) = (self.pool, Callee::any_on_stack());
        let size = pool.size().expect("a pool that has files has a size");
        // Pins may have held back a shrink, or the reserve may be in use.
        if !nested && self.state.slabs.len() > pool.slabs_allowed().max(1) {
            self = self.shrink(pool.slabs_allowed().max(1));
        }
        while self.state.unused.len() == 0 {
            let (slabs, wanted) = (self.state.slabs.len(), (self.state.slabs.len() + 1) * pool.slab_cost());
            if size.grow(wanted, Urgency::Wish)
                && has_room(&pool.owner, pool.slab_cost())
                && let Ok(slab) = heap::outside(|| Slab::new(&pool.owner, pool.block_size))
            {
                self.add(slab);
                break;
            }
            self = if nested { self.free_up_within(source) } else { self.free_up(1) };
            if self.state.unused.len() != 0 || self.state.slabs.len() != slabs {
                continue;
            }
            // The other components give way, as far as the target goes. No target denies the first slab.
            let reserve = RESERVE_SLABS * (1 + self.state.visits.len());
            let reserved = (nested || waits::was_refused()) && slabs < pool.slabs_allowed().max(1) + reserve;
            let slab;
            (self, slab) = self.unlocked(|| {
                let granted = (slabs == 0 || wanted <= size.most()) && size.grow(wanted, Urgency::MustElsewhere);
                (granted || reserved)
                    .then(|| heap::outside(|| Slab::new(&pool.owner, pool.block_size).map_err(Error::from)))
            });
            match slab {
                Some(Ok(slab)) => self.add(slab),
                _ if self.state.unused.len() != 0 => {}
                Some(Err(refusal)) => return Err(refusal),
                None => return Err(bookkeeping(|| self.exhausted(size))),
            }
        }
        Ok(self)
    }

    fn exhausted(&self, size: &Size) -> Error {
        let (name, count, size) = (&self.pool.name, self.buffer_count(), Bytes(size.get()));
        let message = match self.state.sources.values().find_map(|source| source.failed_write()) {
            _ if count == 0 => format!("the SGA has no room for the {name}; raise its target or its maximum"),
            Some(cause) => format!("all {count} buffers of the {name} are pinned or cannot be written: {cause}"),
            None => format!("all {count} buffers of the {name} are pinned; drop some guards, or give it over {size}"),
        };
        Error::new(ErrorKind::LimitExceeded, message)
    }

    fn add(&mut self, slab: Slab) {
        pressure::follow_kernel();
        slab.buffers().iter().for_each(|buffer| self.discard(buffer));
        let slabs = &mut self.state.slabs;
        if slabs.len() == slabs.capacity() {
            bookkeeping(|| slabs.reserve_exact(slabs.len() / 4 + 8));
        }
        slabs.push(slab);
    }

    /// Evicts until `wanted` buffers are unused, or all others are pinned or cannot be written. It waits
    /// for writes, but never for a guard.
    fn free_up(mut self, wanted: usize) -> Self {
        let mut retried = false;
        while self.state.unused.len() < wanted {
            if self.search(true) {
                continue;
            } else if self.to_write() != 0 {
                let written;
                (self, written) = self.write_next();
                if matches!(written, Written::Refused(_)) {
                    break;
                }
                continue;
            }
            let waited;
            (self, waited) = self.await_write(None);
            if waited {
                continue;
            } else if !std::mem::replace(&mut retried, true) && self.state.stats.failed_writes != 0 {
                self.buffers().for_each(|buffer| _ = buffer.clear(FAILED));
            } else {
                break;
            }
        }
        self
    }

    /// Frees one buffer for a sink or a store, which may hold a lock that any other might need. So this writes, or waits
    /// for, only the blocks of the file that was asked for, whose store the caller must expect to run.
    fn free_up_within(mut self, source: &BlockSource) -> Self {
        while self.state.unused.len() == 0
            && !(self.to_write() < self.threshold() && self.search(true) || self.search(false))
        {
            let goes_on;
            (self, goes_on) = match self.writable_of(source) {
                Some(buffer) => {
                    let (this, written) = self.write_for_room(buffer);
                    (this, !matches!(written, Written::Refused(_)))
                }
                None => self.await_write(Some(source.number)),
            };
            if !goes_on {
                break;
            }
        }
        self
    }

    /// Evicts one clean block. If it `parks`, it moves the dirty ones that it meets to the write list, and gives up
    /// when the writer thread is far behind.
    fn search(&mut self, parks: bool) -> bool {
        loop {
            let mut clean = false;
            let victim = self.state.clock.evict(&self.pool.owner, |link, _, _| {
                // SAFETY: the clock holds buffers, and the pool is locked (BUFFER-5).
                let buffer = unsafe { Buffer::at(link) };
                clean = buffer.claim(DIRTY);
                if clean || parks && buffer.is_writable() { Verdict::Take } else { Verdict::Skip }
            });
            // SAFETY: as above.
            let Some(buffer) = victim.map(|link| unsafe { Buffer::at(link) }) else { return false };
            if clean {
                self.state.stats.evictions += 1;
                self.discard(buffer);
                return true;
            }
            self.enlist(buffer, Some(PARKED));
            if self.to_write() == self.threshold() {
                self.pool.roused.notify_one();
            } else if self.to_write() >= 2 * self.threshold() {
                return false;
            }
        }
    }

    /// Frees slabs until `goal` are left, or pins prevent it. The blocks that go are those that the clock
    /// picks, wherever they are: the others move out of a slab before it is freed.
    fn shrink(mut self, goal: usize) -> Self {
        let (pool, mut patience) = (self.pool, 0..WRITES_AWAITED);
        while self.state.slabs.len() > goal {
            self = self.free_up(pool.slab_buffers());
            let enough = self.state.unused.len() >= pool.slab_buffers() && self.state.slabs.len() > goal;
            let Some(slab) = enough.then(|| self.vacate()).flatten() else {
                if enough && patience.next().is_some() {
                    let waited;
                    (self, waited) = self.await_write(None);
                    if waited {
                        continue;
                    }
                }
                break;
            };
            (self, ()) = self.unlocked(|| {
                // A lookup that found one of them earlier is about to see that it is claimed.
                while slab.is_among(&Pins::fenced()) {
                    thread::yield_now();
                }
                // SAFETY: they left the index and the lists before the fence, and no lookup has one (BUFFER-5).
                unsafe { slab.free() };
            });
        }
        // SAFETY: the lock makes this thread the index's writer (INDEX-1).
        unsafe { pool.index.trim(&pool.owner) };
        if self.state.slabs.is_empty() {
            self.state.clock.forget();
        }
        self
    }

    /// Empties a slab that has no buffer in use, and takes it out. A slab's worth must be unused.
    fn vacate(&mut self) -> Option<Slab> {
        // An orphan has no key, but is on the cold list.
        let is_unused = |buffer: &&Buffer| buffer.key() == Key::NONE && buffer.node.list() == PARKED;
        let at = self.state.slabs.iter().rposition(|slab| {
            let occupied = || slab.buffers().iter().filter(|buffer| !is_unused(buffer));
            let claimed = occupied().take_while(|buffer| buffer.claim(0)).count();
            let all = claimed == occupied().count();
            occupied().take(if all { 0 } else { claimed }).for_each(|buffer| _ = buffer.clear(CLAIMED));
            all
        })?;
        let slab = self.state.slabs.swap_remove(at);
        for buffer in slab.buffers().iter().filter(is_unused) {
            // SAFETY: it is on the unused list.
            unsafe { self.state.unused.remove(buffer.link()) };
        }
        for buffer in slab.buffers() {
            if buffer.key() != Key::NONE {
                self.relocate(buffer);
            }
            self.empty(buffer);
        }
        Some(slab)
    }

    /// Moves the block of a claimed buffer to an unused one.
    fn relocate(&mut self, from: &Buffer) {
        let (to, pool) = (self.take_unused().expect("a slab's worth was unused"), self.pool);
        let (list, flags) = (self.delist(from), from.flags() & (DIRTY | FAILED | POISONED));
        to.set_key(from.key());
        to.set_redo(from.redo());
        // SAFETY: this thread has claimed both, and is the index's writer. They have the same key, and only `from` is
        // in the index (BUFFER-3, INDEX-1).
        unsafe {
            to.data_mut(pool.block_size).copy_from_slice(from.data(pool.block_size));
            pool.index.replace(from.link(), to.link());
        }
        from.set_key(Key::NONE);
        self.enlist(to, Some(list));
        pool.dirty.0.fetch_add(usize::from(flags & DIRTY != 0), Relaxed);
        to.set(flags);
        to.clear(CLAIMED);
    }
}

impl Reclaim for BlockPool {
    fn reclaimable(&self) -> usize {
        self.owner.total()
    }

    fn worth(&self) -> Worth {
        self.heat.lock().worth(self.tally.sums(), self.index.len(), Instant::now())
    }

    fn reclaim(&self, bytes: usize) -> usize {
        let locked = self.lock();
        let slabs = locked.state.slabs.len();
        let goal = slabs.saturating_sub(bytes.div_ceil(self.slab_cost())).min(self.slabs_allowed());
        slabs.saturating_sub(waits::yielding(|| locked.shrink(goal)).state.slabs.len()) * SLAB
    }
}
