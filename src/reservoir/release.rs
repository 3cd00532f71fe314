//! Returning dirty memory to the system.

use super::dense;
use super::region::{Region, SLICE, SLICES};
use super::state::{RESERVOIR, Reservoir, dirty};
use crate::sync::{RawLock, global};
use crate::{budget, os};

/// Dirty memory may take the resident total past the recent peak by this part.
const GAPS_PART: usize = 10;
/// A small heap may keep this part, up to [`SMALL_GAPS_MAX`]. The gaps between large buffers are a greater share of it,
/// and are soon filled again.
const SMALL_GAPS_PART: usize = 4;
/// See [`SMALL_GAPS_PART`].
const SMALL_GAPS_MAX: usize = 16 << 20;
/// The least that is returned to make room, so that system calls stay rare.
const STEP: usize = 512 << 10;

global! {
    /// Held while memory is on its way back, which takes too long for the reservoir's own lock.
    static RELEASING: RawLock<()> = RawLock::new(());
}

/// # Safety
/// As for `RawLock::hold_for_fork`.
pub(crate) unsafe fn hold_for_fork(held: bool) {
    // SAFETY: the caller's promise.
    unsafe {
        RELEASING.hold_for_fork(held);
        RESERVOIR.hold_for_fork(held);
    }
}

/// Returns what has been dirty since the last tick.
pub(crate) fn tick() {
    release(usize::MAX, true);
    let mut reservoir = RESERVOIR.lock();
    reservoir.huge.age();
    for number in 0..reservoir.count {
        if let Some(region) = reservoir.regions[number] {
            let space = reservoir.space(region);
            space.aged = space.dirty.clone();
        }
    }
    reservoir.recent_peak = reservoir.recent_peak.min(reservoir.used + dirty());
}

impl Reservoir {
    /// Makes dirty what the system once refused, since the program may have unlocked it by now.
    fn soil_kept(&mut self) {
        for number in 0..self.count {
            let Some(region) = self.regions[number] else { continue };
            while let Some(run) = self.space(region).kept.last_run() {
                self.space(region).kept.remove(run.clone());
                self.soil(region, run);
            }
        }
    }
}

pub(crate) fn release_all() {
    RESERVOIR.lock().soil_kept();
    release(usize::MAX, false);
    let mut reservoir = RESERVOIR.lock();
    reservoir.recent_peak = reservoir.used;
}

/// Unmaps the free memory in every region but the first, in pieces of the size of a huge page.
///
/// This is for a request that the system has refused for want of address space. A few surviving blocks keep a region
/// mapped, and would otherwise cost 32 MiB of that each. The first region keeps some room for the crate's own records.
pub(crate) fn unmap_free_memory() {
    const PIECE: usize = os::HUGE_PAGE / SLICE;
    let mut reservoir = RESERVOIR.lock();
    for number in (1..reservoir.count).filter(|_| os::MAPPINGS_SPLIT) {
        let Some(region) = reservoir.regions[number] else { continue };
        while let Ok(start) = reservoir.space(region).free.find(PIECE, PIECE) {
            reservoir.remove(region, start..start + PIECE);
            reservoir.space(region).holes.insert(start..start + PIECE);
            // SAFETY: the slices were free, and nothing uses a hole.
            unsafe { os::unmap(region.address(start), PIECE * SLICE) };
        }
    }
}

/// Called after new memory was taken. Returns as much dirty memory as keeps the resident total
/// near the recent peak of the memory in use, and under the target.
pub(crate) fn make_room() {
    if dirty() < STEP {
        return;
    }
    let reservoir = RESERVOIR.lock();
    let (used, peak) = (reservoir.used, reservoir.recent_peak);
    drop(reservoir);
    let process = budget::process();

    let gaps = (peak / SMALL_GAPS_PART).min(SMALL_GAPS_MAX).max(peak / GAPS_PART);
    let ceiling = (peak + gaps + os::HUGE_PAGE).min(process.allowed());
    // The rest of a huge page counts as dirty, and returning it would only split the page.
    let excess = (used + dirty()).saturating_sub(ceiling.max(used + os::HUGE_PAGE));
    if excess != 0 {
        release(excess.max(STEP), false);
    }
}

/// If more than `most` is dirty, returns all but half of `most`.
pub(crate) fn limit_dirty(most: usize) {
    if dirty() > most.max(os::HUGE_PAGE + STEP) {
        release(dirty().saturating_sub((most / 2).max(os::HUGE_PAGE)), false);
    }
}

/// Returns about `bytes`, from the top of the heap down: first fit reuses the bottom.
fn release(mut bytes: usize, only_aged: bool) {
    let _releasing = RELEASING.lock();
    while bytes != 0 {
        let Some(span) = RESERVOIR.lock().take_spare_to_release(bytes, only_aged) else { break };
        // SAFETY: a spare holds no block, and it is in no list now.
        unsafe { os::unmap(span.start, span.len) };
        bytes = bytes.saturating_sub(span.len);
    }
    let mut number = RESERVOIR.lock().count;
    while bytes != 0 && number != 0 {
        match release_run(number - 1, bytes, only_aged) {
            Some(released) => bytes = bytes.saturating_sub(released),
            None => number -= 1,
        }
    }
}

/// Returns a region's last dirty run, or the region if it is unused. `None` if there is neither.
fn release_run(number: usize, bytes: usize, only_aged: bool) -> Option<usize> {
    let mut reservoir = RESERVOIR.lock();
    let region: Region = reservoir.regions[number]?;
    let space = reservoir.space(region);
    let due = if only_aged { &space.aged } else { &space.dirty };
    if space.is_unused() && *due == space.dirty && due.count(0..SLICES) * SLICE <= bytes {
        let released = due.count(0..SLICES) * SLICE;
        reservoir.remove_region(region);
        drop(reservoir);
        // SAFETY: it is wholly free, and out of the books.
        unsafe { region.unmap() };
        return Some(released);
    }
    let mut run = due.last_run()?;
    run.start = run.start.max(run.end.saturating_sub(bytes.div_ceil(SLICE)));
    // The system takes whole pages, which may be larger than a slice. Free neighbours fill them up.
    let page = os::page_size().div_ceil(SLICE);
    let free = space.free.run_around(run.clone());
    let run = free.start.max(run.start / page * page)..free.end.min(run.end.next_multiple_of(page));
    let pages = run.start.next_multiple_of(page)..run.end / page * page;
    dense::shrink(region, space);
    space.leaving = run.clone();
    let released = reservoir.remove(region, run.clone()) * SLICE;
    drop(reservoir);

    // SAFETY: the slices were free, and nobody can claim them or unmap their region meanwhile.
    let zeroed = !pages.is_empty() && unsafe { os::discard(region.address(pages.start), pages.len() * SLICE) };

    let mut reservoir = RESERVOIR.lock();
    reservoir.insert(region, run);
    let space = reservoir.space(region);
    space.leaving = 0..0;
    if zeroed {
        space.zero.insert(pages);
    } else if os::MAPPINGS_SPLIT && !pages.is_empty() {
        space.kept.insert(pages);
    }
    Some(released)
}
