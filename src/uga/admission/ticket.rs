//! The part of a guest that its own tasks reach without the gate's lock.

use std::sync::Arc;
use std::task::Waker;

use crate::budget::{SharedTag, Tag};
use crate::error::contained;
use crate::heap::RecordLock;
use crate::sync::atomic::Ordering::Relaxed;
use crate::sync::atomic::{AtomicBool, AtomicIsize, AtomicUsize};
use crate::units::KIB;

/// A change of less than this part, or of less than [`NOTICED_MIN`], is not worth the gate's lock.
const NOTICED_PART: usize = 16;
const NOTICED_MIN: usize = 2 * KIB;
/// Within its claim, a guest's size may change by this much unseen.
const UNSEEN_MAX: usize = 64 * KIB;

/// Whether `bytes` is enough above `base` to be acted on.
#[inline]
pub(super) fn is_well_above(bytes: usize, base: usize) -> bool {
    bytes.saturating_sub(base) > (base / NOTICED_PART).max(NOTICED_MIN)
}

/// A task's place among the wakers of a ticket.
pub(crate) type WakerSlot = Option<usize>;

#[derive(Default)]
struct Wakers {
    slots: Vec<Option<Waker>>,
    vacant: Vec<usize>,
}

/// The ADMIT rules in `docs/protocols.md` say who may touch what.
pub(crate) struct Ticket {
    /// Its place in the lobby, and its number in the order of arrival.
    pub(super) place: usize,
    pub(super) number: u64,
    /// What a session of its name is expected to take, or 0 until that is known.
    pub(super) expected: Arc<AtomicUsize>,
    /// The session's account, or `NONE` until that is open.
    pub(crate) account: SharedTag,
    pub(crate) limit: AtomicUsize,
    // The next three change only under the gate's lock.
    pub(super) claim: AtomicUsize,
    /// What it held when the gate last looked.
    pub(super) seen: AtomicUsize,
    /// What it is expected to reach at its next poll, if it has outgrown the others of its name.
    pub(super) wish: AtomicUsize,
    /// What its running cache loads have allocated, and the most that it has held with those.
    loading: AtomicIsize,
    loaded_peak: AtomicUsize,
    /// Whether its alarm was raised by the gate.
    pub(crate) is_ended: AtomicBool,
    /// Whether it has passed its limit, even if that was raised afterwards.
    pub(crate) overran: AtomicBool,
    /// Whether its input was cut off because it may not go on.
    #[cfg(feature = "http")]
    pub(crate) is_cut_off: AtomicBool,
    wakers: RecordLock<Wakers>,
}

impl Ticket {
    pub(super) fn new(place: usize, number: u64, expected: Arc<AtomicUsize>, limit: usize) -> Self {
        let [claim, seen, wish, loaded_peak] = [0; 4].map(AtomicUsize::new);
        Self {
            place,
            number,
            expected,
            account: SharedTag::new(Tag::NONE),
            limit: AtomicUsize::new(limit),
            claim,
            seen,
            wish,
            loading: AtomicIsize::new(0),
            loaded_peak,
            is_ended: AtomicBool::new(false),
            overran: AtomicBool::new(false),
            #[cfg(feature = "http")]
            is_cut_off: AtomicBool::new(false),
            wakers: RecordLock::new(Wakers::default()),
        }
    }

    /// What the session and its running loads hold now.
    #[inline]
    pub(super) fn held(&self) -> usize {
        let account = self.account.get();
        if account.is_live() { account.slot().in_use() + self.loading() } else { 0 }
    }

    pub(super) fn is_alarmed(&self) -> bool {
        self.account.get().is_live() && self.account.get().slot().is_alarmed()
    }

    #[inline]
    pub(crate) fn loading(&self) -> usize {
        self.loading.load(Relaxed).max(0) as usize
    }

    pub(crate) fn note_loading(&self, change: isize) {
        self.loading.fetch_add(change, Relaxed);
        self.loaded_peak.fetch_max(self.held(), Relaxed);
    }

    pub(crate) fn loaded_peak(&self) -> usize {
        self.loaded_peak.load(Relaxed)
    }

    /// The claim that it should have before it runs on.
    #[inline]
    pub(super) fn need(&self) -> usize {
        self.expected.load(Relaxed).max(self.wish.load(Relaxed)).min(self.limit.load(Relaxed))
    }

    /// Whether it must ask the gate before a poll. A slight lack counts only if the gate `is_overrun`, since the slight lacks
    /// of a crowd add up.
    #[inline]
    pub(crate) fn lacks_room(&self, is_overrun: impl FnOnce() -> bool) -> bool {
        let (need, claim) = (self.need(), self.claim.load(Relaxed));
        need > claim && (is_well_above(need, claim) || is_overrun())
    }

    /// Whether the gate should be told that it holds this much.
    #[inline]
    pub(crate) fn has_changed_to(&self, held: usize) -> bool {
        let seen = self.seen.load(Relaxed);
        held.abs_diff(seen) > (seen / NOTICED_PART).max(UNSEEN_MAX) || is_well_above(held, self.claim.load(Relaxed))
    }

    /// Has the next [`Ticket::wake`] wake this task. The caller must look at what it waits for afterwards (ADMIT-2).
    pub(crate) fn register(&self, slot: &mut WakerSlot, waker: &Waker) {
        let is_known =
            |slot: usize| self.wakers.with(|all| all.slots[slot].as_ref().is_some_and(|old| old.will_wake(waker)));
        if slot.is_some_and(is_known) {
            return;
        }
        // Cloning and dropping a waker run the executor's code, so neither happens under the lock.
        let waker = waker.clone();
        drop(self.wakers.with(|all| {
            let slot = *slot.get_or_insert_with(|| {
                all.vacant.pop().unwrap_or_else(|| {
                    all.slots.push(None);
                    all.slots.len() - 1
                })
            });
            all.slots[slot].replace(waker)
        }));
    }

    /// Undoes [`Ticket::register`].
    #[inline]
    pub(crate) fn unregister(&self, slot: &mut WakerSlot) {
        if let Some(slot) = slot.take() {
            drop(self.wakers.with(|all| {
                let waker = all.slots[slot].take();
                if slot + 1 == all.slots.len() {
                    _ = all.slots.pop()
                } else {
                    all.vacant.push(slot)
                }
                waker
            }));
        }
    }

    /// Wakes each of its tasks. No lock may be held.
    pub(crate) fn wake(&self) {
        let wakers: Vec<_> = self.wakers.with(|all| all.slots.iter_mut().filter_map(Option::take).collect());
        wakers.into_iter().for_each(|waker| _ = contained(|| waker.wake()));
    }
}
