//! The shape of the tree and its sums, under one lock.
//!
//! Nothing may allocate or free while the lock is held: the allocator takes it.

use std::sync::Arc;

use super::lane::{self, LaneBook, LeaseId};
use super::slot::{AccountSlot, FIXED_SLOTS, Kind, ShortLink, SlotLink, SlotLinks};
use super::tag::{GENERATION, Tag};
use super::{alert, effort, slot};
use crate::sync::atomic::Ordering::Relaxed;
use crate::sync::{RawGuard, RawLock, global};

/// Holding a `&mut Ledger` is the right to touch the [`SlotLinks`] of every slot that is in no lane.
pub(super) struct Ledger {
    /// Slots that no stale tag names, which any instance may take.
    unused: SlotLink,
    /// How many slots exist, or 0 before the fixed ones are linked.
    made: u32,
    pub(super) lanes: LaneBook,
}

global! {
    static LEDGER: RawLock<Ledger> = RawLock::new(Ledger { unused: None, made: 0, lanes: LaneBook::EMPTY });
}

#[inline]
pub(super) fn lock() -> RawGuard<'static, Ledger> {
    effort::note_lock();
    let mut ledger = LEDGER.lock();
    if ledger.made == 0 {
        ledger.plant();
    }
    ledger
}

/// # Safety
/// As for `RawLock::hold_for_fork`.
pub(crate) unsafe fn hold_for_fork(held: bool) {
    // SAFETY: the caller's promise.
    unsafe {
        LEDGER.hold_for_fork(held);
        lane::hold_for_fork(held);
    }
}

impl Ledger {
    #[inline]
    pub(super) fn links<'a>(&'a mut self, slot: &'a AccountSlot) -> &'a mut SlotLinks {
        debug_assert!(LeaseId::of(slot).is_none());
        // SAFETY: the slot is in no lane, and the one ledger stays borrowed for as long as the result lives (ACCOUNT-6).
        slot.links.with_mut(|links| unsafe { &mut *links })
    }

    #[cold]
    fn plant(&mut self) {
        self.made = FIXED_SLOTS;
        let root = Tag::PROCESS.slot();
        self.links(root).aggregate = Some(Tag::AGGREGATE.slot());
        for slot in [Tag::PRIVATE_AREA.slot(), Tag::AGGREGATE.slot()] {
            self.link(slot, root);
        }
    }

    /// The aggregate account that counts what `slot` holds itself.
    pub(super) fn aggregate_of(&mut self, slot: &'static AccountSlot) -> SlotLink {
        self.links(slot).kind.is_aggregated().then(|| self.links(slot.instance()).aggregate)?
    }

    /// The next account that a charge reaches. Charges stop below the root.
    #[inline]
    pub(super) fn above(&mut self, slot: &'static AccountSlot) -> SlotLink {
        self.links(slot).parent.filter(|parent| !parent.is_process())
    }

    pub(super) fn is_under(&mut self, slot: &'static AccountSlot, ancestor: &AccountSlot) -> bool {
        std::iter::successors(Some(slot), |&node| self.links(node).parent).any(|node| node.is(ancestor))
    }

