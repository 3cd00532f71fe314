//! Whoever can give memory back, and the order in which they are asked.

use std::cmp::Reverse;
use std::collections::{BTreeMap, BinaryHeap};
use std::sync::{Arc, Weak};

use super::fork_lock::fork_lock;
use super::worth::Worth;
use crate::budget::effort::note_visits;
use crate::budget::{Account, Tag};
use crate::error::contained;
use crate::heap::bookkeeping;
use crate::units::{KIB, MIB};

/// A donor is asked for this much at most, so that the effect is seen, and waiters go on, before more is taken.
const STEP_MAX: usize = MIB;
/// Less than a page would often free nothing.
const STEP_MIN: usize = 32 * KIB;

/// Something that can give memory back. It is never called from inside the allocator.
pub(crate) trait Reclaim: Send + Sync {
    /// About how many bytes it could give back now. This runs no user's code.
    fn reclaimable(&self) -> usize;

    /// Whether it may have anything to give back. This waits for no lock that a forked child could find held.
    fn has_stock(&self) -> bool {
        self.reclaimable() != 0
    }

    /// How much use it has for the first bytes that it would give back. This runs no user's code.
    fn worth(&self) -> Worth {
        Worth::LAST_RESORT
    }

    /// Gives back about `bytes`, and returns how many it freed. This may run a user's code, so the calling thread
    /// must have no [`Hold`](crate::sync::Hold).
    fn reclaim(&self, bytes: usize) -> usize;
}

struct Watched {
    /// The donor of each account that has a target to keep. All of them give way for the process's too.
    donors: BTreeMap<Tag, Weak<dyn Reclaim>>,
    /// The length at which those that have been dropped are next cleared out.
    clear_at: usize,
}

fork_lock! {
    fn watched() -> Watched = Watched { donors: BTreeMap::new(), clear_at: 0 };
}

/// Makes `donor` the one that gives way when `account` is over its target.
pub(super) fn enrol(account: &Account, donor: Weak<dyn Reclaim>) {
    bookkeeping(|| {
        let mut watched = watched();
        if watched.donors.len() >= watched.clear_at {
            note_visits(watched.donors.len());
            watched.donors.retain(|_, donor| donor.strong_count() != 0);
            watched.clear_at = 2 * watched.donors.len();
        }
        watched.donors.insert(account.tag(), donor);
    });
}

/// The accounts that have a donor and that `wanted` accepts.
pub(super) fn accounts(wanted: impl Fn(Tag) -> bool) -> Vec<Tag> {
    let live = |(tag, donor): (&Tag, &Weak<_>)| (donor.strong_count() != 0 && tag.is_live()).then_some(*tag);
    bookkeeping(|| watched().donors.iter().filter_map(live).filter(|tag| wanted(*tag)).collect())
}

/// The donors that give way for an account.
fn donors_of(account: Tag) -> Vec<Weak<dyn Reclaim>> {
    bookkeeping(|| match account {
        Tag::PROCESS => watched().donors.values().cloned().collect(),
        _ => watched().donors.get(&account).cloned().into_iter().collect(),
    })
}

fn offer(donor: &Weak<dyn Reclaim>) -> usize {
    donor.upgrade().map_or(0, |donor| donor.reclaimable())
}

/// About how many bytes could be given back for an account.
pub(crate) fn reclaimable(account: Tag) -> usize {
    donors_of(account).iter().map(offer).fold(0, usize::saturating_add)
}

/// Whether anything in the process may have memory to give back.
pub(super) fn any_has_stock() -> bool {
    donors_of(Tag::PROCESS).iter().filter_map(Weak::upgrade).any(|donor| donor.has_stock())
}

/// A donor's place in a [`DonorQueue`]. The greatest is asked first.
#[derive(PartialEq, Eq, PartialOrd, Ord)]
struct DonorRank {
    /// Its worth, or the queue's `level` if that is more.
    tier: Reverse<Worth>,
    offered: usize,
    number: usize,
    worth: Worth,
}

