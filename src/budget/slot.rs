//! The record of one account, and the table that holds all of them.
//!
//! Slots are never unmapped, so a [`Tag`] can always be followed, however old it is.

use std::ptr::{self, NonNull};
use std::sync::Arc;

use super::Refusal;
use crate::os;
use crate::sync::atomic::Ordering::{Acquire, Relaxed, Release};
use crate::sync::atomic::{AtomicBool, AtomicPtr, AtomicU64, AtomicUsize};
use crate::sync::{UnsafeCell, array_of, const_fn, global};

pub(crate) const NO_LIMIT: usize = usize::MAX;

/// The low bits of a tag hold the index, and those of [`Slot::word`] the spare bytes. The high
/// bits of both hold the generation.
pub(super) const LOW: u64 = (1 << 40) - 1;
pub(super) const GENERATION: u64 = LOW + 1;

/// Names the owner of a block, a page or an extent. Closing the account makes its tags stale, and
/// what is freed under a stale tag is credited to the account's instance.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
#[repr(transparent)]
pub(crate) struct Tag(u64);

impl Tag {
    pub(crate) const NONE: Self = Self(0);
    pub(crate) const PROCESS: Self = Self(GENERATION);
    pub(super) const PRIVATE_AREA: Self = Self(GENERATION | 1);
    pub(super) const AGGREGATE: Self = Self(GENERATION | 2);

    #[inline]
    pub(super) fn matches(self, word: u64) -> bool {
        self.0 ^ word <= LOW
    }

    /// The tag's slot; the process's for [`Tag::NONE`].
    #[inline]
    pub(crate) fn slot(self) -> &'static Slot {
        let index = self.0 as u32;
        match locate(index) {
            None => &FIXED[index as usize],
            // SAFETY: tags come only from slots that `make` has written, and chunks stay mapped.
            Some((chunk, offset)) => unsafe { &*CHUNKS[chunk].load(Acquire).add(offset) },
        }
    }

    /// Whether the account is still open.
    #[inline]
    pub(crate) fn is_live(self) -> bool {
        self.matches(self.slot().word.load(Relaxed))
    }

    /// The tag of the instance that a stale tag's bytes have moved to; else the tag itself.
    pub(crate) fn heir(self) -> Self {
        if self.is_live() { self } else { super::ledger::lock().instance_of(self.slot()).tag() }
    }

    pub(super) fn is_fixed(self) -> bool {
        (self.0 as u32) < FIXED_SLOTS
    }
}

/// A tag that a report may read while its holder changes it.
pub(crate) struct SharedTag(std::sync::atomic::AtomicU64);

impl SharedTag {
    pub(crate) fn new(tag: Tag) -> Self {
        Self(tag.0.into())
    }

    #[inline]
    pub(crate) fn get(&self) -> Tag {
        Tag(self.0.load(Acquire))
    }

    #[inline]
    pub(crate) fn set(&self, tag: Tag) {
        self.0.store(tag.0, Release);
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
pub(crate) struct Slot {
    /// The generation and the spare bytes. Any thread may change the spare, with a CAS.
    pub(super) word: AtomicU64,
    /// The thread that the account is dedicated to, or 0.
    pub(super) home: AtomicUsize,
    /// Credit that only the home thread touches, with plain loads and stores.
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
    /// Whether [`Links::alarm`] is set.
    pub(super) alarmed: AtomicBool,
    index: u32,
    pub(super) links: UnsafeCell<Links>,
}

// SAFETY: `links` is reached only through the ledger, under its lock; the rest is atomic.
unsafe impl Sync for Slot {}

#[cfg(not(granule_loom))]
static_assertions::const_assert!(size_of::<Slot>() <= 208);

pub(super) type Link = Option<&'static Slot>;

/// The part of a slot that the ledger's lock guards.
pub(super) struct Links {
    pub(super) kind: Kind,
    pub(super) closed: bool,
    /// Whether the handle is gone. The slot stays in the tree until it is empty and childless.
    pub(super) dropped: bool,
    /// Whether stale tags may exist. The slot then serves only the same instance.
    pub(super) tainted: bool,
    /// The system's number of a thread, or of the thread that a session is dedicated to.
    pub(super) thread: u32,
    pub(super) name: Option<Arc<str>>,
    pub(super) parent: Link,
    pub(super) child: Link,
    pub(super) next: Link,
    pub(super) previous: Link,
    /// The nearest instance or the process; itself, for those.
    pub(super) instance: Link,
    /// For an instance: its aggregate account, and its list of tainted unused slots.
    pub(super) aggregate: Link,
    pub(super) unused: Link,
    /// The session that this account last told to end.
    pub(super) victim: Tag,
    pub(super) alarm: Refusal,
}

impl Slot {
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
                links: UnsafeCell::new(Links {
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

    pub(super) fn tag(&self) -> Tag {
        Tag(self.word.load(Relaxed) & !LOW | u64::from(self.index))
    }

    pub(super) fn is(&self, other: &Self) -> bool {
        ptr::eq(self, other)
    }

    pub(super) fn is_process(&self) -> bool {
        self.index == 0
    }

    pub(super) fn spare(&self) -> usize {
        (self.word.load(Relaxed) & LOW) as usize
    }

    /// What the account and its descendants are charged, prepaid balances included. Takes no lock.
    #[inline]
    pub(crate) fn total(&self) -> usize {
        self.total.load(Relaxed)
    }

    /// The greatest [`Slot::total`] so far.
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
    static FIXED: [Slot; FIXED_SLOTS as usize] =
        [Slot::new(0, Kind::Process), Slot::new(1, Kind::Area), Slot::new(2, Kind::Aggregate)];
    static CHUNKS: [AtomicPtr<Slot>; 24] = array_of!(AtomicPtr::new(ptr::null_mut()));
    static BOOKKEEPING: AtomicUsize = AtomicUsize::new(0);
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
pub(super) unsafe fn make(index: u32) -> Link {
    let (chunk, offset) = locate(index)?;
    let start = CHUNKS.get(chunk)?;
    if offset == 0 {
        let len = ((FIRST_CHUNK as usize) << chunk).checked_mul(size_of::<Slot>())?;
        start.store(map_records(len)?.as_ptr().cast(), Release);
    }
    BOOKKEEPING.fetch_add(size_of::<Slot>(), Relaxed);
    // SAFETY: the chunk was mapped for its first slot, and nobody has this slot's tag yet.
    unsafe {
        let slot = start.load(Relaxed).add(offset);
        slot.write(Slot::new(index, Kind::Area));
        Some(&*slot)
    }
}

fn map_records(len: usize) -> Option<NonNull<u8>> {
    os::map(len.checked_next_multiple_of(os::page_size())?, os::page_size(), os::Purpose::Pieces)
}

/// Maps zeros, aligned to a page, for a record that lasts as long as the process, and for `sparse`
/// bytes after it that are mostly untouched.
pub(crate) fn map_bookkeeping(len: usize, sparse: usize) -> Option<NonNull<u8>> {
    let start = map_records(len + sparse)?;
    os::advise_huge_pages(start, (len + sparse).next_multiple_of(os::page_size()), false);
    BOOKKEEPING.fetch_add(len, Relaxed);
    Some(start)
}

/// The bytes of accounts and thread records. They are reused but not returned, and not charged.
pub(crate) fn bookkeeping() -> usize {
    BOOKKEEPING.load(Relaxed)
}