    /// Visits `top` and its descendants, parents first. `visit` must not change the tree's shape.
    pub(super) fn walk(&mut self, top: &'static AccountSlot, visit: impl FnMut(&mut Self, &'static AccountSlot)) {
        self.walk_while(top, |_| true, visit);
    }

    /// [`Ledger::walk`], which leaves each list of children at the first one that is not `wanted`.
    pub(super) fn walk_while(
        &mut self,
        top: &'static AccountSlot,
        wanted: impl Fn(&AccountSlot) -> bool,
        mut visit: impl FnMut(&mut Self, &'static AccountSlot),
    ) {
        let mut node = top;
        loop {
            effort::note_visits(1);
            visit(self, node);
            let mut next = self.links(node).child.filter(|child| wanted(child));
            while next.is_none() && !node.is(top) {
                next = self.links(node).next.filter(|sibling| wanted(sibling));
                node = self.links(node).parent.unwrap_or(top);
            }
            let Some(next) = next else { return };
            node = next;
        }
    }

    /// The account under which lies all that counts in `bound`.
    pub(super) fn top_of(&mut self, bound: &'static AccountSlot) -> &'static AccountSlot {
        if self.links(bound).kind == Kind::Aggregate { bound.instance() } else { bound }
    }

    /// Visits each account whose limit binds a charge to `slot`, nearest first.
    #[inline]
    pub(super) fn each_bound(
        &mut self,
        slot: &'static AccountSlot,
        mut visit: impl FnMut(&mut Self, &'static AccountSlot),
    ) {
        let mut node = Some(slot).filter(|slot| !slot.is_process());
        while let Some(bound) = node {
            visit(self, bound);
            node = self.above(bound);
        }
        if let Some(aggregate) = self.aggregate_of(slot) {
            visit(self, aggregate);
        }
    }

    /// Changes what `slot` holds itself, and every sum that includes it.
    pub(super) fn adjust(&mut self, slot: &'static AccountSlot, change: isize) {
        if change == 0 {
            return;
        }
        slot.held.store(slot.held.load(Relaxed).wrapping_add_signed(change), Relaxed);
        self.adjust_totals(Some(slot).filter(|slot| !slot.is_process()), change);
        if let Some(aggregate) = self.aggregate_of(slot) {
            self.adjust_total(aggregate, change);
        }
        if slot.spills.load(Relaxed) {
            self.adjust_spillable(slot, 0, change);
        }
    }

    fn adjust_totals(&mut self, mut node: SlotLink, change: isize) {
        while let Some(slot) = node {
            self.adjust_total(slot, change);
            node = self.above(slot);
        }
    }

    #[inline]
    pub(super) fn adjust_total(&mut self, slot: &'static AccountSlot, change: isize) {
        let total = slot.total().wrapping_add_signed(change);
        slot.total.store(total, Relaxed);
        if total > slot.peak() {
            slot.peak.store(total, Relaxed);
        }
        if total > slot.limit() {
            slot.set_overdrawn(true);
        } else if self.links(slot).review_at != 0 {
            self.note_recovery(slot);
        }
        alert::observe(slot, total, change);
    }

    /// Makes `slot` the first child of `parent`. Neither is dormant afterwards.
    pub(super) fn link(&mut self, slot: &'static AccountSlot, parent: &'static AccountSlot) {
        let next = self.links(parent).child.replace(slot);
        let links = self.links(slot);
        (links.parent, links.previous, links.next) = (Some(parent), ShortLink::NONE, next);
        if let Some(next) = next {
            self.links(next).previous = ShortLink::to(slot);
        }
        slot.clear_dormant();
        self.wake(parent);
    }

    /// Lets an account have a spare again. It moves in front of its dormant siblings, and so do its ancestors.
    #[inline]
    pub(super) fn wake(&mut self, slot: &'static AccountSlot) {
        if slot.is_dormant()
            && let Some(parent) = self.unlink(slot)
        {
            self.link(slot, parent);
        }
    }

    pub(super) fn unlink(&mut self, slot: &'static AccountSlot) -> SlotLink {
        let SlotLinks { parent, previous, next, .. } = *self.links(slot);
        match previous.get() {
            Some(previous) => self.links(previous).next = next,
            None => self.links(parent?).child = next,
        }
        if let Some(next) = next {
            self.links(next).previous = previous;
        }
        parent
    }

    /// Adds an account under `parent`, and moves `name` into it. `None` if the system refuses memory.
    pub(super) fn open(&mut self, parent: &'static AccountSlot, kind: Kind, name: &mut Option<Arc<str>>) -> SlotLink {
        let slot = if kind == Kind::Instance { self.take_unused() } else { self.take_slot(parent.instance()) }?;
        slot.reset(self.links(slot), kind, if kind == Kind::Instance { slot } else { parent.instance() }, name);
        self.link(slot, parent);
        Some(slot)
    }

    /// An unused slot for an account of `instance`.
    pub(super) fn take_slot(&mut self, instance: &'static AccountSlot) -> SlotLink {
        let Some(slot) = self.links(instance).unused.get() else { return self.take_unused() };
        self.links(instance).unused = ShortLink::of(self.links(slot).next);
        Some(slot)
    }

    fn take_unused(&mut self) -> SlotLink {
        if let Some(slot) = self.unused {
            self.unused = self.links(slot).next;
            return Some(slot);
        }
        // SAFETY: the lock is held, and `made` counts the successful calls.
        unsafe { slot::make(self.made) }.inspect(|_| self.made += 1)
    }

    /// Hangs `slot` and all that it is charged under another parent.
    pub(super) fn move_to(&mut self, slot: &'static AccountSlot, parent: &'static AccountSlot) {
        let total = slot.total() as isize;
        let from = self.above(slot);
        self.adjust_totals(from, -total);
        let SlotLinks { spillers, spillable, .. } = *self.links(slot);
        self.adjust_spillable(slot, -(spillers as i32), -(spillable as isize));
        let left = self.unlink(slot);
        self.link(slot, parent);
        self.adjust_spillable(slot, spillers as i32, spillable as isize);
        self.warn_areas(slot);
        let to = self.above(slot);
        self.adjust_totals(to, total);
        self.reap(left);
    }

    /// Makes the account's tags stale, and moves what is still in use to its instance. Returns those bytes.
    pub(super) fn close(&mut self, slot: &'static AccountSlot) -> usize {
        let instance = slot.instance();
        if std::mem::replace(&mut self.links(slot).closed, true) || slot.is(instance) {
            return 0;
        }
        self.set_spills(slot, false);
        let spare = slot.expire() as isize;
        let held = slot.held.load(Relaxed) as isize;
        self.adjust(slot, -held);
        self.adjust(instance, held - spare);
        self.links(slot).tainted |= held != spare;
        (held - spare) as usize
    }

    /// Takes dropped accounts that are empty and childless out of the tree, from `node` upward.
    pub(super) fn reap(&mut self, mut node: SlotLink) {
        while let Some(slot) = node {
            let SlotLinks { dropped, child, aggregate, .. } = *self.links(slot);
            // An instance's aggregate is its first account, and so the last of its children.
            let childless = child.is_none_or(|child| aggregate.is_some_and(|aggregate| aggregate.is(child)));
            if !dropped || !childless || slot.held.load(Relaxed) != 0 {
                return;
            }
            node = self.unlink(slot);
            if self.links(slot).kind == Kind::Instance {
                self.dissolve(slot);
            }
            self.shelve(slot);
        }
    }

    /// An empty instance has no stale tags left, so its slots can serve anyone.
    fn dissolve(&mut self, instance: &'static AccountSlot) {
        if let Some(aggregate) = self.links(instance).child.take() {
            self.close(aggregate);
            self.shelve(aggregate);
        }
        let mut unused = std::mem::replace(&mut self.links(instance).unused, ShortLink::NONE).get();
        while let Some(slot) = unused {
            unused = self.links(slot).next;
            self.links(slot).tainted = false;
            self.shelve(slot);
        }
        instance.word.fetch_add(GENERATION, Relaxed);
    }

    pub(super) fn shelve(&mut self, slot: &'static AccountSlot) {
        if slot.is_worn_out() {
            return;
        }
        let instance = slot.instance();
        self.links(slot).next = match self.links(slot).tainted {
            true => std::mem::replace(&mut self.links(instance).unused, ShortLink::to(slot)).get(),
            false => self.unused.replace(slot),
        };
    }
}
