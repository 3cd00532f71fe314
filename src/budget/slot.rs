//! The record of one account, and the table that holds all of them.
//!
//! Slots are never unmapped, so a [`Tag`] can always be followed, however old it is.
//!
//! The ACCOUNT rules in `docs/protocols.md` say who may touch each field.

use std::ptr::{self};
use std::sync::Arc;

use super::Refusal;
use super::refusal::NO_LIMIT;
use super::tables::{TABLE_BYTES, map_records};
use super::tag::{GENERATION, LOW, Tag};
use crate::sync::atomic::Ordering::{Acquire, Relaxed, Release};
use crate::sync::atomic::{AtomicBool, AtomicPtr, AtomicU64, AtomicUsize};
use crate::sync::{UnsafeCell, array_of, const_fn, global};

impl Tag {
    /// The tag's slot; the process's for [`Tag::NONE`].
    #[inline]
    pub(crate) fn slot(self) -> &'static AccountSlot {
        let index = self.0 as u32;
        match locate(index) {
            None => &FIXED[index as usize],
            // SAFETY: tags come only from slots that `make` has written, and chunks stay mapped (ACCOUNT-1).
            Some((chunk, offset)) => unsafe { &*CHUNKS[chunk].load(Acquire).add(offset) },
        }
    }

    /// Whether the account is still open.
    #[inline]
    pub(crate) fn is_live(self) -> bool {
        self.matches(self.slot().word.load(Relaxed))
    }

    pub(super) fn is_fixed(self) -> bool {
        (self.0 as u32) < FIXED_SLOTS
    }
}

/// What an account stands for.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Kind {
    Process,
    Instance,
    /// The sum of an instance's sessions, threads and work areas, wherever they are in the tree.
    Aggregate,
    /// The SGA or the PGA.
    Area,
    Pool,
    /// The parent of all caches of a pool, which gives their sum.
    Caches,
    Cache,
    Thread,
    Session,
    WorkArea,
}

impl Kind {
    pub(super) fn is_aggregated(self) -> bool {
        matches!(self, Self::Thread | Self::Session | Self::WorkArea)
    }

    pub(crate) fn label(self) -> &'static str {
        match self {
            Self::Process => "the process",
            Self::Instance => "instance",
            Self::Aggregate => "all sessions and threads",
            Self::Area => "area",
            Self::Pool => "pool",
            Self::Caches => "caches",
            Self::Cache => "cache",
            Self::Thread => "thread",
            Self::Session => "session",
            Self::WorkArea => "work area",
        }
    }
}

/// One account.
///
/// ```text
/// held  = bytes in use + spare + credit that threads have drawn
/// total = held + the children's totals          (below the root)
/// ```
#[repr(C)]
pub(crate) struct AccountSlot {
    /// The generation and the spare bytes. Any thread may change the spare, with a CAS (ACCOUNT-2).
    pub(super) word: AtomicU64,
    /// The thread that the account is dedicated to, or 0.
    pub(super) home: AtomicUsize,
    /// Credit that only the home thread touches, with plain loads and stores (ACCOUNT-5).
    pub(super) home_credit: AtomicUsize,
    // The next four change only under the ledger's lock; the root's total and peak are the exception.
    pub(super) held: AtomicUsize,
    pub(super) total: AtomicUsize,
    pub(super) peak: AtomicUsize,
    pub(super) limit: AtomicUsize,
    pub(super) target: AtomicUsize,
    /// The total above which a charge calls for reclaim. `NO_LIMIT` while nothing can be reclaimed.
    pub(super) alert: AtomicUsize,
    /// The largest request that waits for reclaim.
    pub(super) wanted: AtomicUsize,
    /// Whether [`SlotLinks::alarm`] is set.
    pub(super) alarmed: AtomicBool,
    index: u32,
    pub(super) links: UnsafeCell<SlotLinks>,
}

// SAFETY: `links` is reached only through the ledger, under its lock; the rest is atomic (ACCOUNT-6).
unsafe impl Sync for AccountSlot {}

#[cfg(not(granule_loom))]
static_assertions::const_assert!(size_of::<AccountSlot>() <= 208);

pub(super) type SlotLink = Option<&'static AccountSlot>;

