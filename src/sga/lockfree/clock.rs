//! Eviction: a clock over three lists, by weight.
//!
//! A new node is *fresh* for a short while, and its first two hits in that time are forgotten: requests often come in bursts that say
//! nothing of later use. Then it joins the transient list. If it was hit by the time the hand reaches it, it moves to the
//! recurrent list, which a scan therefore never enters. There the hand takes one hit off each time round. A miss on a node
//! that one list evicted just before shows that list to be too short, and moves the balance between the two.
//!
//! The window for bursts is that of 2Q (Johnson and Shasha, VLDB 1994), the counts of hits are as in S3-FIFO (Yang and others,
//! SOSP 2023), and the balance moves much as in CAR (Bansal and Modha, FAST 2004).
//!
//! A node that has counted pins is *set aside* when the hand reaches it, so that the hand passes it once and not at each
//! eviction. It goes to the back of its list when those pins have gone.

use super::aside::PinWatch;
use super::ghosts::Ghosts;
use super::lap::Lap;
use super::node::{List, SET_ASIDE};
use super::{Link, Node, Pins};
use crate::budget::effort::note_visits;
use crate::heap::Owner;
use crate::sync::atomic::Ordering::Relaxed;

/// The queue of the nodes that are set aside. Those before it are the lists'.
const ASIDE: usize = List::Kept as usize + 1;
/// The fresh nodes have this part of the weight at most.
const FRESH_PART: usize = 16;
/// This many hits on a fresh node are forgotten.
const BURST: u8 = 2;
/// The balance leaves at least this part to either side.
const LEAST_PART: usize = 8;
/// A ghost moves the balance if fewer evictions than this part of the nodes have followed it.
const NEAR_PART: usize = 4;
/// One eviction spares this many nodes at most. Readers could add hits as fast as the hand takes them off, and a lap of
/// a large clock takes long.
const CHANCES_MAX: usize = 2048;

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
    /// The weight of all queues.
    weight: usize,
    /// The weight that the fresh and the transient nodes should have together.
    balance: usize,
    pub(crate) lap: Lap,
    ghosts: Ghosts,
    watch: PinWatch,
}

impl Clock {
    pub(crate) fn new() -> Self {
        let (queues, watch) = Default::default();
        Self { queues, weight: 0, balance: 0, lap: Lap::new(), ghosts: Ghosts::new(), watch }
    }

    /// The nodes on all lists.
    #[inline]
    pub(crate) fn len(&self) -> usize {
        self.queues.iter().map(|queue| queue.len).sum()
    }

