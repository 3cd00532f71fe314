//! Working under a shard's lock, and doing what that leaves for afterwards.

use super::after::{After, Seldom};
use super::raw::RawCache;
use super::shard::ShardWriter;
use crate::error::FirstPanic;
use crate::pressure::{self, Dropping};
use crate::sga::lockfree::Retired;

impl RawCache {
    /// Runs `work` under a shard's lock, and adds what is left to do to `after`.
    #[inline(always)]
    pub(super) fn locked<R>(&self, shard: usize, after: &mut After, work: impl FnOnce(&mut ShardWriter<'_>) -> R) -> R {
        self.shards[shard].write(&self.charges, after, work)
    }

    /// [`RawCache::locked`], and then [`RawCache::finish`].
    #[inline(always)]
    pub(super) fn write<R>(&self, shard: usize, work: impl FnOnce(&mut ShardWriter<'_>) -> R) -> (R, bool) {
        let mut after = After::UNDROPPED;
        (self.locked(shard, &mut after, work), self.finish(&mut after))
    }

    /// Wakes waiters, tells the listener and drops values. Returns whether the cache grew, and so must be fitted.
    #[inline(always)]
    pub(super) fn finish(&self, after: &mut After) -> bool {
        if after.is_needed {
            self.finish_some(after);
        }
        after.grew
    }

    fn finish_some(&self, after: &mut After) {
        let mut panic = FirstPanic::default();
        while let Some(Seldom { unheard, collect, mut retired, keeper, woken, spoilt }) = after.seldom.take() {
            woken.into_iter().for_each(|waker| panic.run(|| waker.wake()));
            spoilt.into_iter().for_each(|(hash, link)| self.give_up_later(hash, link));
            match self.announce(unheard, &mut panic) {
                heard if collect => retired.append(heard),
                // Any shard's batch will do for them.
                heard if heard.len() != 0 => self.locked(0, after, |writer| writer.state.limbo.append(heard)),
                _ => {}
            }
            if retired.len() != 0 {
                // SAFETY: the nodes were this cache's.
                let free = unsafe { retired.sift(&self.home, &mut panic) };
                match keeper.filter(|_| (self.home.shape.prompt || self.home.shape.is_bare) && !collect) {
                    Some(shard) => self.locked(shard, after, |writer| writer.park(free)),
                    None => after.due.append(free),
                }
            }
        }
        if !after.due.is_empty() {
            let due = std::mem::take(&mut after.due);
            // SAFETY: as above.
            panic.run(|| self.charges.owner.enter(|| unsafe { due.dispose(&self.home) }));
        }
        after.is_needed = false;
        self.charges.restate();
        panic.finish();
    }

    /// Tells the listener of removed entries, and returns them. A thread that may not run a user's code leaves that and
    /// their disposal for later, and returns none.
    fn announce(&self, removed: Retired, panic: &mut FirstPanic) -> Retired {
        if removed.len() == 0 {
            return removed;
        }
        if let Some(dropping) = Dropping::begin() {
            dropping.run(|| self.home.announce(&removed, panic));
            return removed;
        }
        let home = self.home.clone();
        pressure::defer(move || {
            let mut panic = FirstPanic::default();
            home.announce(&removed, &mut panic);
            // SAFETY: the nodes were this home's, and a deferred job runs under no lock.
            unsafe { removed.sift(&home, &mut panic).dispose(&home) };
            panic.finish();
        });
        Retired::default()
    }
}
