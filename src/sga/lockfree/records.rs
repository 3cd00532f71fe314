//! The readers' records, and the list of those that a writer must look at.
//!
//! A record that has been idle for a while *rests*: it leaves that list until its thread next reads. So threads that sleep
//! or have exited cost a writer two bits each. The REST rules in `docs/protocols.md` state the protocol.

use std::ptr;

use super::Node;
use crate::budget::effort::note_visits;
use crate::heap::bookkeeping;
use crate::sync::atomic::Ordering::{AcqRel, Acquire, Relaxed, Release, SeqCst};
use crate::sync::atomic::{self, AtomicBool, AtomicPtr, AtomicU8, AtomicU64, AtomicUsize};
use crate::sync::{global, thread};

/// The pins that a thread can have before they are counted in the node.
const SLOTS: usize = if cfg!(granule_loom) { 1 } else { 5 };
/// The records of a group. Each has a bit in both halves of [`GroupBits::states`].
const GROUP: usize = if cfg!(granule_loom) { 2 } else { DROWSY_SHIFT };
const DROWSY_SHIFT: usize = u64::BITS as usize / 2;
const LISTED: u64 = (1 << DROWSY_SHIFT) - 1;

/// Only the record's thread fills a slot. Any thread may empty it, so a pin can be sent away.
pub(super) struct PinSlot {
    pub(super) node: AtomicPtr<Node>,
    /// What whoever empties the slot must see to: [`STRAGGLER`] and [`FENCED`].
    pub(super) duties: AtomicU8,
}

/// The slot's node is a straggler.
pub(super) const STRAGGLER: u8 = 1;
/// Readers run full fences (PIN-6).
pub(super) const FENCED: u8 = 2;

/// Records are reused and never freed. One that changes hands keeps the slots that are still full.
#[repr(C, align(128))]
pub(super) struct ReaderRecord {
    /// The index that the thread is in. No user's code runs meanwhile.
    pub(super) index: AtomicPtr<()>,
    /// Not 0 if the record may be drowsy, or if readers run full fences. A lookup then has more to do (REST-1).
    pub(super) alert: AtomicUsize,
    bits: &'static GroupBits,
    /// Its bit in the upper half of the group's states.
    drowsy: u64,
    pub(super) number: usize,
    /// The last slot is never kept: it protects a node while its count is raised.
    pub(super) slots: [PinSlot; SLOTS + 1],
}

/// Writers read this line, and it seldom changes.
#[repr(align(128))]
struct GroupBits {
    /// The lower half says which records are listed, and the upper half which are drowsy.
    states: AtomicU64,
    /// Which records a thread has.
    taken: AtomicU64,
}

struct RecordGroup {
    records: [ReaderRecord; GROUP],
    next: AtomicPtr<RecordGroup>,
}

global! {
    static FIRST: AtomicPtr<RecordGroup> = AtomicPtr::new(ptr::null_mut());
    /// Whether a thread is in [`rest_idle`].
    static RESTING: AtomicBool = AtomicBool::new(false);
}

fn follow(link: &AtomicPtr<RecordGroup>) -> Option<&'static RecordGroup> {
    // SAFETY: groups are leaked, and published whole (PIN-1).
    unsafe { link.load(Acquire).as_ref() }
}

fn groups() -> impl Iterator<Item = &'static RecordGroup> {
    std::iter::successors(follow(&FIRST), |group| follow(&group.next))
}

/// Whether any thread has ever had a record.
pub(super) fn exist() -> bool {
    follow(&FIRST).is_some()
}

pub(super) fn all() -> impl Iterator<Item = &'static ReaderRecord> {
    groups().flat_map(|group| &group.records)
}

/// The records that may name an index or hold a pin (REST-3).
pub(super) fn listed() -> impl Iterator<Item = &'static ReaderRecord> {
    groups().flat_map(|group| group.select(group.bits().states.load(Acquire) & LISTED))
}

/// Takes the records off the list that have stayed drowsy and are empty, and makes the others drowsy. `fence` is the
/// writer's half of the readers' fence (REST-2).
pub(super) fn rest_idle(fence: fn()) {
    if RESTING.swap(true, Acquire) {
        return;
    }
    fence();
    for group in groups() {
        let states = &group.bits().states;
        let seen = states.load(Acquire);
        let empty = group.select(seen & seen >> DROWSY_SHIFT).filter(|record| record.is_empty());
        let empty = empty.fold(0, |all, record| all | record.drowsy);
        let rest = |now: u64| now & !((now & empty) >> DROWSY_SHIFT) | now << DROWSY_SHIFT;
        if let Ok(before) = states.fetch_update(AcqRel, Acquire, |now| Some(rest(now)).filter(|next| *next != now)) {
            group.select(rest(before) & LISTED).for_each(|record| record.alert.store(1, Release));
        }
    }
    RESTING.store(false, Release);
}

