//! A pin, which keeps a node from being disposed of.
//!
//! The PIN rules in `docs/protocols.md` say when a pin holds its node.

use std::ptr::{self, NonNull};

use super::pins::WATCHED;
use super::reader;
use super::records::{PinSlot, STRAGGLER};
use super::{Link, Node, aside, retire};
use crate::sync::atomic::Ordering::{AcqRel, Relaxed, Release};
use crate::sync::light_fence;

/// Forgotten pins must not wrap the count.
const HOLDS_MAX: u32 = 1 << 30;

/// Keeps a node from being disposed of. It is a slot of the pinning thread's record, or else a count
/// in the node. Forgetting it leaks the node.
///
/// Dropping it may dispose of a retired node, so no lock may be held then.
pub(crate) struct Pin {
    link: Link,
    slot: Option<&'static PinSlot>,
}

static_assertions::assert_impl_all!(Pin: Send, Sync);

impl Pin {
    /// Fills an empty slot of this thread. The node is protected only if it is then found to be still
    /// published, or was not published yet. Until then the pin may only be dropped.
    #[inline(always)]
    pub(super) fn announce(slot: &'static PinSlot, link: Link) -> Self {
        slot.node.store(link.0.as_ptr(), Release);
        Self { link, slot: Some(slot) }
    }

    /// Whether `published`, read after the fence, is the announced node. It may be a newer node at the
    /// same address, so the pin takes on that pointer.
    #[inline(always)]
    pub(super) fn confirm(&mut self, published: *mut Node) -> bool {
        let same = NonNull::new(published).filter(|&node| node == self.link.0);
        same.inspect(|&node| self.link = Link(node)).is_some()
    }

    /// Pins a node that the caller holds by other means.
    ///
    /// # Safety
    /// The node must not be retired before this returns: the caller has the writer's lock, say.
    #[inline]
    pub(crate) unsafe fn new(reader: &super::Reader, link: Link) -> Self {
        match reader.slot() {
            (slot, true) => {
                let pin = Self::announce(slot, link);
                reader::fence_and_stay_listed(reader.record);
                pin
            }
            // SAFETY: the caller's promise (PIN-4).
            _ => unsafe { Self::count(link) },
        }
    }

    /// # Safety
    /// The node must be pinned or not yet retired.
    unsafe fn count(link: Link) -> Self {
        // SAFETY: the caller's promise.
        if unsafe { link.node() }.holds.fetch_add(1, Relaxed) & !WATCHED >= HOLDS_MAX {
            std::process::abort();
        }
        Self { link, slot: None }
    }

    /// Another pin of the node, which is counted in it and so takes up no slot.
    pub(crate) fn counted(&self) -> Self {
        // SAFETY: this pin holds the node (PIN-4).
        unsafe { Self::count(self.link) }
    }

    /// Gives up the slot for a count, as a pin should that is held for long.
    #[cold]
    pub(crate) fn into_counted(self) -> Self {
        self.counted()
    }

    #[cfg(feature = "storage")]
    #[inline(always)]
    pub(crate) fn is_counted(&self) -> bool {
        self.slot.is_none()
    }

    #[inline(always)]
    pub(crate) fn link(&self) -> Link {
        self.link
    }

    #[inline(always)]
    pub(crate) fn node(&self) -> &Node {
        // SAFETY: this pin holds the node (PIN-2, PIN-3).
        unsafe { self.link.node() }
    }
}

impl Drop for Pin {
    #[inline(always)]
    fn drop(&mut self) {
        let Some(slot) = self.slot else { return uncount(self.link) };
        slot.node.store(ptr::null_mut(), Release);
        light_fence();
        if slot.duties.load(Relaxed) != 0 {
            do_duties(slot, self.link);
        }
    }
}

#[cold]
#[inline(never)]
fn do_duties(slot: &PinSlot, link: Link) {
    reader::fence();
    if slot.duties.load(Relaxed) & STRAGGLER != 0 {
        retire::settle(link);
    }
}

#[cold]
#[inline(never)]
fn uncount(link: Link) {
    // SAFETY: the count that is given up holds the node until then (PIN-5).
    if unsafe { link.node() }.holds.fetch_sub(1, AcqRel) == WATCHED | 1 {
        aside::release(link);
        retire::settle(link);
    }
}
