//! Getting memory from the reservoir: reuse first, then growth, and at the limit reclaim first,
//! then refusal.

use super::bin::BinSlot;
use super::class::Class;
use super::depot::{self, Surplus, Taker};
use super::local::{Local, local};
use super::registry::{self, Sweep};
use super::start::startup;
use super::{checks, overflow_pages, upcalls};
use crate::budget::{self, Need, Refusal, Tag};
use crate::reservoir::{self, Fill, Mark, SLICE, Search};
use crate::sync::atomic::AtomicUsize;
use crate::sync::atomic::Ordering::Relaxed;
use crate::sync::global;
use crate::{config, os};

/// The heap is swept each time that it has grown by this part, or by [`SWEEP_STEP`] if that is more.
const GROWTH_PART: usize = 32;
/// A request for this many of those steps at once is worth emptying the bins of busy threads too.
const STEPS_FOR_FULL_SWEEP: usize = 8;
/// It is also swept once this much has been taken from the reservoir, and [`TURNOVER_PART`] of the heap.
const TURNOVER_MIN: usize = 4 * SWEEP_STEP;
/// See [`TURNOVER_MIN`].
const TURNOVER_PART: usize = 8;
/// The least growth between two sweeps.
const SWEEP_STEP: usize = 1 << 20;
/// Blocks of up to this size lie so close that the program touches every page of the system, however little it writes.
const TOUCHED_MAX: usize = 4 << 10;

global! {
    /// The least that the heap has had, in use or dirty, when it grew since the last sweep.
    static LOW_WATER: AtomicUsize = AtomicUsize::new(0);
    /// The bytes that all threads have taken from the reservoir since the last sweep for that.
    static TURNOVER: AtomicUsize = AtomicUsize::new(0);
}

impl Local {
    /// Returns all of this thread's cached blocks to their pages.
    pub(super) fn flush(&self) {
        checks::drain();
        if let Some(record) = self.record.get() {
            // SAFETY: this is the heap's thread (BIN-3).
            unsafe { record.heap.flush() }
        }
        depot::release_spares(self.shard.get());
    }
}

/// Returns the cached blocks of every thread to their pages, and empty pages to the reservoir.
pub(crate) fn flush() {
    local().flush();
    registry::sweep(Sweep::All);
}

/// Returns all free memory to the system.
pub(crate) fn trim() {
    local().flush();
    registry::sweep(Sweep::Thorough);
    overflow_pages::release_empty();
    reservoir::release_all();
}

/// A cached block pins its page, so caches give way before the process grows. True if they did.
fn sweep_before_growth(bytes: usize) -> bool {
    // A huge page grows the heap by more than was asked, so the requests alone would count too little.
    let size = budget::process().total() + reservoir::dirty();
    let (step, before) = (SWEEP_STEP.max(size / GROWTH_PART), size.saturating_sub(bytes));
    let due = size >= LOW_WATER.fetch_min(before, Relaxed).min(before) + step;
    if due {
        LOW_WATER.store(size, Relaxed);
        registry::sweep(if bytes >= STEPS_FOR_FULL_SWEEP * step { Sweep::All } else { Sweep::Brief });
    }
    due
}

/// Charges the process, and reclaims what it can before it gives up.
#[inline]
fn admit(bytes: usize, need: Need) -> Result<(), Refusal> {
    budget::admit(bytes, need, false).or_else(|refusal| {
        if bytes <= refusal.limit {
            flush();
            // Other threads may take the room that is made for this one.
            loop {
                if budget::admit(bytes, need, false).is_ok() {
                    return Ok(());
                } else if !upcalls::wait_for_room(refusal) {
                    break;
                }
            }
        }
        budget::admit(bytes, need, true)
    })
}

/// Gets `bytes` by way of `claim`, charged to the process.
#[inline]
pub(super) fn obtain<T>(
    local: &Local,
    bytes: usize,
    need: Need,
    claim: impl Fn(Search) -> Option<T>,
) -> Result<T, Refusal> {
    admit(bytes, need)?;
    note_turnover(bytes);
    reuse(bytes, &claim).map_or_else(|| grow(local, bytes, need, &claim), Ok)
}

/// It takes two sweeps to find a thread idle. Sweeping while dirty memory lasts gets both done
/// before the heap has to grow.
#[inline]
fn note_turnover(bytes: usize) {
    let taken = TURNOVER.fetch_add(bytes, Relaxed).saturating_add(bytes);
    let due = taken >= TURNOVER_MIN && taken >= (budget::process().total() + reservoir::dirty()) / TURNOVER_PART;
    if due && TURNOVER.swap(0, Relaxed) >= TURNOVER_MIN {
        registry::sweep(Sweep::Brief);
    }
}

#[inline]
fn reuse<T>(bytes: usize, claim: &impl Fn(Search) -> Option<T>) -> Option<T> {
    (reservoir::dirty() >= bytes).then(|| claim(Search::Dirty))?
}

/// Takes new memory for bytes that were admitted.
fn grow<T>(local: &Local, bytes: usize, need: Need, claim: &impl Fn(Search) -> Option<T>) -> Result<T, Refusal> {
    let freed = sweep_before_growth(bytes) || depot::release_spares(local.shard.get());
    let reused = freed.then(|| reuse(bytes, claim)).flatten();
    let claimed = reused.or_else(|| claim(Search::Any)).map_or_else(|| insist(bytes, need, claim), Ok)?;
    reservoir::make_room();
    Ok(claimed)
}