impl RecordGroup {
    fn bits(&self) -> &'static GroupBits {
        self.records[0].bits
    }

    /// The records whose bits are set in `which`.
    fn select(&self, mut which: u64) -> impl Iterator<Item = &ReaderRecord> {
        std::iter::from_fn(move || {
            let record = self.records.get(which.trailing_zeros() as usize)?;
            which &= which - 1;
            note_visits(1);
            Some(record)
        })
    }

    /// The group that `link` names. If there is none, this adds one whose records rest and are numbered from `first`.
    fn at(link: &AtomicPtr<Self>, first: usize) -> &'static Self {
        loop {
            if let Some(group) = follow(link) {
                return group;
            }
            let bits = GroupBits { states: AtomicU64::new(!LISTED), taken: AtomicU64::new(0) };
            let bits = Box::into_raw(bookkeeping(|| Box::new(bits)));
            let slot = |_| PinSlot { node: AtomicPtr::new(ptr::null_mut()), duties: AtomicU8::new(0) };
            let records = std::array::from_fn(|at| ReaderRecord {
                index: AtomicPtr::new(ptr::null_mut()),
                alert: AtomicUsize::new(1),
                // SAFETY: the bits are freed only after their group.
                bits: unsafe { &*bits },
                drowsy: 1 << (DROWSY_SHIFT + at),
                number: first + at,
                slots: std::array::from_fn(slot),
            });
            let group = Self { records, next: AtomicPtr::new(ptr::null_mut()) };
            let group = Box::into_raw(bookkeeping(|| Box::new(group)));
            if link.compare_exchange(ptr::null_mut(), group, Release, Relaxed).is_err() {
                // SAFETY: both came from boxes, and neither was published.
                unsafe {
                    drop(Box::from_raw(group));
                    drop(Box::from_raw(bits));
                }
            }
        }
    }
}

impl ReaderRecord {
    /// Takes the free record that has the lowest number.
    pub(super) fn take() -> &'static Self {
        let mut group = RecordGroup::at(&FIRST, 0);
        loop {
            let take_one = |taken: u64| ((taken.trailing_ones() as usize) < GROUP).then(|| taken | (taken + 1));
            match group.bits().taken.fetch_update(Acquire, Relaxed, take_one) {
                Ok(taken) => return &group.records[taken.trailing_ones() as usize],
                Err(_) => group = RecordGroup::at(&group.next, group.records[0].number + GROUP),
            }
        }
    }

    pub(super) fn give_up(&self) {
        self.bits.taken.fetch_and(!(self.drowsy >> DROWSY_SHIFT), Release);
    }

    /// Sees to it that writers look at the record. Its thread calls this when it finds the alert set (REST-1).
    pub(super) fn stay_listed(&self) {
        let wake = |now: u64| (now & self.drowsy != 0).then_some(now & !self.drowsy | self.drowsy >> DROWSY_SHIFT);
        if self.bits.states.fetch_update(AcqRel, Relaxed, wake).is_ok() {
            atomic::fence(SeqCst);
        }
    }

    /// Has the record's thread, and whoever drops its pins, run full fences from now on (PIN-6).
    pub(super) fn require_fences(&self) {
        self.alert.store(1, Release);
        for slot in self.slots.iter().filter(|slot| slot.duties.load(Relaxed) & FENCED == 0) {
            slot.duties.fetch_or(FENCED, Relaxed);
        }
    }

    /// Returns once the thread is not in a lookup of an index that `is_it` accepts.
    pub(super) fn wait_until_out_of(&self, is_it: impl Fn(*mut ()) -> bool) {
        while is_it(self.index.load(Acquire)) {
            thread::yield_now();
        }
    }

    /// A lookup fills a slot before it leaves its index, so that is looked at first.
    fn is_empty(&self) -> bool {
        self.index.load(Acquire).is_null() && self.slots.iter().all(|slot| slot.node.load(Acquire).is_null())
    }
}
