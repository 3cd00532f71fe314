//! Evicting so that whole pages become free.
//!
//! A page goes back to the system only when it is empty. The clock's victims lie anywhere, so their blocks are good
//! for new entries but free few pages. This evicts all entries in a range of addresses instead, which also frees the
//! pages of their values: entries that lie together have values that lie together.
//!
//! That holds less and less as entries of mixed sizes replace each other, since a new value takes the place of any old
//! one of its size. If a range frees few pages, the entries go by weight instead, the heaviest first. Values of one
//! weight share their pages with no others, so those pages are freed. The pages of the entries' nodes are not.
//!
//! One scan of the index lists the entries of such a range as a *plan*. Later steps work through that plan in the
//! order of the addresses, so each step is short and frees pages at once.

use std::ops::Range;
use std::sync::{Arc, Weak};
use std::time::Instant;

use super::raw::RawCache;
use super::removal::RemovalCause;
use super::shard::ShardWriter;
use super::shed::{Marked, PAUSE, Shed, Standing};
use crate::heap::bookkeeping;
use crate::pressure;
use crate::reservoir::{SLICE, growth_order};
use crate::sga::lockfree::{Link, List, Node, Pins};
use crate::sync::Lock;
use crate::units::MIB;

/// Even while the process has room, a cache that gives back this much, and [`A_LOT_PART`] of itself, frees pages.
pub(super) const A_LOT: usize = 8 * MIB;
const A_LOT_PART: usize = 16;
/// The least size of a page.
pub(super) const PAGE: usize = 2 * SLICE;
/// What one surviving entry keeps resident: a page for itself and one for its value.
pub(super) const KEPT_BY_SURVIVOR: usize = 2 * PAGE;
/// Hot entries are spared while the pages that they keep are at most this part of what the episode frees.
const SPARED_PART: usize = 12;
/// A plan covers at least the first of these parts of the cache, since each costs a scan, and at most the second.
/// Between them it is as large as all before it, so a long episode makes few.
const PLAN_PARTS: [usize; 2] = [32, 8];
/// The entries whose addresses and hits decide on the range of a plan.
const SAMPLE: usize = 4096;
/// The buckets that are scanned, and the entries that are evicted, under one hold of a lock.
const SCAN_STEP: usize = 2048;
const EVICT_STEP: usize = 512;

/// The [`SCAN_STEP`] buckets of a shard from `first` on.
#[derive(Clone, Copy)]
pub(super) struct ScanStep {
    pub(super) shard: u8,
    first: usize,
}

pub(super) fn order_of(link: Link) -> usize {
    growth_order(link.0.addr().get())
}

/// It touches the node only `by_weight`.
///
/// # Safety
/// The node must be allocated.
unsafe fn standing_of(link: Link, by_weight: bool) -> Standing {
    // SAFETY: the caller's promise.
    (if by_weight { u32::try_from(unsafe { link.node() }.weight()).unwrap_or(u32::MAX) } else { 0 }, order_of(link))
}

impl RawCache {
    /// Evicts about `bytes` by pages if that is worth it, and returns the weight.
    pub(super) fn evict_by_pages(&self, bytes: usize) -> usize {
        let (held, entries) = (self.charges.evictable(), self.nodes().max(1));
        let mut shed = self.shed.lock();
        shed.expire();
        let a_lot = shed.bytes.saturating_add(bytes) >= A_LOT.max(held.saturating_add(shed.bytes) / A_LOT_PART);
        drop(shed);
        // Entries of a page or more free pages in whatever order they go.
        if bytes >= held || held / entries >= PAGE || !(a_lot || pressure::needs_pages()) {
            return 0;
        }
        let (mut freed, mut planned) = (0, false);
        while freed < bytes {
            let count = ((bytes - freed) / (held / entries).max(1) + 1).min(EVICT_STEP);
            let mut step = bookkeeping(|| self.shed.lock().next_step(count, self.buckets()));
            if step.is_empty() {
                if std::mem::replace(&mut planned, true) {
                    break;
                }
                self.make_plan(bytes - freed, held);
                continue;
            }
            step.reverse();
            bookkeeping(|| step.sort_by_key(|marked| marked.shard));
            let evicted = self.evict_marked(&step, bytes);
            (freed, planned) = (freed + evicted, planned && evicted == 0);
        }
        freed
    }