/// The part of a slot that the ledger's lock guards.
pub(super) struct SlotLinks {
    pub(super) kind: Kind,
    pub(super) closed: bool,
    /// Whether the handle is gone. The slot stays in the tree until it is empty and childless.
    pub(super) dropped: bool,
    /// Whether stale tags may exist. The slot then serves only the same instance (ACCOUNT-4).
    pub(super) tainted: bool,
    /// The system's number of a thread, or of the thread that a session is dedicated to.
    pub(super) thread: u32,
    pub(super) name: Option<Arc<str>>,
    pub(super) parent: SlotLink,
    pub(super) child: SlotLink,
    pub(super) next: SlotLink,
    pub(super) previous: SlotLink,
    /// The nearest instance or the process; itself, for those.
    pub(super) instance: SlotLink,
    /// For an instance: its aggregate account, and its list of tainted unused slots.
    pub(super) aggregate: SlotLink,
    pub(super) unused: SlotLink,
    /// The session that this account last told to end.
    pub(super) victim: Tag,
    pub(super) alarm: Refusal,
}

impl AccountSlot {
    const_fn! {
        fn new(index: u32, kind: Kind) -> Self {
            Self {
                word: AtomicU64::new(GENERATION),
                home: AtomicUsize::new(0),
                home_credit: AtomicUsize::new(0),
                held: AtomicUsize::new(0),
                total: AtomicUsize::new(0),
                peak: AtomicUsize::new(0),
                limit: AtomicUsize::new(NO_LIMIT),
                target: AtomicUsize::new(NO_LIMIT),
                alert: AtomicUsize::new(NO_LIMIT),
                wanted: AtomicUsize::new(0),
                alarmed: AtomicBool::new(false),
                index,
                links: UnsafeCell::new(SlotLinks {
                    kind,
                    closed: false,
                    dropped: false,
                    tainted: false,
                    thread: 0,
                    name: None,
                    parent: None,
                    child: None,
                    next: None,
                    previous: None,
                    instance: None,
                    aggregate: None,
                    unused: None,
                    victim: Tag::NONE,
                    alarm: Refusal::system(0),
                }),
            }
        }
    }

    pub(crate) fn tag(&self) -> Tag {
        Tag(self.word.load(Relaxed) & !LOW | u64::from(self.index))
    }

    pub(crate) fn is(&self, other: &Self) -> bool {
        ptr::eq(self, other)
    }

    pub(crate) fn is_process(&self) -> bool {
        self.index == 0
    }

    pub(crate) fn spare(&self) -> usize {
        (self.word.load(Relaxed) & LOW) as usize
    }

    /// What the account and its descendants are charged, prepaid balances included. Takes no lock.
    #[inline]
    pub(crate) fn total(&self) -> usize {
        self.total.load(Relaxed)
    }

    /// The greatest [`AccountSlot::total`] so far.
    pub(crate) fn peak(&self) -> usize {
        self.peak.load(Relaxed)
    }

    #[inline]
    pub(crate) fn limit(&self) -> usize {
        self.limit.load(Relaxed)
    }

    #[inline]
    pub(crate) fn target(&self) -> usize {
        self.target.load(Relaxed)
    }

    /// Whether a soft charge has passed a limit, or the account was told to end. Takes no lock.
    #[inline]
    pub(crate) fn is_alarmed(&self) -> bool {
        self.alarmed.load(Relaxed)
    }
}

pub(super) const FIXED_SLOTS: u32 = 3;
/// Chunk `k` has `FIRST_CHUNK << k` slots.
const FIRST_CHUNK: u32 = 64;

global! {
    static FIXED: [AccountSlot; FIXED_SLOTS as usize] =
        [AccountSlot::new(0, Kind::Process), AccountSlot::new(1, Kind::Area), AccountSlot::new(2, Kind::Aggregate)];
    static CHUNKS: [AtomicPtr<AccountSlot>; 24] = array_of!(AtomicPtr::new(ptr::null_mut()));

}

#[inline]
fn locate(index: u32) -> Option<(usize, usize)> {
    let position = index.checked_sub(FIXED_SLOTS)? + FIRST_CHUNK;
    Some(((position.ilog2() - FIRST_CHUNK.ilog2()) as usize, (position ^ (1 << position.ilog2())) as usize))
}

/// Makes the slot at `index`. `None` if the system refuses memory.
///
/// # Safety
/// Calls must not overlap, and each successful one must use the next index after [`FIXED_SLOTS`].
pub(super) unsafe fn make(index: u32) -> SlotLink {
    let (chunk, offset) = locate(index)?;
    let start = CHUNKS.get(chunk)?;
    if offset == 0 {
        let len = ((FIRST_CHUNK as usize) << chunk).checked_mul(size_of::<AccountSlot>())?;
        start.store(map_records(len)?.as_ptr().cast(), Release);
    }
    TABLE_BYTES.fetch_add(size_of::<AccountSlot>(), Relaxed);
    // SAFETY: the chunk was mapped for its first slot, and nobody has this slot's tag yet (ACCOUNT-1).
    unsafe {
        let slot = start.load(Relaxed).add(offset);
        slot.write(AccountSlot::new(index, Kind::Area));
        Some(&*slot)
    }
}
