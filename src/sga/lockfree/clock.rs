//! Eviction: a clock with adaptive replacement (CAR; Bansal and Modha, FAST 2004), by weight.
//!
//! A new node joins the transient list. If it was hit by the time the hand reaches it, it moves to
//! the recurrent list, which a scan therefore never enters. A miss on a node that one list evicted
//! lately shows that list to be too short, and moves the balance between the two.
//!
//! A node that has counted pins is *set aside* when the hand reaches it, so that the hand passes it once and not at each
//! eviction. It goes to the back of its list when those pins have gone.

use super::aside::PinWatch;
use super::ghosts::Ghosts;
use super::node::{List, SET_ASIDE};
use super::{Link, Node, Pins};
use crate::budget::effort::note_visits;
use crate::heap::Owner;
use crate::sync::atomic::Ordering::Relaxed;

/// The queue of the nodes that are set aside. Those before it are the lists'.
const ASIDE: usize = List::Kept as usize + 1;

/// What the clock's user says of a victim.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Verdict {
    Take,
    /// Not now: it goes to the back of its list.
    Skip,
    /// Not while it is pinned.
    Pinned,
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
    queues: [Queue; ASIDE + 1],
    /// The weight that the transient list should have.
    balance: usize,
    ghosts: Ghosts,
    watch: PinWatch,
}

impl Clock {
    pub(crate) fn new() -> Self {
        Self { queues: Default::default(), balance: 0, ghosts: Ghosts::new(), watch: PinWatch::default() }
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
        self.nodes_of(&self.queues[..List::Kept as usize]).chain(self.nodes_of(&self.queues[ASIDE..]))
    }

    /// The weight of the nodes that are pinned and not kept. It visits all that are not set aside.
    pub(crate) fn pinned(&mut self, pins: &Pins) -> usize {
        self.take_back();
        let pinned = self.nodes_of(&self.queues[..List::Kept as usize]).filter(|node| pins.hold(node));
        self.queues[ASIDE].weight + pinned.map(Node::weight).sum::<usize>()
    }

    fn nodes_of<'a>(&'a self, queues: &'a [Queue]) -> impl Iterator<Item = &'a Node> {
        // SAFETY: a node is allocated while it is on a list, and the lists are borrowed.
        let reach = |link: Option<Link>| link.map(|link| unsafe { link.node() });
        let walk = move |queue: &Queue| std::iter::successors(reach(queue.front), move |node| reach(node.next.get()));
        queues.iter().flat_map(walk).inspect(|_| note_visits(1))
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
        // SAFETY: the caller's promise.
        unsafe { self.enqueue(link, list as usize, list as u8) }
    }

    /// Adds a node at the back of a queue. `place` is what [`Node::list`] is to hold.
    ///
    /// # Safety
    /// As for [`Clock::admit`].
    #[inline]
    unsafe fn enqueue(&mut self, link: Link, queue: usize, place: u8) {
        let queue = &mut self.queues[queue];
        // SAFETY: the caller's promise, and the nodes on a list are allocated.
        let (node, back) = unsafe { (link.node(), queue.back.map(|back| back.node())) };
        node.list.store(place, Relaxed);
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
            let is_aside = node.list.load(Relaxed) & SET_ASIDE != 0;
            if is_aside {
                self.watch.end(link);
            }
            let queue = &mut self.queues[if is_aside { ASIDE } else { list as usize }];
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
        self.take_back();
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
            note_visits(1);
            // SAFETY: the node is on a list, and goes back to one unless it is returned.
            unsafe {
                let node = link.node();
                let spared = chances != 0 && node.referenced.load(Relaxed);
                let verdict = if spared { Verdict::Skip } else { judge(link, node) };
                let goes_aside = verdict == Verdict::Pinned && self.watch.begin(link);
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
                } else if goes_aside {
                    self.enqueue(link, ASIDE, list as u8 | SET_ASIDE);
                } else {
                    skipped[list as usize] += 1;
                    self.push(link, list);
                }
            }
        }
    }

    /// Puts the nodes that were set aside and have been released since back on their lists.
    #[inline]
    fn take_back(&mut self) {
        while let Some(link) = self.watch.released() {
            note_visits(1);
            // SAFETY: a node that is watched is set aside in this clock (ASIDE-3).
            unsafe {
                let list = self.remove(link);
                self.push(link, list);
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