    fn buckets(&self) -> usize {
        self.shards.iter().map(|shard| shard.index.buckets()).sum()
    }

    /// Calls `work` for each step of a scan of the index, under the lock of that step's shard.
    pub(super) fn scan(&self, mut work: impl FnMut(&mut ShardWriter<'_>, ScanStep)) {
        for (shard, index) in self.shards.iter().map(|shard| &shard.index).enumerate() {
            for first in (0..index.buckets()).step_by(SCAN_STEP) {
                self.write(shard, |writer| work(writer, ScanStep { shard: shard as u8, first }));
                pressure::note_progress();
            }
        }
    }

    /// Lists the entries of the range that should go next, for a request of `bytes` from a cache that holds `held`.
    fn make_plan(&self, bytes: usize, held: usize) {
        let (so_far, by_weight, covered) = bookkeeping(|| {
            let mut shed = self.shed.lock();
            shed.judge_yield();
            (shed.bytes, shed.by_weight, shed.covered.clone())
        });
        let [least, most] = PLAN_PARTS.map(|part| held / part);
        let is_new = |standing: &Standing| !covered.iter().any(|range| range.contains(standing));
        let Some(range) =
            self.coldest_range(so_far.max(bytes).clamp(least, most) as f64 / held as f64, by_weight, is_new)
        else {
            return;
        };
        let (low, span) = if by_weight { (0, usize::MAX) } else { (range.start.1, range.end.1 - range.start.1) };
        let (mut plan, mut has_room, buckets) = (Vec::new(), true, self.buckets());
        self.scan(|writer, step| {
            let wanted = |address| growth_order(address).wrapping_sub(low) <= span;
            writer.visit(step, wanted, |link, _, bucket| {
                // SAFETY: a node is not disposed of before the lock is released.
                let standing = unsafe { standing_of(link, by_weight) };
                // If the system refuses the memory for more, a shorter plan will do.
                if range.contains(&standing) && is_new(&standing) && has_room {
                    has_room = plan.try_reserve(1).is_ok();
                    plan.extend(has_room.then_some(Marked { standing, bucket, shard: step.shard }));
                }
            });
        });
        plan.sort_unstable_by_key(|marked| u128::from(marked.standing.0) << 64 | marked.standing.1 as u128);
        bookkeeping(|| {
            let mut shed = self.shed.lock();
            (shed.plan, shed.buckets) = (plan, buckets);
            shed.covered.push(range);
            shed.note(0, 0);
        });
        let watched = std::mem::replace(&mut self.shed.lock().watched, true);
        if !watched && pressure::resume() {
            forget_later(Arc::downgrade(&self.shed));
        }
    }

    /// The range that holds about `share` of the entries that `is_new` accepts. It is the greatest, unless by
    /// address another has far fewer hot entries.
    fn coldest_range(
        &self,
        share: f64,
        by_weight: bool,
        is_new: impl Fn(&Standing) -> bool,
    ) -> Option<Range<Standing>> {
        let mut sample = Vec::new();
        self.sum(|writer| {
            // SAFETY: this is the writer, and a node is not disposed of before the lock is released.
            let nodes = unsafe { writer.index.links().map(|link| (standing_of(link, by_weight), link.node())) };
            let nodes = nodes
                .take(SAMPLE / self.shards.len())
                .filter(|(standing, node)| is_new(standing) && is_evictable(node.list()));
            bookkeeping(|| sample.extend(nodes.map(|(standing, node)| (standing, node.is_hot()))));
            0
        });
        sample.sort_unstable();
        let len = ((sample.len() as f64 * share).ceil() as usize).min(sample.len());
        let hot = |start: usize| sample[start..start + len].iter().filter(|(_, hot)| *hot).count();
        let newest = sample.len() - Some(len).filter(|&len| len != 0)?;
        let start = (if by_weight { newest } else { 0 }..=newest)
            .rev()
            .step_by(len)
            .fold(newest, |best, start| if 2 * hot(start) + 1 < hot(best) { start } else { best });
        let low = if start == 0 { (0, 0) } else { sample[start].0 };
        Some(
            low..sample
                .get(start + len)
                .map_or((if by_weight { u32::MAX } else { 0 }, usize::MAX), |(standing, _)| *standing),
        )
    }

    /// Evicts those of `step`, which is sorted by shard, that are still there. `asked` is what the caller is to free.
    fn evict_marked(&self, step: &[Marked], asked: usize) -> usize {
        let (allowed, mut hot) = {
            let shed = self.shed.lock();
            (
                shed.bytes.saturating_add(asked) / SPARED_PART / KEPT_BY_SURVIVOR + 1,
                (shed.hot_pages, shed.last_hot_page),
            )
        };
        let mut spares = |order: usize| {
            hot = (hot.0 + usize::from(hot.1 != order / PAGE), order / PAGE);
            hot.0 <= allowed
        };
        let evict =
            |marked: &[Marked]| self.write(marked[0].shard.into(), |writer| writer.evict_marked(marked, &mut spares)).0;
        let freed = step.chunk_by(|one, next| one.shard == next.shard).map(evict).sum();
        let mut shed = self.shed.lock();
        (shed.hot_pages, shed.last_hot_page) = hot;
        freed
    }
}

pub(super) fn is_evictable(list: List) -> bool {
    !matches!(list, List::Kept | List::None)
}

/// Frees what is left of the plan once the episode is over.
fn forget_later(shed: Weak<Lock<Shed>>) {
    pressure::schedule(Instant::now() + 2 * PAUSE, move || {
        if shed.upgrade().is_some_and(|shed| shed.lock().expire()) {
            forget_later(shed);
        }
    });
}

impl ShardWriter<'_> {
    /// Gives `found` each node of a step whose address is `wanted`, with its bucket. What it allocates is bookkeeping.
    pub(super) fn visit(
        &self,
        step: ScanStep,
        wanted: impl Fn(usize) -> bool,
        mut found: impl FnMut(Link, &Node, u32),
    ) {
        // SAFETY: this is the writer, and a node is not disposed of before the lock is released.
        bookkeeping(|| unsafe {
            self.index.select((step.first, SCAN_STEP), wanted, |link, bucket| found(link, link.node(), bucket as u32));
        });
    }

    /// `spares` is asked for each hot entry.
    pub(super) fn evict_marked(&mut self, marked: &[Marked], mut spares: impl FnMut(usize) -> bool) -> usize {
        let (before, pins, mut chosen) =
            (self.held(), Pins::unfenced(), bookkeeping(|| Vec::with_capacity(marked.len())));
        // SAFETY: this is the writer. A node that is found in the index now is allocated until the lock is released.
        unsafe {
            self.index.warm(marked.iter().map(|one| one.bucket as usize));
            for one in marked {
                let found =
                    self.index.links_in(one.bucket as usize, 1).find(|(link, _)| order_of(*link) == one.standing.1);
                let Some((link, node)) = found.map(|(link, _)| (link, link.node())) else { continue };
                if is_evictable(node.list()) && !(pins.hold(node) || node.is_hot() && spares(one.standing.1)) {
                    chosen.push(link);
                }
            }
            // A scan that has met a change of tables may list an entry twice.
            chosen.sort_unstable();
            chosen.dedup();
            self.state.clock.lap.withdraw_all(&mut chosen, |link| link.node());
            chosen.into_iter().for_each(|link| self.remove(link, RemovalCause::Evicted));
        }
        self.state.clock.forget();
        self.give_up(before)
    }
}
