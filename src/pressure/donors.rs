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

/// The donors of one account, with the one that has least use for its memory first, and of equals the largest.
pub(super) struct DonorQueue {
    donors: Vec<Weak<dyn Reclaim>>,
    order: BinaryHeap<(Reverse<Worth>, usize, usize)>,
    /// What those in `order` could give.
    offered: u128,
}

impl DonorQueue {
    pub(super) fn of(account: Tag) -> Self {
        let donors = donors_of(account);
        let mut queue = Self { order: bookkeeping(|| BinaryHeap::with_capacity(donors.len())), donors, offered: 0 };
        (0..queue.donors.len()).for_each(|number| queue.rank(number));
        queue
    }

    fn rank(&mut self, number: usize) {
        let rank = |donor: Arc<dyn Reclaim>| (Reverse(donor.worth()), donor.reclaimable(), number);
        if let Some(rank @ (_, bytes @ 1.., _)) = self.donors[number].upgrade().map(rank) {
            self.offered += bytes as u128;
            self.order.push(rank);
        }
    }

    /// What all of them could give, as they were last asked.
    pub(super) fn reclaimable(&self) -> usize {
        usize::try_from(self.offered).unwrap_or(usize::MAX)
    }

    pub(super) fn first_worth(&self) -> Option<Worth> {
        self.order.peek().map(|(Reverse(worth), ..)| *worth)
    }

    /// Has the first donor give its part of `excess`, and returns what it freed. One that frees nothing is not asked
    /// again. `None` if no donor is left.
    pub(super) fn take_step(&mut self, excess: usize) -> Option<usize> {
        let part = (excess / self.order.len().max(1)).clamp(STEP_MIN, STEP_MAX);
        let (_, offered, number) = self.order.pop()?;
        self.offered -= offered as u128;
        // After a panic in a value's `Drop`, the other values of its batch are gone.
        let freed =
            self.donors[number].upgrade().map_or(0, |donor| contained(move || donor.reclaim(part)).unwrap_or(1));
        if freed != 0 {
            self.rank(number);
        }
        Some(freed)
    }
}
