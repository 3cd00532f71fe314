//! The record of one account, and the table that holds all of them.
//!
//! Slots are never unmapped, so a [`Tag`] can always be followed, however old it is.
//!
//! The ACCOUNT rules in `docs/protocols.md` say who may touch each field. For a slot in a lane, that lane's lock takes the
//! place of the ledger's.

use std::ptr::{self};
use std::sync::Arc;

use super::Refusal;
use super::refusal::NO_LIMIT;
use super::tables::{TABLE_BYTES, map_records};
use super::tag::{DORMANT, GENERATION, LOW, NAME_SHIFT, OVERDRAWN, SPARE, Tag};
use crate::sync::atomic::Ordering::{Acquire, Relaxed, Release};
use crate::sync::atomic::{AtomicBool, AtomicPtr, AtomicU8, AtomicU16, AtomicU32, AtomicU64, AtomicUsize};
use crate::sync::{UnsafeCell, array_of, const_fn, global};

impl Tag {
    /// The tag's slot; the process's for [`Tag::NONE`].
    #[inline]
    pub(crate) fn slot(self) -> &'static AccountSlot {
        let index = self.index();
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

    /// Whether the account is open, and a hard request may spend what is prepaid for it.
    #[inline]
    pub(crate) fn is_solvent(self) -> bool {
        self.is_solvent_in(self.slot().word.load(Relaxed))
    }

    /// The tag of the instance that a stale tag's bytes have moved to; else the tag itself.
    pub(crate) fn heir(self) -> Self {
        if self.is_live() { self } else { self.slot().instance().tag() }
    }

