//! Disposing of nodes that were unlinked. A batch shares one fence. A node that is still pinned
//! becomes a *straggler*, and its last pin disposes of it.
//!
//! The RETIRE rules in `docs/protocols.md` state the protocol.

use std::collections::BTreeMap;
use std::sync::Arc;

use super::pins::WATCHED;
use super::records::STRAGGLER;
use super::{Link, Node, Pins, reader, room};
use crate::error::FirstPanic;
use crate::heap::{self, RecordLock, bookkeeping};
use crate::pressure;
use crate::pressure::Dropping;
use crate::sync::atomic::Ordering::{AcqRel, Relaxed};
use crate::sync::global;

/// Whoever knows what a node is the front of.
pub(crate) trait Dispose: Send + Sync {
    /// Drops and frees an entry. No lock is held.
    ///
    /// # Safety
    /// The entry must be one of this value's, and nobody else may be able to reach it.
    unsafe fn dispose(&self, link: Link);

    /// Notes a change in the weight of this value's stragglers. A lock may be held.
    fn straggling(&self, _change: isize) {}
}

struct Stragglers {
    homes: BTreeMap<Link, Arc<dyn Dispose>>,
    /// Those that the last review found in a slot.
    in_slots: Vec<Link>,
}

global! {
    static STRAGGLERS: RecordLock<Stragglers> = RecordLock::new(Stragglers { homes: BTreeMap::new(), in_slots: Vec::new() });
}

/// Nodes that no new reader can find, oldest first. Dropping it leaks them.
#[derive(Default)]
pub(crate) struct Retired {
    ends: Option<(Link, Link)>,
    len: usize,
    weight: usize,
}

impl Retired {
    #[inline]
    pub(crate) fn len(&self) -> usize {
        self.len
    }

    #[inline]
    pub(crate) fn weight(&self) -> usize {
        self.weight
    }

    /// # Safety
    /// The caller must give up a node that is in no index and on no list.
    #[inline]
    pub(crate) unsafe fn push(&mut self, link: Link) {
        // SAFETY: the caller's promise.
        let node = unsafe { link.node() };
        node.next.set(None);
        self.append(Self { ends: Some((link, link)), len: 1, weight: node.weight() });
    }

    #[inline]
    pub(crate) fn append(&mut self, other: Self) {
        let Some((head, tail)) = other.ends else { return };
        let first = self.ends.map_or(head, |(first, last)| {
            // SAFETY: the chain owns its nodes (RETIRE-1).
            unsafe { last.node() }.next.set(Some(head));
            first
        });
        *self = Self { ends: Some((first, tail)), len: self.len + other.len, weight: self.weight + other.weight };
    }

    #[inline]
    fn pop_if(&mut self, wanted: impl FnOnce(usize) -> bool) -> Option<Self> {
        let (first, last) = self.ends?;
        // SAFETY: the chain owns its nodes (RETIRE-1).
        let node = unsafe { first.node() };
        let weight = Some(node.weight()).filter(|&weight| wanted(weight))?;
        *self =
            Self { ends: node.next.get().map(|next| (next, last)), len: self.len - 1, weight: self.weight - weight };
        node.next.set(None);
        Some(Self { ends: Some((first, first)), len: 1, weight })
    }

    /// Shows `visit` each node.
    pub(crate) fn each(&self, visit: impl FnMut(Link)) {
        Self { ..*self }.drain().for_each(visit);
    }

    /// Takes out each node in turn.
    fn drain(self) -> impl Iterator<Item = Link> {
        let mut next = self.ends.map(|(first, _)| first);
        // SAFETY: the chain owns the nodes that it has not given out yet (RETIRE-1).
        std::iter::from_fn(move || next.inspect(|link| next = unsafe { link.node() }.next.get()))
    }

    /// Runs the fence, and returns the nodes that nothing pins. The others are disposed of at their last unpin, which
    /// may be before this returns. None of a cache's locks may be held.
    ///
    /// # Safety
    /// The nodes must be `home`'s.
    pub(crate) unsafe fn sift(self, home: &Arc<impl Dispose + 'static>, panic: &mut FirstPanic) -> Unreachable {
        let (pins, mut free, mut pinned) = (Pins::fenced(), Self::default(), Vec::new());
        for link in self.drain() {
            // SAFETY: the chain has just given up the node (RETIRE-1).
            unsafe { if pins.hold(link.node()) { bookkeeping(|| pinned.push(link)) } else { free.push(link) } }
        }
        let straggle = |stragglers: &mut Stragglers| {
            for &link in &pinned {
                // SAFETY: no pin can dispose of it before it is in the map (RETIRE-3).
                let node = unsafe { link.node() };
                node.holds.fetch_or(WATCHED, AcqRel);
                home.straggling(node.weight() as isize);
                stragglers.homes.insert(link, home.clone());
            }
            Some(pinned.clone())
        };
        if !pinned.is_empty() {
            panic.run(|| settle_among(straggle));
        }
        Unreachable(free)
    }
}

