//! The header at the front of every entry.

use std::ptr::{self, NonNull};
use std::sync::atomic as plain;

use super::mark::HitMark;
use crate::sync::atomic::Ordering::Relaxed;
use crate::sync::atomic::{AtomicU8, AtomicU32};

/// Weights are kept in this unit, so that 32 bits hold them.
const UNIT: usize = 8;

/// In [`Node::list`]: the clock has set the node aside, and will put it back on that list.
pub(super) const SET_ASIDE: u8 = 1 << 7;

/// Where a node is.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum List {
    Transient,
    Recurrent,
    /// A scan's nodes. They go before all others, unless they are hit, and leave no ghost.
    Cold,
    /// The newest nodes. Their first hits are forgotten when they move on to the transient list.
    Fresh,
    /// Never evicted.
    Kept,
    None,
}

impl List {
    #[inline]
    pub(super) fn of(number: u8) -> Self {
        match number & !SET_ASIDE {
            0 => Self::Transient,
            1 => Self::Recurrent,
            2 => Self::Cold,
            3 => Self::Fresh,
            4 => Self::Kept,
            _ => Self::None,
        }
    }
}

/// What the index, the clock and the pins know of an entry. Put it first in a `#[repr(C)]` type.
///
/// The `plain` atomics publish nothing: they are hints, or change only under the writer's lock.
#[repr(C)]
pub(crate) struct Node {
    /// The neighbours on a list of the clock. `next` also chains retired nodes.
    pub(super) previous: Neighbour,
    pub(super) next: Neighbour,
    hash: plain::AtomicU32,
    weight: plain::AtomicU32,
    /// The pins that are counted, and whether the last of them must say that it has gone.
    pub(super) holds: AtomicU32,
    pub(crate) mark: HitMark,
    pub(super) list: plain::AtomicU8,
    tag: plain::AtomicU8,
    /// Free for the entry's own use.
    pub(crate) flags: AtomicU8,
}

#[cfg(not(granule_loom))]
static_assertions::const_assert!(size_of::<Node>() <= 32);

impl Node {
    /// The greatest weight that a node can have.
    pub(crate) const WEIGHT_MAX: usize = (u32::MAX as usize).saturating_mul(UNIT) / UNIT * UNIT;

    /// The bits of a hash that a node keeps.
    pub(crate) const HASH_MASK: u64 = (1 << 40) - 1;

    /// A node that weighs nothing and is on no list.
    #[inline]
    pub(crate) fn new(hash: u64, flags: u8, timed: bool) -> Self {
        Self {
            previous: Neighbour::default(),
            next: Neighbour::default(),
            hash: (hash as u32).into(),
            weight: 0.into(),
            holds: AtomicU32::new(0),
            mark: HitMark::new(timed),
            list: (List::None as u8).into(),
            tag: ((hash >> 32) as u8).into(),
            flags: AtomicU8::new(flags),
        }
    }

    /// The low 40 bits of the hash. The parts leave the lowest six for choosing a shard.
    #[inline]
    pub(crate) fn hash(&self) -> u64 {
        u64::from(self.tag.load(Relaxed)) << 32 | u64::from(self.hash.load(Relaxed))
    }

    /// Readies a node that is in no index for another entry.
    #[cfg(feature = "storage")]
    pub(crate) fn reuse(&self, hash: u64) {
        self.hash.store(hash as u32, Relaxed);
        self.tag.store((hash >> 32) as u8, Relaxed);
        self.mark.reset();
    }

    #[inline]
    pub(crate) fn weight(&self) -> usize {
        self.weight.load(Relaxed) as usize * UNIT
    }

    /// Sets the weight, rounded up to 8 bytes. The node must be on no list.
    #[inline]
    pub(crate) fn set_weight(&self, bytes: usize) {
        debug_assert!(self.list() == List::None);
        self.weight.store(bytes.min(Self::WEIGHT_MAX).div_ceil(UNIT) as u32, Relaxed);
    }

    /// The list that the node is on. It is stable only under the writer's lock.
    #[inline]
    pub(crate) fn list(&self) -> List {
        List::of(self.list.load(Relaxed))
    }

    /// Whether the node has been wanted more than once.
    pub(crate) fn is_hot(&self) -> bool {
        self.mark.has_hits() || self.list() == List::Recurrent
    }
}

/// The address of a node, with the right to reach the whole entry that it heads.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct Link(pub(crate) NonNull<Node>);

// SAFETY: it is only an address, and a node is all atomics and constants.
unsafe impl Send for Link {}
// SAFETY: as above.
unsafe impl Sync for Link {}

impl Link {
    /// It sorts before the address of every node.
    pub(super) const LEAST: Self = Self(NonNull::dangling());

    /// # Safety
    /// The node must stay allocated for `'a`.
    #[inline]
    pub(crate) unsafe fn node<'a>(self) -> &'a Node {
        // SAFETY: the caller's promise.
        unsafe { self.0.as_ref() }
    }
}

#[derive(Default)]
pub(super) struct Neighbour(plain::AtomicPtr<Node>);

impl Neighbour {
    #[inline]
    pub(super) fn get(&self) -> Option<Link> {
        NonNull::new(self.0.load(Relaxed)).map(Link)
    }

    #[inline]
    pub(super) fn set(&self, link: Option<Link>) {
        self.0.store(link.map_or(ptr::null_mut(), |link| link.0.as_ptr()), Relaxed);
    }
}