    pub(super) fn is_fixed(self) -> bool {
        self.index() < FIXED_SLOTS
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

    /// An account may keep what it holds, shifted right by this, as spare. A pool may have thousands of caches, and
    /// evicts by a total that includes their balances, so a cache keeps a 64th where others keep a quarter.
    pub(super) const fn slack_shift(self) -> u8 {
        if matches!(self, Self::Cache) { 6 } else { 2 }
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
    /// The generation, two flags, a name number and the spare bytes. Any thread may change the spare, with a CAS (ACCOUNT-2). The rest
    /// changes only under the ledger's lock.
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
    /// For a work area, this is the total past which it must look at the limits above it again.
    pub(super) target: AtomicUsize,
    /// The total above which a charge calls for reclaim. `NO_LIMIT` while nothing can be reclaimed.
    pub(super) alert: AtomicUsize,
    /// The largest request that waits for reclaim.
    pub(super) wanted: AtomicUsize,
    /// Whether [`SlotLinks::alarm`] is set.
    pub(super) alarmed: AtomicBool,
    /// The [`Kind::slack_shift`] of its kind, which a free reads without the lock.
    pub(super) slack_shift: AtomicU8,
    // The next two are used only under the ledger's lock. They stand here because they fit into the padding.
    /// How many bits the size of [`SlotLinks::victim`] had when it was chosen, or the excess if none was.
    pub(super) victim_bits: AtomicU8,
    /// Whether it is a work area that counts in [`SlotLinks::spillers`].
    pub(super) spills: AtomicBool,
    /// The number of the lease that has the slot, or 0 if the ledger has it (LANE-1).
    pub(super) lease: AtomicU16,
    /// How many leases count in this account. It is used only under the ledger's lock.
    pub(super) leases: AtomicU16,
    /// The index of [`AccountSlot::instance`].
    instance: AtomicU32,
    index: u32,
    pub(super) links: UnsafeCell<SlotLinks>,
}

// SAFETY: `links` is reached only under the lock of the ledger or of the slot's lane; the rest is atomic (ACCOUNT-6).
unsafe impl Sync for AccountSlot {}

#[cfg(not(granule_loom))]
static_assertions::const_assert!(size_of::<AccountSlot>() <= 208);

pub(super) type SlotLink = Option<&'static AccountSlot>;

/// A [`SlotLink`] in half the room, for links that are seldom followed. It cannot lead to the process.
#[derive(Clone, Copy)]
pub(super) struct ShortLink(u32);

impl ShortLink {
    pub(super) const NONE: Self = Self(0);

    pub(super) fn to(slot: &AccountSlot) -> Self {
        Self(slot.index)
    }

    pub(super) fn of(link: SlotLink) -> Self {
        link.map_or(Self::NONE, Self::to)
    }

    pub(super) fn get(self) -> SlotLink {
        (self.0 != 0).then(|| Tag::new(0, self.0).slot())
    }
}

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
    pub(super) previous: ShortLink,
    /// For an instance: its aggregate account, and its list of tainted unused slots.
    pub(super) aggregate: SlotLink,
    pub(super) unused: ShortLink,
    /// The session that this account last told to end.
    pub(super) victim: Tag,
    pub(super) alarm: Refusal,
    /// The total, in KiB, from which a charge past the limit brings on the next review.
    pub(super) review_at: u32,
    /// How many work areas under it spill when they are told to.
    pub(super) spillers: u32,
    /// What those areas hold. For such an area itself, it is the most that it may hold and still count as one.
    pub(super) spillable: usize,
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
                slack_shift: AtomicU8::new(kind.slack_shift()),
                victim_bits: AtomicU8::new(0),
                spills: AtomicBool::new(false),
                lease: AtomicU16::new(0),
                leases: AtomicU16::new(0),
                instance: AtomicU32::new(0),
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
                    previous: ShortLink::NONE,
                    aggregate: None,
                    unused: ShortLink::NONE,
                    victim: Tag::NONE,
                    alarm: Refusal::system(0),
                    review_at: 0,
                    spillers: 0,
                    spillable: 0,
                }),
            }
        }
    }

    /// Makes an unused slot an empty account of `instance`, and moves `name` into it.
    pub(super) fn reset(&self, links: &mut SlotLinks, kind: Kind, instance: &Self, name: &mut Option<Arc<str>>) {
        for field in [&self.peak, &self.wanted, &self.home] {
            field.store(0, Relaxed);
        }
        for field in [&self.limit, &self.target, &self.alert] {
            field.store(NO_LIMIT, Relaxed);
        }
        self.alarmed.store(false, Relaxed);
        self.slack_shift.store(kind.slack_shift(), Relaxed);
        self.instance.store(instance.index, Relaxed);
        self.set_overdrawn(false);
        (links.kind, links.closed, links.dropped, links.victim) = (kind, false, false, Tag::NONE);
        (links.thread, links.alarm, links.review_at, links.spillable) = (0, Refusal::system(0), 0, 0);
        links.aggregate = None;
        std::mem::swap(&mut links.name, name);
    }

    /// Makes the account's tags stale, and returns the spare that it had.
    pub(super) fn expire(&self) -> usize {
        // The swap decides each race with `give`: its bytes are in the spare, or it sees a stale tag (ACCOUNT-3).
        let next = (self.word.load(Relaxed) & (!LOW | DORMANT)).wrapping_add(GENERATION);
        (self.word.swap(next, Relaxed) & SPARE) as usize
    }

    /// Whether its generations are used up: another would match the oldest tags.
    pub(super) fn is_worn_out(&self) -> bool {
        self.word.load(Relaxed) < GENERATION
    }

    /// Takes all of the spare bytes but `keep`. The caller must uncharge them.
    pub(super) fn trim_spare(&self, keep: usize) -> usize {
        let trim = |word: u64| (word & SPARE > keep as u64).then_some(word & !SPARE | keep as u64);
        self.word.fetch_update(Relaxed, Relaxed, trim).map_or(0, |word| (word & SPARE) as usize - keep)
    }

    /// The nearest instance or the process; itself, for those. It takes no lock, because it stays the same while the
    /// account has a handle or a block (ACCOUNT-4).
    #[inline]
    pub(crate) fn instance(&self) -> &'static Self {
        Tag::new(0, self.instance.load(Relaxed)).slot()
    }

    #[inline]
    pub(super) fn shares_instance(&self, other: &Self) -> bool {
        self.instance.load(Relaxed) == other.instance.load(Relaxed)
    }

    pub(crate) fn tag(&self) -> Tag {
        Tag::new(self.word.load(Relaxed), self.index)
    }

    pub(crate) fn is(&self, other: &Self) -> bool {
        ptr::eq(self, other)
    }

    pub(crate) fn is_process(&self) -> bool {
        self.index == 0
    }

    pub(crate) fn spare(&self) -> usize {
        (self.word.load(Relaxed) & SPARE) as usize
    }

    pub(super) fn is_dormant(&self) -> bool {
        self.word.load(Relaxed) & DORMANT != 0
    }

    pub(super) fn clear_dormant(&self) {
        if self.is_dormant() {
            self.word.fetch_and(!DORMANT, Relaxed);
        }
    }

    /// Sets or clears [`OVERDRAWN`]. The ledger's lock must be held.
    #[inline]
    pub(super) fn set_overdrawn(&self, overdrawn: bool) {
        if (self.word.load(Relaxed) & OVERDRAWN != 0) != overdrawn {
            self.word.fetch_xor(OVERDRAWN, Relaxed);
        }
    }

    /// By how much `bytes` more would take the total past the limit.
    #[inline]
    pub(super) fn excess(&self, bytes: usize) -> usize {
        self.total().saturating_add(bytes).saturating_sub(self.limit())
    }

    /// What the account and its descendants are charged, prepaid balances included. Takes no lock.
    #[inline]
    pub(crate) fn total(&self) -> usize {
        self.total.load(Relaxed)
    }

    /// The total without the account's own spare. Takes no lock.
    #[inline]
    pub(crate) fn in_use(&self) -> usize {
        self.total().saturating_sub(self.spare())
    }

    /// What the account is charged itself. For an instance, that is what its closed accounts have left.
    pub(crate) fn held(&self) -> usize {
        self.held.load(Relaxed)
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
/// With this many, each index still fits into a tag.
const CHUNK_COUNT: usize = (NAME_SHIFT - 1 - FIRST_CHUNK.ilog2()) as usize;

global! {
    static FIXED: [AccountSlot; FIXED_SLOTS as usize] =
        [AccountSlot::new(0, Kind::Process), AccountSlot::new(1, Kind::Area), AccountSlot::new(2, Kind::Aggregate)];
    static CHUNKS: [AtomicPtr<AccountSlot>; CHUNK_COUNT] = array_of!(AtomicPtr::new(ptr::null_mut()));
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
