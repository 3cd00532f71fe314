//! A cache's record of the loads that run, and of those that wait for room.

use std::collections::BTreeMap;
use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::Relaxed;
use std::task::Waker;

use crate::sga::lockfree::Link;
use crate::sync::Lock;
use crate::units::KIB;

/// A lighter load takes no more memory than its caller does.
pub(super) const BOOKED_FROM: usize = KIB;
/// A new weight has this part in the typical one.
const NEW_PART: usize = 4;

pub(super) struct Throttle {
    /// What loads have weighed lately, or 0 before the first has ended.
    pub(super) typical: AtomicUsize,
    pub(super) bookings: Lock<Bookings>,
}

#[derive(Default)]
pub(super) struct Bookings {
    pub(super) booked: usize,
    /// What may be booked without evicting ahead, and what is booked beyond that and so counts as granted.
    pub(super) free: usize,
    pub(super) reserved: usize,
    /// What the cache was charged beyond its grant when nothing was booked.
    pub(super) ungranted: usize,
    /// The number of stalls. A booking from before the last one no longer counts.
    pub(super) stalls: u64,
    /// The number of starts and ends.
    pub(super) events: u64,
    /// The loads that wait, by ticket.
    pub(super) waiting: BTreeMap<u64, (Link, Waker)>,
    pub(super) tickets: u64,
    /// Whether an errand will wake those who wait.
    pub(super) watched: bool,
}

impl Throttle {
    pub(super) fn new() -> Self {
        Self { typical: AtomicUsize::new(0), bookings: Lock::new(Bookings::default()) }
    }

    /// Notes what a load has weighed. It seldom writes while the weights are alike.
    #[inline]
    pub(super) fn note(&self, weight: usize) {
        let typical = self.typical.load(Relaxed);
        if weight.abs_diff(typical) > typical / 4 && (typical == 0 || weight.max(typical) >= BOOKED_FROM / 2) {
            self.typical
                .store(if typical == 0 { weight } else { typical - typical / NEW_PART + weight / NEW_PART }, Relaxed);
        }
    }
}
