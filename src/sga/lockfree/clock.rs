//! Eviction: a clock with adaptive replacement (CAR; Bansal and Modha, FAST 2004), by weight.
//!
//! A new node joins the transient list. If it was hit by the time the hand reaches it, it moves to
//! the recurrent list, which a scan therefore never enters. A miss on a node that one list evicted
//! lately shows that list to be too short, and moves the balance between the two.

use super::ghosts::Ghosts;
use super::node::List;
use super::{Link, Node};
use crate::heap::Owner;
use crate::sync::atomic::Ordering::Relaxed;

/// What the clock's user says of a victim.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Verdict {
    Take,
    /// Not now: it goes to the back of its list.
    Skip,
}

#[derive(Clone, Copy, Default)]
struct Queue {
    front: Option<Link>,
    back: Option<Link>,
    len: usize,
    weight: usize,
}

/// The order of eviction of some nodes. Each must stay allocated while it is on a list.
pub(crate) struct Clock {
    queues: [Queue; 4],
    /// The weight that the transient list should have.
    balance: usize,
    ghosts: Ghosts,
}

impl Clock {
    pub(crate) fn new() -> Self {
        Self { queues: Default::default(), balance: 0, ghosts: Ghosts::new() }
    }

    /// The nodes on all lists.
    #[inline]
    pub(crate) fn len(&self) -> usize {
        self.queues.iter().map(|queue| queue.len).sum()
    }

    /// The weight of all lists.
    #[inline]
    pub(crate) fn weight(&self) -> usize {
        self.queues.iter().map(|queue| queue.weight).sum()
    }

    #[cfg(feature = "storage")]
    pub(crate) fn weight_of(&self, list: List) -> usize {
        self.queues[list as usize].weight
    }

    /// The bytes of the ghosts' table.
    #[inline]
    pub(crate) fn bytes(&self) -> usize {
        self.ghosts.bytes()
    }

    /// The nodes that are not kept.
    pub(crate) fn nodes(&self) -> impl Iterator<Item = &Node> {
        // SAFETY: a node is allocated while it is on a list, and the lists are borrowed.
        let reach = |link: Option<Link>| link.map(|link| unsafe { link.node() });
        let walk = move |queue: &Queue| std::iter::successors(reach(queue.front), move |node| reach(node.next.get()));
        self.queues[..List::Kept as usize].iter().flat_map(walk)
    }

    /// How many evictions a ghost of each list lasts. In CAR that is the other list's length. These
    /// still remember some transient nodes when that is 0, and lean less towards the recurrent list.
    #[inline]
    fn spans(&self) -> [usize; 2] {
        let [transient, recurrent] = [self.queues[0].len, self.queues[1].len];
        [(3 * recurrent + transient) / 4, transient / 2]
    }

    /// Adds a node after a miss: to the recurrent list if it has a ghost, else to the transient one.
    ///
    /// # Safety
    /// The node must be on no list, and stay allocated until it is removed or evicted.
    #[inline]
    pub(crate) unsafe fn admit(&mut self, link: Link) {
        // SAFETY: the caller's promise.
        let node = unsafe { link.node() };
        let spans = self.spans();
        let ghost = self.ghosts.take(node.hash(), spans);
        if let Some(list) = ghost {
            let step = node.weight().saturating_mul((spans[1 - list] / spans[list].max(1)).max(1));
            self.balance = match list {
                0 => self.balance.saturating_add(step).min(self.queues[0].weight + self.queues[1].weight),
                _ => self.balance.saturating_sub(step),
            };
        }
        // SAFETY: the caller's promise.
        unsafe { self.push(link, if ghost.is_some() { List::Recurrent } else { List::Transient }) };
    }

    /// Adds a node at the back of a list, which must not be `None`.
    ///
    /// # Safety
    /// As for [`Clock::admit`].
    #[inline]
    pub(crate) unsafe fn push(&mut self, link: Link, list: List) {
        let queue = &mut self.queues[list as usize];
        // SAFETY: the caller's promise, and the nodes on a list are allocated.
        let (node, back) = unsafe { (link.node(), queue.back.map(|back| back.node())) };
        node.list.store(list as u8, Relaxed);
        node.previous.set(queue.back.replace(link));
        node.next.set(None);
        match back {
            Some(back) => back.next.set(Some(link)),
            None => queue.front = Some(link),
        }
        queue.len += 1;
        queue.weight += node.weight();
    }

    /// Takes a node off its list, and returns that. It leaves no ghost.
    ///
    /// # Safety
    /// The node must be on a list of this clock.
    #[inline]
    pub(crate) unsafe fn remove(&mut self, link: Link) -> List {
        // SAFETY: the node and its neighbours are on a list, and so allocated.
        unsafe {
            let node = link.node();
            let (list, previous, next) = (node.list(), node.previous.get(), node.next.get());
            let queue = &mut self.queues[list as usize];
            match previous {
                Some(previous) => previous.node().next.set(next),
                None => queue.front = next,
            }
            match next {
                Some(next) => next.node().previous.set(previous),
                None => queue.back = previous,
            }
            queue.len -= 1;
            queue.weight -= node.weight();
            node.list.store(List::None as u8, Relaxed);
            list
        }
    }

    /// Takes the next victim that `judge` accepts off its list, and leaves a ghost, whose table is
    /// charged to `owner`. `None` once `judge` has skipped them all.
    #[inline]
    pub(crate) fn evict(&mut self, owner: &Owner, mut judge: impl FnMut(Link, &Node) -> Verdict) -> Option<Link> {
        // Readers could set bits as fast as the hand clears them.
        let (mut chances, mut skipped) = (self.len(), [0; 3]);
        loop {
            let open = |list: List| self.queues[list as usize].len > skipped[list as usize];
            let list = match (open(List::Cold), open(List::Transient), open(List::Recurrent)) {
                (true, ..) => List::Cold,
                (_, true, recurrent) if !recurrent || self.queues[0].weight > self.balance => List::Transient,
                (.., true) => List::Recurrent,
                _ => return None,
            };
            let link = self.queues[list as usize].front?;
            // SAFETY: the node is on a list, and goes back to one unless it is returned.
            unsafe {
                let node = link.node();
                let spared = chances != 0 && node.referenced.load(Relaxed);
                let verdict = if spared { Verdict::Skip } else { judge(link, node) };
                self.remove(link);
                if verdict == Verdict::Take {
                    if list != List::Cold {
                        self.fit(owner);
                        self.ghosts.add(node.hash(), list as usize);
                    }
                    return Some(link);
                }
                if spared {
                    chances -= 1;
                    node.referenced.store(false, Relaxed);
                    self.push(link, if list == List::Cold { List::Transient } else { List::Recurrent });
                } else {
                    skipped[list as usize] += 1;
                    self.push(link, list);
                }
            }
        }
    }

    #[inline]
    fn fit(&mut self, owner: &Owner) {
        self.ghosts.fit(self.queues[0].len + self.queues[1].len, owner);
    }

    /// The node that has been on a list for longest.
    #[cfg(feature = "storage")]
    pub(crate) fn front(&self, list: List) -> Option<Link> {
        self.queues[list as usize].front
    }

    /// Drops the ghosts, and what was learnt from them.
    pub(crate) fn forget(&mut self) {
        (self.ghosts, self.balance) = (Ghosts::new(), 0);
    }
}