/// Retired nodes that no pin holds either, oldest first. Dropping it leaks them.
#[derive(Default)]
pub(crate) struct Unreachable(Retired);

impl Unreachable {
    pub(crate) const EMPTY: Self = Self(Retired { ends: None, len: 0, weight: 0 });

    #[inline]
    pub(crate) fn is_empty(&self) -> bool {
        self.0.len == 0
    }

    #[inline]
    pub(crate) fn weight(&self) -> usize {
        self.0.weight
    }

    #[inline]
    pub(crate) fn append(&mut self, other: Self) {
        self.0.append(other.0);
    }

    /// Takes out the oldest node, if `wanted` accepts its weight.
    #[inline]
    pub(crate) fn pop_if(&mut self, wanted: impl FnOnce(usize) -> bool) -> Option<Self> {
        self.0.pop_if(wanted).map(Self)
    }

    /// Takes out the oldest node, if `wanted` accepts it. It is then the caller's.
    #[inline(always)]
    pub(crate) fn take_if(&mut self, wanted: impl FnOnce(&Node) -> bool) -> Option<Link> {
        // SAFETY: the chain owns its nodes (RETIRE-1).
        let (first, _) = self.0.ends.filter(|(first, _)| wanted(unsafe { first.node() }))?;
        self.0.pop_if(|_| true);
        self.0.ends.inspect(|(next, _)| room::prefetch(next.0.as_ptr()));
        Some(first)
    }

    /// Drops and frees each entry: now, or later if this thread has a hold. If a `Drop` panics, the rest still go.
    ///
    /// # Safety
    /// The nodes must be `home`'s.
    #[inline]
    pub(crate) unsafe fn dispose(self, home: &Arc<impl Dispose + 'static>) {
        let dispose = |home: &dyn Dispose| {
            let mut panic = FirstPanic::default();
            for link in self.0.drain() {
                // SAFETY: it was unlinked before a fence, and nothing pins it (PIN-3, RETIRE-2).
                panic.run(|| unsafe { home.dispose(link) });
                pressure::note_progress();
            }
            panic.finish();
        };
        match Dropping::begin() {
            Some(dropping) => dropping.run(|| dispose(&**home)),
            None => {
                let home = home.clone();
                pressure::defer(move || dispose(&*home));
            }
        }
    }
}

/// Disposes of the stragglers among `suspects` that nothing pins.
#[cold]
fn settle_among(suspects: impl FnOnce(&mut Stragglers) -> Option<Vec<Link>>) {
    let free = STRAGGLERS.with(|stragglers| suspects(stragglers).map_or_else(Vec::new, |all| stragglers.review(all)));
    if free.is_empty() {
        return;
    }
    let dispose = move || {
        let mut panic = FirstPanic::default();
        for (link, home) in free {
            // SAFETY: it was retired before a fence, nothing pins it, and this thread took it out (RETIRE-3).
            unsafe {
                home.straggling(-(link.node().weight() as isize));
                // A pin may go inside a loader, whose weight this must not lower.
                heap::outside(|| panic.run(|| home.dispose(link)));
            }
        }
        panic.finish();
    };
    match Dropping::begin() {
        Some(dropping) => dropping.run(dispose),
        None => pressure::defer(dispose),
    }
}

impl Stragglers {
    /// Marks the slots that hold a straggler, and takes out those that nothing pins. A suspect may
    /// dangle: only the map says that it does not.
    fn review(&mut self, mut suspects: Vec<Link>) -> Vec<(Link, Arc<dyn Dispose>)> {
        // Their pins may have gone without seeing the marks that are cleared below.
        suspects.append(&mut self.in_slots);
        let pins = loop {
            let mut newly_marked = false;
            let pins = Pins::collect(|slot, link| {
                let straggler = link.filter(|link| self.homes.contains_key(link));
                if straggler.is_some() != (slot.duties.load(Relaxed) & STRAGGLER != 0) {
                    slot.duties.fetch_xor(STRAGGLER, Relaxed);
                    newly_marked |= straggler.is_some();
                }
                self.in_slots.extend(straggler);
            });
            if !newly_marked {
                break pins;
            }
            // A pin that is still there after this will see its mark when it goes (RETIRE-4).
            reader::fence_everyone();
            suspects.append(&mut self.in_slots);
        };
        let take = |suspect| {
            let (link, _) = self.homes.get_key_value(&suspect)?;
            // SAFETY: a node in the map is allocated (RETIRE-3, RETIRE-5).
            if pins.hold(unsafe { link.node() }) { None } else { self.homes.remove_entry(&suspect) }
        };
        suspects.into_iter().filter_map(take).collect()
    }
}

/// Called after a pin has gone that was marked as a straggler's.
#[cold]
pub(super) fn settle(link: Link) {
    // The mark may have been meant for an earlier pin in the same slot. This one may then be a block's, whose thread
    // must drop no cached value.
    settle_among(|stragglers| stragglers.homes.contains_key(&link).then(|| vec![link]));
}
