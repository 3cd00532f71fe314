//! A writer's view of the pins that all threads hold.

#[cfg(feature = "storage")]
use std::ptr;
use std::ptr::NonNull;

use super::node::{Link, Node};
use super::reader;
use super::reader::PinSlot;
use crate::heap::bookkeeping;
use crate::sync::atomic::Ordering::Acquire;

/// In [`Node::holds`]: the node is a straggler.
pub(super) const WATCHED: u32 = 1 << 31;

/// The nodes that were in some thread's slots at one time.
pub(crate) struct Pins(Vec<Link>);

impl Pins {
    /// Has every pin that was taken before the call. So a node that was unlinked before the call, and is not among
    /// them, is the caller's alone. It may cost a system call (PIN-3).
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

    pub(super) fn collect(mut visit: impl FnMut(&PinSlot, Option<Link>)) -> Self {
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

    /// Whether `node` was in a slot, or has a counted pin now. A pin moves only from a slot to the count, so looking in
    /// this order misses none (PIN-5).
    #[inline]
    pub(crate) fn hold(&self, node: &Node) -> bool {
        self.0.binary_search(&Link(node.into())).is_ok() || node.holds.load(Acquire) & !WATCHED != 0
    }
}