    /// The weight of all lists.
    #[inline]
    pub(crate) fn weight(&self) -> usize {
        self.weight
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

    #[inline(always)]
    fn queue(&self, list: List) -> &Queue {
        &self.queues[list as usize]
    }

    /// A figure's sum over the lists that the policy weighs against each other.
    #[inline(always)]
    fn contested(&self, figure: impl Fn(&Queue) -> usize) -> usize {
        figure(self.queue(List::Fresh)) + figure(self.queue(List::Transient)) + figure(self.queue(List::Recurrent))
    }

    /// The balance, within its bounds.
    #[inline(always)]
    fn balance(&self) -> usize {
        let all = self.contested(|queue| queue.weight);
        self.balance.max(all / LEAST_PART).min(all - all / LEAST_PART)
    }

    /// Adds a node after a miss: to the recurrent list if it has a ghost, else to the fresh one.
    ///
    /// # Safety
    /// The node must be on no list, and stay allocated until it is removed or evicted.
    #[inline(always)]
    pub(crate) unsafe fn admit(&mut self, link: Link) {
        // SAFETY: the caller's promise, and the nodes on a list are allocated.
        unsafe {
            let node = link.node();
            if self.ghosts.take(node.hash()).is_some_and(|(list, age)| self.learn(list, age, node.weight())) {
                return self.push(link, List::Recurrent);
            }
            self.push(link, List::Fresh);
        }
        if self.queue(List::Fresh).weight > self.contested(|queue| queue.weight) / FRESH_PART {
            self.ripen();
        }
    }

    /// Moves the oldest fresh nodes to the transient list, a few at a time since that is cheaper.
    fn ripen(&mut self) {
        // Until something has had to go, a node may stay fresh for any length of time.
        let (most, forgets) = (self.contested(|queue| queue.weight) / FRESH_PART, self.ghosts.bytes() != 0);
        let (fresh, mut run) =
            (self.queue(List::Fresh), Queue { front: self.queue(List::Fresh).front, ..Queue::default() });
        let (least_len, mut next) = ((fresh.len / 8).min(16), fresh.front);
        while let Some(link) = next.filter(|_| run.len < least_len || fresh.weight - run.weight > most) {
            // SAFETY: a node is allocated while it is on a list.
            let node = unsafe { link.node() };
            if forgets {
                self.lap.cool(node, BURST);
            }
            node.list.store(List::Transient as u8, Relaxed);
            (run.back, run.len, run.weight, next) = (next, run.len + 1, run.weight + node.weight(), node.next.get());
        }
        let (Some(first), Some(last)) = (run.front, run.back) else { return };
        let [transient, _, _, fresh, ..] = &mut self.queues;
        // SAFETY: as above.
        unsafe {
            match next {
                Some(next) => next.node().previous.set(None),
                None => fresh.back = None,
            }
            match transient.back {
                Some(back) => back.node().next.set(run.front),
                None => transient.front = run.front,
            }
            first.node().previous.set(transient.back.replace(last));
            last.node().next.set(None);
        }
        (fresh.front, fresh.len, fresh.weight) = (next, fresh.len - run.len, fresh.weight - run.weight);
        (transient.len, transient.weight) = (transient.len + run.len, transient.weight + run.weight);
    }

    /// Learns from a miss on a ghost that `age` evictions from its list have followed. Returns whether it is young enough
    /// to count. A transient one lasts so long that any set of keys which fits can become recurrent.
    fn learn(&mut self, list: usize, age: usize, weight: usize) -> bool {
        let (len, was_transient) = (self.contested(|queue| queue.len), list == List::Transient as usize);
        if age <= len / NEAR_PART {
            let balance = self.balance();
            self.balance = if was_transient { balance.saturating_add(weight) } else { balance.saturating_sub(weight) };
        }
        age <= if was_transient { len - len / LEAST_PART } else { len / NEAR_PART }
    }

    /// Adds a node at the back of a list, which must not be `None`.
    ///
    /// # Safety
    /// As for [`Clock::admit`].
    #[inline(always)]
    pub(crate) unsafe fn push(&mut self, link: Link, list: List) {
        // SAFETY: the caller's promise.
        unsafe { self.enqueue(link, list as usize, list as u8) }
    }

    /// Adds a node at the back of a queue. `place` is what [`Node::list`] is to hold.
    ///
    /// # Safety
    /// As for [`Clock::admit`].
    #[inline(always)]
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
        let weight = node.weight();
        queue.weight += weight;
        self.weight += weight;
    }

    /// Takes a node off its list, and returns that. It leaves no ghost.
    ///
    /// # Safety
    /// The node must be on a list of this clock.
    #[inline]
    pub(crate) unsafe fn remove(&mut self, link: Link) -> List {
        // SAFETY: the caller's promise.
        unsafe {
            let (list, is_aside) = (link.node().list(), link.node().list.load(Relaxed) & SET_ASIDE != 0);
            if is_aside {
                self.watch.end(link);
            }
            self.unlink(link, if is_aside { ASIDE } else { list as usize });
            list
        }
    }

    /// # Safety
    /// The node must be in this queue.
    #[inline(always)]
    unsafe fn unlink(&mut self, link: Link, queue: usize) {
        // SAFETY: the node and its neighbours are on a list, and so allocated.
        unsafe {
            let (node, queue) = (link.node(), &mut self.queues[queue]);
            let (previous, next, weight) = (node.previous.get(), node.next.get(), node.weight());
            match previous {
                Some(previous) => previous.node().next.set(next),
                None => queue.front = next,
            }
            match next {
                Some(next) => next.node().previous.set(previous),
                None => queue.back = previous,
            }
            queue.len -= 1;
            queue.weight -= weight;
            self.weight -= weight;
            node.list.store(List::None as u8, Relaxed);
        }
    }