/// The system has refused bytes that were admitted.
///
/// They are not charged between the attempts, or the caches would give way for the target even if the request is hopeless.
#[cold]
fn insist<T>(bytes: usize, need: Need, claim: &impl Fn(Search) -> Option<T>) -> Result<T, Refusal> {
    budget::discharge(bytes);
    // Only a block with a mapping of its own has no use for free memory inside the regions.
    retry(bytes, bytes > reservoir::EXTENT_MAX, || {
        admit(bytes, need)?;
        let claimed = claim(Search::Any);
        if claimed.is_none() {
            budget::discharge(bytes);
        }
        Ok(claimed)
    })
}

/// Repeats an `attempt` to get `bytes` from the system, each time after a costlier way to make room. It returns all free
/// memory, then `unmaps` the free parts of the regions, and then has the caches give way for as long as they can.
fn retry<T>(bytes: usize, unmaps: bool, attempt: impl Fn() -> Result<Option<T>, Refusal>) -> Result<T, Refusal> {
    let attempt_after_trim = |unmaps: bool| {
        trim();
        if unmaps {
            reservoir::unmap_free_memory();
        }
        attempt().transpose()
    };
    let could_fit = budget::process().total().saturating_add(bytes) <= config::available(&startup().memory).0;
    let mut outcome = attempt_after_trim(false).or_else(|| (unmaps && could_fit).then(|| attempt_after_trim(true))?);
    while outcome.is_none() && upcalls::wait_for_room(Refusal::system(bytes)) {
        outcome = attempt_after_trim(unmaps);
    }
    outcome.unwrap_or(Err(Refusal::system(bytes)))
}

/// Finds out, before anyone is charged, whether a huge block can have `bytes` more, with `padding` for its alignment.
///
/// Other threads act on a charge at once. So a request that the system goes on to refuse, such as one for a corrupt
/// length, would otherwise empty the caches.
pub(super) fn vet(bytes: usize, padding: usize) -> Result<(), Refusal> {
    let (process, span) = (budget::process(), bytes.saturating_add(padding));
    if bytes > process.limit() {
        return admit(bytes, Need::LargeBlock).map(|()| budget::discharge(bytes));
    }
    let is_modest = process.total().saturating_add(span) <= process.wake_line();
    if (is_modest && startup().memory.address_limit.is_none()) || reservoir::can_map(span) {
        return Ok(());
    }
    retry(span, true, || Ok(reservoir::can_map(span).then_some(()))).map_err(|refusal| refusal.of(bytes))
}

/// Returns the cached blocks of this thread alone.
pub(crate) fn flush_own() {
    local().flush();
}

/// Adds `bytes` to a block by way of `attempt`, charged to the process if it succeeds.
pub(super) fn extend<T>(bytes: usize, attempt: impl FnOnce() -> Option<T>) -> Result<Option<T>, Refusal> {
    admit(bytes, Need::LargeBlock)?;
    let dirty = reservoir::dirty();
    let extended = attempt();
    if extended.is_none() {
        budget::discharge(bytes);
    } else if reservoir::dirty() + bytes != dirty {
        sweep_before_growth(bytes);
        reservoir::make_room();
    }
    Ok(extended)
}

/// Finds blocks when the taker's own shard has none, as `depot::take` would.
#[inline(never)]
pub(super) fn blocks(local: &Local, class: Class, taker: Taker, slots: &mut [BinSlot]) -> Result<usize, Refusal> {
    if let Some(count) = depot::take_surplus(class, taker, Surplus::Plenty, slots) {
        return Ok(count);
    }
    let bytes = class.page_bytes();
    let fill = if class.is_busy(slots.len()) && class.size() <= TOUCHED_MAX { Fill::Sure } else { Fill::Unknown };
    let claim = |source| reservoir::claim(bytes, SLICE, Mark::PAGE, Tag::NONE, fill, source);
    note_turnover(bytes);
    // A thread waits at the target before it claims the page: a crowd's pages would be resident all the while.
    // Blocks of other shards share cache lines with other threads, so a dirty page is better than a few.
    let page = match budget::admit(bytes, Need::SmallBlocks, false).inspect(|()| upcalls::wait_if_pressed()) {
        Ok(()) => match reuse(bytes, &claim) {
            Some(page) => Ok(page),
            None => match depot::take_surplus(class, taker, Surplus::Some, slots) {
                Some(count) => {
                    budget::discharge(bytes);
                    return Ok(count);
                }
                None => grow(local, bytes, Need::SmallBlocks, &claim),
            },
        },
        Err(_) => match scavenge(class, taker, slots) {
            Some(count) => return Ok(count),
            None => obtain(local, bytes, Need::SmallBlocks, claim),
        },
    };
    match page {
        Ok(page) => {
            if page.is_cold && fill == Fill::Sure {
                os::populate(page.memory.start(), bytes);
            }
            // SAFETY: the extent was just claimed, for this class.
            unsafe { depot::add_page(page.memory, class, taker, slots) }.ok_or(Refusal::system(bytes))
        }
        Err(refusal) => scavenge(class, taker, slots).ok_or(refusal),
    }
}

/// Takes any blocks of the class that any shard has.
#[cold]
fn scavenge(class: Class, taker: Taker, slots: &mut [BinSlot]) -> Option<usize> {
    let shards = registry::lock().shards();
    (0..shards).find_map(|shard| depot::take(class, Taker { shard, ..taker }, slots))
}
