//! Pins, and a writer's view of them.

use std::ptr::{self, NonNull};

use super::reader::{self, Slot};
use super::{Link, Node, retire};
use crate::heap::bookkeeping;
use crate::sync::atomic::Ordering::{AcqRel, Acquire, Relaxed, Release};

/// In [`Node::holds`]: the node is a straggler.
pub(super) const WATCHED: u32 = 1 << 31;
/// Forgotten pins must not wrap the count.
const HOLDS_MAX: u32 = 1 << 30;

/// Keeps a node from being disposed of. It is a slot of the pinning thread's record, or else a count
/// in the node. Forgetting it leaks the node.
///
/// Dropping it may dispose of a retired node, so no lock may be held then.
pub(crate) struct Pin {
    link: Link,
    slot: Option<&'static Slot>,
}

static_assertions::assert_impl_all!(Pin: Send, Sync);

impl Pin {
    /// Fills an empty slot of this thread. The node is protected only if it is then found to be still
    /// published, or was not published yet. Until then the pin may only be dropped.
    #[inline(always)]
    pub(super) fn announce(slot: &'static Slot, link: Link) -> Self {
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
            (slot, true) => Self::announce(slot, link),
            // SAFETY: the caller's promise.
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
        // SAFETY: this pin holds the node.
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
        // SAFETY: this pin holds the node.
        unsafe { self.link.node() }
    }
}

impl Drop for Pin {
    #[inline(always)]
    fn drop(&mut self) {
        let Some(slot) = self.slot else { return uncount(self.link) };
        slot.node.store(ptr::null_mut(), Release);
        reader::fence();
        if slot.watched.load(Relaxed) {
            retire::settle(self.link);
        }
    }
}

#[inline(never)]
fn uncount(link: Link) {
    // SAFETY: the count that is given up holds the node until then.
    if unsafe { link.node() }.holds.fetch_sub(1, AcqRel) == WATCHED | 1 {
        retire::settle(link);
    }
}

/// The nodes that were in some thread's slots at one time.
pub(crate) struct Pins(Vec<Link>);

impl Pins {
    /// Has every pin that was taken before the call. So a node that was unlinked before the call,
    /// and is not among them, is the caller's alone. It may cost a system call.
    pub(crate) fn fenced() -> Self {
        reader::fence_readers();
        Self::unfenced()
    }

    /// May lack pins that other threads are taking just now, unless both they and the caller have
    /// run a full fence.
    pub(crate) fn unfenced() -> Self {
        Self::collect(|_, _| {})
    }

    /// What [`Pins::unfenced`] would say of one node. It does not allocate.
    #[cfg(feature = "storage")]
    pub(crate) fn any_on(node: &Node) -> bool {
        let mut slots = reader::records().flat_map(|record| &record.slots);
        slots.any(|slot| ptr::eq(slot.node.load(Acquire), node)) || Self(Vec::new()).hold(node)
    }

    pub(super) fn collect(mut visit: impl FnMut(&Slot, Option<Link>)) -> Self {
        let mut links = Vec::new();
        for slot in reader::records().flat_map(|record| &record.slots) {
            let link = NonNull::new(slot.node.load(Acquire)).map(Link);
            visit(slot, link);
            if let Some(link) = link {
                if links.len() == links.capacity() {
                    bookkeeping(|| links.reserve(8));
                }
                links.push(link);
            }
        }
        links.sort_unstable();
        Self(links)
    }

    /// Whether `node` was in a slot, or has a counted pin now. A pin moves only from a slot to the
    /// count, so looking in this order misses none.
    #[inline]
    pub(crate) fn hold(&self, node: &Node) -> bool {
        self.0.binary_search(&Link(node.into())).is_ok() || node.holds.load(Acquire) & !WATCHED != 0
    }
}