    /// Takes the next victim that `judge` accepts off its list, and leaves a ghost, whose table is
    /// charged to `owner`. `None` once `judge` has skipped them all.
    #[inline(always)]
    pub(crate) fn evict(
        &mut self,
        owner: &Owner,
        mut judge: impl FnMut(Link, &Node, &mut Lap) -> Verdict,
    ) -> Option<Link> {
        // SAFETY: the node is on a list.
        let usual = self.queue(List::Transient).front.map(|link| (link, unsafe { link.node() }));
        if let Some((link, node)) = usual.filter(|(_, node)| !node.mark.has_hits())
            && self.queue(List::Cold).len + self.queues[ASIDE].len == 0
            && self.transient_is_long()
            && judge(link, node, &mut self.lap) == Verdict::Take
        {
            // SAFETY: as above.
            unsafe { self.unlink(link, List::Transient as usize) };
            self.haunt(node, List::Transient, owner);
            return Some(link);
        }
        self.search(owner, judge)
    }

    /// Fetches the ghosts of the likely next victims, and shows `also` their hashes. It stops at `bytes` or `most` nodes.
    #[inline]
    pub(crate) fn look_ahead(&self, mut bytes: usize, most: usize, also: impl Fn(u64)) {
        let mut next = self.queue(List::Transient).front;
        for _ in 0..most {
            // SAFETY: a node is allocated while it is on a list.
            let Some(node) = next.filter(|_| bytes != 0).map(|link| unsafe { link.node() }) else { break };
            self.expect(node.hash());
            also(node.hash());
            (bytes, next) = (bytes.saturating_sub(node.weight()), node.next.get());
        }
    }

    /// Fetches the ghosts that a node with this hash will need.
    #[inline(always)]
    pub(crate) fn expect(&self, hash: u64) {
        self.ghosts.prefetch(hash);
    }

    /// Whether the fresh and the transient nodes have more than their share.
    #[inline(always)]
    fn transient_is_long(&self) -> bool {
        self.queue(List::Fresh).weight + self.queue(List::Transient).weight > self.balance()
    }

    /// Leaves the ghost of a node that was evicted from `list`.
    #[inline(always)]
    fn haunt(&mut self, node: &Node, list: List, owner: &Owner) {
        self.ghosts.fit(self.contested(|queue| queue.len), owner);
        self.ghosts.add(node.hash(), usize::from(list == List::Recurrent));
    }

    /// [`Clock::evict`] for when the first transient node is not simply the one.
    #[inline(never)]
    fn search(&mut self, owner: &Owner, mut judge: impl FnMut(Link, &Node, &mut Lap) -> Verdict) -> Option<Link> {
        self.take_back();
        let (mut chances, mut skipped) = (CHANCES_MAX, [0; List::Kept as usize]);
        loop {
            let open = |list: List| self.queue(list).len > skipped[list as usize];
            let list = match () {
                () if open(List::Cold) => List::Cold,
                () if open(List::Transient) && (self.transient_is_long() || !open(List::Recurrent)) => List::Transient,
                () if open(List::Recurrent) => List::Recurrent,
                () if open(List::Fresh) => List::Fresh,
                () => return None,
            };
            let link = self.queues[list as usize].front?;
            note_visits(1);
            // SAFETY: the node is on a list, and goes back to one unless it is returned.
            unsafe {
                let node = link.node();
                let spared = chances != 0 && self.lap.cool(node, if list == List::Recurrent { 1 } else { u8::MAX });
                let verdict = if spared { Verdict::Skip } else { judge(link, node, &mut self.lap) };
                let goes_aside = verdict == Verdict::Pinned && self.watch.begin(link);
                self.remove(link);
                if verdict == Verdict::Take {
                    if list != List::Cold {
                        self.haunt(node, list, owner);
                    }
                    return Some(link);
                }
                if spared {
                    chances -= 1;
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

    /// The node that has come last to those that were not wanted again yet.
    pub(crate) fn newest(&self) -> Option<Link> {
        self.queue(List::Fresh).back.or(self.queue(List::Transient).back)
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
