//! Disposing of nodes that were unlinked. A batch shares one fence. A node that is still pinned
//! becomes a *straggler*, and its last pin disposes of it.
//!
//! The RETIRE rules in `docs/protocols.md` state the protocol.

use std::any::Any;
use std::collections::BTreeMap;
use std::panic::{AssertUnwindSafe, catch_unwind, resume_unwind};
use std::sync::Arc;

use super::pins::WATCHED;
use super::{Link, Pins, reader};
use crate::heap::{self, RecordLock, bookkeeping};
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
    pub(crate) fn len(&self) -> usize {
        self.len
    }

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

    /// Disposes of each node, now or at its last unpin. If a `Drop` panics, the rest still go. No
    /// lock may be held.
    ///
    /// # Safety
    /// The nodes must be `home`'s.
    pub(crate) unsafe fn dispose(self, home: &Arc<impl Dispose + 'static>) {
        let Some((first, _)) = self.ends else { return };
        let pins = Pins::fenced();
        let (mut next, mut pinned, mut outcome) = (Some(first), Vec::new(), FirstPanic(None));
        while let Some(link) = next {
            // SAFETY: the chain owns its nodes (RETIRE-1).
            let node = unsafe { link.node() };
            next = node.next.get();
            match pins.hold(node) {
                true => bookkeeping(|| pinned.push(link)),
                // SAFETY: it was unlinked before the fence, and nothing pins it (PIN-3, RETIRE-2).
                false => outcome.run(|| unsafe { home.dispose(link) }),
            }
        }
        if !pinned.is_empty() {
            outcome.settle(|stragglers| {
                for &link in &pinned {
                    // SAFETY: no pin can dispose of it before it is in the map (RETIRE-3).
                    let node = unsafe { link.node() };
                    node.holds.fetch_or(WATCHED, AcqRel);
                    home.straggling(node.weight() as isize);
                    stragglers.homes.insert(link, home.clone());
                }
                pinned
            });
        }
        outcome.finish();
    }
}

/// Runs users' code so that a panic in one piece does not skip the others. It keeps the first.
#[derive(Default)]
pub(crate) struct FirstPanic(Option<Box<dyn Any + Send>>);

impl FirstPanic {
    #[inline]
    pub(crate) fn run(&mut self, work: impl FnOnce()) {
        if let Err(panic) = catch_unwind(AssertUnwindSafe(work)) {
            self.0.get_or_insert(panic);
        }
    }

    /// Disposes of the stragglers among `suspects` that nothing pins.
    #[cold]
    fn settle(&mut self, suspects: impl FnOnce(&mut Stragglers) -> Vec<Link>) {
        let free = STRAGGLERS.with(|stragglers| {
            let suspects = suspects(stragglers);
            stragglers.review(suspects)
        });
        for (link, home) in free {
            // SAFETY: it was retired before a fence, nothing pins it, and this thread took it out (RETIRE-3).
            unsafe {
                home.straggling(-(link.node().weight() as isize));
                // A pin may go inside a loader, whose weight this must not lower.
                heap::outside(|| self.run(|| home.dispose(link)));
            }
        }
    }

    /// Goes on with the first panic, if there was one.
    pub(crate) fn finish(self) {
        if let Some(panic) = self.0 {
            resume_unwind(panic);
        }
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
                newly_marked |= straggler.is_some() && !slot.watched.load(Relaxed);
                slot.watched.store(straggler.is_some(), Relaxed);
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
    let mut outcome = FirstPanic(None);
    outcome.settle(|_| vec![link]);
    outcome.finish();
}
