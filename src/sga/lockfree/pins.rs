//! A writer's view of the pins that all threads hold.

#[cfg(feature = "storage")]
use std::ptr;
use std::ptr::NonNull;
use std::sync::atomic::AtomicUsize;

use super::node::{Link, Node};
use super::reader;
use super::records::{self, PinSlot};
use crate::heap::bookkeeping;
use crate::sync::atomic::Ordering::{Acquire, Relaxed};

/// In [`Node::holds`]: the node is a straggler, or a clock has set it aside.
pub(super) const WATCHED: u32 = 1 << 31;

/// A look at no more records than this is too cheap to be counted.
const FEW_RECORDS: usize = 16;
/// Idle records are put to rest when writers have looked at this many, which pays for the fence that this takes.
const RECORDS_PER_REST: usize = 1 << 14;

/// The records that writers have looked at since then.
static LOOKED_AT: AtomicUsize = AtomicUsize::new(0);

/// Visits the slots of the listed records.
fn look_at_records(mut visit: impl FnMut(&PinSlot)) {
    let count = records::listed().inspect(|record| record.slots.iter().for_each(&mut visit)).count();
    if count > FEW_RECORDS {
        LOOKED_AT.fetch_add(count, Relaxed);
    }
}

fn rest_if_due() {
    if LOOKED_AT.load(Relaxed) >= RECORDS_PER_REST && LOOKED_AT.swap(0, Relaxed) >= RECORDS_PER_REST {
        reader::rest_idle_readers();
    }
}

/// The nodes that were in some thread's slots at one time.
pub(crate) struct Pins(Vec<Link>);

impl Pins {
    /// Has every pin that was taken before the call. So a node that was unlinked before the call, and is not among
    /// them, is the caller's alone. It may cost a system call (PIN-3).
    pub(crate) fn fenced() -> Self {
        rest_if_due();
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
        rest_if_due();
        let mut in_slot = false;
        look_at_records(|slot| in_slot |= ptr::eq(slot.node.load(Acquire), node));
        in_slot || Self(Vec::new()).hold(node)
    }

    pub(super) fn collect(mut visit: impl FnMut(&PinSlot, Option<Link>)) -> Self {
        let mut links = Vec::new();
        look_at_records(|slot| {
            let link = NonNull::new(slot.node.load(Acquire)).map(Link);
            visit(slot, link);
            if let Some(link) = link {
                if links.len() == links.capacity() {
                    bookkeeping(|| links.reserve(8));
                }
                links.push(link);
            }
        });
        links.sort_unstable();
        Self(links)
    }

    /// Whether `node` was in a slot, or has a counted pin now. A pin moves only from a slot to the count, so looking in
    /// this order misses none (PIN-5).
    #[inline]
    pub(crate) fn hold(&self, node: &Node) -> bool {
        let link = Link(node.into());
        let is_in_slot = if self.0.len() <= 4 { self.0.contains(&link) } else { self.0.binary_search(&link).is_ok() };
        is_in_slot || node.holds.load(Acquire) & !WATCHED != 0
    }
}