/// The donors of one account, with the one that has least use for its memory first, and of equals the largest.
///
/// Donors that are alike differ by a step of worth, because it is rounded and fades while a round goes on. They must still
/// give in turn: their entries may share pages, which are freed only when all have given.
pub(super) struct DonorQueue {
    donors: Vec<Weak<dyn Reclaim>>,
    order: BinaryHeap<DonorRank>,
    /// All that are worth no more than this count as equals.
    level: Option<Worth>,
    /// What those in `order` could give.
    offered: u128,
}

impl DonorQueue {
    pub(super) fn of(account: Tag) -> Self {
        Self::among(donors_of(account))
    }

    fn among(donors: Vec<Weak<dyn Reclaim>>) -> Self {
        let order = bookkeeping(|| BinaryHeap::with_capacity(donors.len()));
        let mut queue = Self { order, donors, level: None, offered: 0 };
        (0..queue.donors.len()).for_each(|number| queue.rank(number));
        queue.raise_level();
        queue
    }

    fn rank(&mut self, number: usize) {
        let ask = |donor: Arc<dyn Reclaim>| (donor.worth(), donor.reclaimable());
        if let Some((worth, offered @ 1..)) = self.donors[number].upgrade().map(ask) {
            self.offered += offered as u128;
            let tier = Reverse(self.level.map_or(worth, |level| level.max(worth)));
            self.order.push(DonorRank { tier, offered, number, worth });
        }
    }

    /// If no donor is left at the level, puts that a step above the first one's worth.
    fn raise_level(&mut self) {
        let Some(first) = self.first_worth().filter(|&first| Some(first) > self.level) else { return };
        let (level, mut ranks) = (first.next(), std::mem::take(&mut self.order).into_vec());
        ranks.iter_mut().for_each(|rank| rank.tier = Reverse(level.max(rank.worth)));
        (self.level, self.order) = (Some(level), ranks.into());
    }

    /// What all of them could give, as they were last asked.
    pub(super) fn reclaimable(&self) -> usize {
        usize::try_from(self.offered).unwrap_or(usize::MAX)
    }

    pub(super) fn first_worth(&self) -> Option<Worth> {
        self.order.peek().map(|first| first.worth)
    }

    /// Has the first donor give its part of `excess`, and returns what it freed. One that frees nothing is not asked
    /// again. `None` if no donor is left.
    pub(super) fn take_step(&mut self, excess: usize) -> Option<usize> {
        let part = (excess / self.order.len().max(1)).clamp(STEP_MIN, STEP_MAX);
        let DonorRank { offered, number, .. } = self.order.pop()?;
        self.offered -= offered as u128;
        // After a panic in a value's `Drop`, the other values of its batch are gone.
        let freed =
            self.donors[number].upgrade().map_or(0, |donor| contained(move || donor.reclaim(part)).unwrap_or(1));
        if freed != 0 {
            self.rank(number);
        }
        self.raise_level();
        Some(freed)
    }
}

#[cfg(all(test, not(granule_loom)))]
mod tests {
    use std::sync::atomic::AtomicUsize;
    use std::sync::atomic::Ordering::Relaxed;

    use super::*;

    /// What it is worth, and what it has left.
    struct Hoard(Worth, AtomicUsize);

    impl Reclaim for Hoard {
        fn reclaimable(&self) -> usize {
            self.1.load(Relaxed)
        }

        fn worth(&self) -> Worth {
            self.0
        }

        fn reclaim(&self, bytes: usize) -> usize {
            self.1.fetch_sub(bytes, Relaxed);
            bytes
        }
    }

    #[test]
    fn donors_a_step_apart_give_in_turn_and_the_next_ones_only_after_them() {
        let mut worths = std::iter::successors(Some(Worth::FULL), |worth| Some(worth.next()));
        let hoards = [(); 4].map(|()| Arc::new(Hoard(worths.next().unwrap(), AtomicUsize::new(4 * STEP_MIN))));
        let mut queue = DonorQueue::among(hoards.iter().map(|hoard| Arc::downgrade(hoard) as _).collect());
        for left in [[2, 2, 4, 4], [0, 0, 4, 4], [0, 0, 2, 2]] {
            assert!((0..4).all(|_| queue.take_step(1) == Some(STEP_MIN)));
            assert_eq!(hoards.each_ref().map(|hoard| hoard.reclaimable() / STEP_MIN), left);
        }
    }
}
