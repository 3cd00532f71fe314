//! The writer's side of the marks: taking hits off, and withdrawing nodes that are not pinned.

use super::mark::{DOOMED, HITS, LAP, ONE_LAP};
use super::{Node, Pins};
use crate::sync::atomic::Ordering::{Relaxed, Release};

/// Names the time since a writer last ran a fence for its marks. It is never 0. That it comes round again only costs
/// a fence.
pub(crate) struct Lap(u8);

impl Lap {
    pub(super) fn new() -> Self {
        Self(ONE_LAP)
    }

    /// Takes up to `count` hits off a node, and returns whether it had any.
    #[inline]
    pub(super) fn cool(&self, node: &Node, count: u8) -> bool {
        let mark = node.mark.byte.load(Relaxed);
        if mark & HITS != 0 {
            node.mark.byte.store(mark & !(LAP | HITS) | self.0 | (mark & HITS).saturating_sub(count), Release);
        }
        mark & HITS != 0
    }

    /// Withdraws a node from its readers, unless it is pinned. `pins` must have been collected under this hold of the
    /// writer's lock (HIT-2).
    #[inline]
    pub(crate) fn withdraw(&mut self, node: &Node, pins: &mut Pins) -> bool {
        let mark = node.mark.byte.load(Relaxed);
        let is_settled = mark & HITS == 0 && mark & LAP != self.0;
        !pins.hold(node)
            && (is_settled && node.mark.byte.compare_exchange(mark, mark | DOOMED, Relaxed, Relaxed).is_ok()
                || self.withdraw_one(node, pins))
    }

    #[cold]
    fn withdraw_one(&mut self, node: &Node, pins: &mut Pins) -> bool {
        doom(node);
        *pins = self.fence();
        confirm(node, pins)
    }

    /// Withdraws those of the nodes that are not pinned, whatever hits they have had, and leaves only them in the list.
    pub(crate) fn withdraw_all<T>(&mut self, list: &mut Vec<T>, node: impl Fn(&T) -> &Node) {
        if !list.is_empty() {
            list.iter().for_each(|one| doom(node(one)));
            let pins = self.fence();
            list.retain(|one| confirm(node(one), &pins));
        }
    }

    fn fence(&mut self) -> Pins {
        self.0 = self.0.checked_add(ONE_LAP).unwrap_or(ONE_LAP);
        Pins::fenced()
    }
}

/// Turns new readers away. A fence then shows the pins of the earlier ones (HIT-3).
fn doom(node: &Node) {
    node.mark.byte.fetch_or(DOOMED, Relaxed);
}

/// Whether a doomed node may go. If not, it is given back to its readers.
fn confirm(node: &Node, pins: &Pins) -> bool {
    let is_pinned = pins.hold(node);
    if is_pinned {
        node.mark.byte.fetch_and(!DOOMED, Relaxed);
    }
    !is_pinned
}
