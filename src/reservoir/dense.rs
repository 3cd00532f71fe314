//! Which parts of the regions get transparent huge pages.
//!
//! A huge page saves 511 faults, and wastes up to 2 MiB if the program does not write to what it allocates. Once it is
//! there, the kernel cannot tell how much of it was written. So the heap keeps a balance of *trust*: the bytes of
//! unknown use that it may still put on huge pages. Without trust, the next *chunk* (the room of one huge page) gets
//! small pages and serves as a *probe*. If the kernel later shows most of the probe as resident, trust is restored.
//!
//! A program may fill some of its blocks and leave others empty, so that a probe is filled by chance. A probe that falls
//! short therefore leaves *doubt*, which filled probes must work off before they earn any trust.

use std::ops::Range;
use std::ptr::NonNull;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;

use super::region::{FreeSlices, Region, SLICE};
use crate::os::{self, HUGE_PAGE};

const CHUNK_SLICES: usize = HUGE_PAGE / SLICE;
/// A chunk counts as filled if this much of it is resident.
const FILLED: usize = HUGE_PAGE / 4 * 3;
/// A heap that is smaller than this never pays for a huge page.
const SMALL_HEAP: usize = 2 * HUGE_PAGE;
/// A filled probe earns this much trust, or [`PROBE_TRUST_PART`] of the growth that probes have vouched for if that is more.
const PROBE_TRUST: usize = 3 * HUGE_PAGE;
const PROBE_TRUST_PART: usize = 8;
/// A filled probe works off this much doubt.
const DOUBT_STEP: usize = HUGE_PAGE - FILLED;
/// Each probe that falls short raises the bound on doubt by this much, up to [`DOUBT_MAX`]. So one vector that was
/// reserved ahead costs little.
const DOUBT_BOUND_STEP: usize = 2 * DOUBT_STEP;
const DOUBT_MAX: usize = 12 * DOUBT_STEP;
/// Memory that is sure to be filled earns this part of its size in trust, up to [`SURE_TRUST_PART`] of the heap.
const SURE_YIELD_PART: usize = 4;
const SURE_TRUST_PART: usize = 32;

/// The parameter `huge_pages`.
pub(super) static ALLOWED: AtomicBool = AtomicBool::new(true);

/// What is known of how much the program will write to an extent.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Fill {
    /// It will touch every page of it soon.
    Sure,
    Unknown,
}

/// Whether most of the huge page's room at `start` is resident.
pub(super) fn is_filled(start: NonNull<u8>) -> bool {
    os::resident_in(start, HUGE_PAGE) >= FILLED
}

/// Asks for huge pages in a range if they are `wanted` and allowed, and else for none.
pub(super) fn advise(start: NonNull<u8>, len: usize, wanted: bool) {
    os::advise_huge_pages(start, len, wanted && ALLOWED.load(Relaxed));
}

/// What the heap has learnt of the program's use of new memory. The reservoir's lock guards it.
pub(super) struct Density {
    trust: usize,
    /// The bytes by which probes fell short of [`FILLED`], less what later ones have worked off.
    doubt: usize,
    doubt_bound: usize,
    /// The chunks of unknown use that got huge pages since a probe was last judged.
    risked: usize,
    /// The bytes of the filled probes and of the huge pages so far. Each probe that falls short halves it.
    vouched: usize,
    /// The last two chunks that got small pages, newest first. They are never read, so they may be unmapped by now.
    probes: [Option<NonNull<u8>>; 2],
}

// SAFETY: the addresses are only shown to the kernel.
unsafe impl Send for Density {}

impl Density {
    pub(super) const fn new() -> Self {
        Self { trust: 0, doubt: 0, doubt_bound: 0, risked: 0, vouched: 0, probes: [None; 2] }
    }

    /// Whether a huge page needs no further look at a probe.
    pub(super) fn has_trust(&self) -> bool {
        self.trust != 0 && ALLOWED.load(Relaxed)
    }

    /// Whether the program's own faults should bring in the memory at `address`, in a heap of `used` bytes. They show what
    /// is filled, and they keep a small heap small.
    pub(super) fn is_watching(&self, address: NonNull<u8>, used: usize) -> bool {
        let holds = |probe: NonNull<u8>| address.addr().get().wrapping_sub(probe.addr().get()) < HUGE_PAGE;
        used < SMALL_HEAP || (ALLOWED.load(Relaxed) && self.probes.into_iter().flatten().any(holds))
    }

    /// Whether the next chunk of a heap of `used` bytes should be a huge page. `unseen` is the memory that is
    /// being claimed, which the program has had no chance to touch.
    fn trusts(&mut self, used: usize, unseen: Range<NonNull<u8>>) -> bool {
        if used < SMALL_HEAP - HUGE_PAGE / 4 || !ALLOWED.load(Relaxed) {
            return false;
        }
        if self.trust == 0 {
            // A chunk has had its chance if the present claim takes little of it.
            let seen = |&probe: &NonNull<u8>| {
                probe >= unseen.end || probe.addr().get() + FILLED + HUGE_PAGE / 8 <= unseen.start.addr().get()
            };
            if let Some(probe) = self.probes.into_iter().flatten().find(seen) {
                self.probes = self.probes.map(|other| other.filter(|other| !seen(other)));
                self.judge(os::resident_in(probe, HUGE_PAGE), used);
            }
        }
        self.trust != 0
    }

    /// Learns from a probe of which `resident` bytes were written, in a heap of `used` bytes.
    fn judge(&mut self, resident: usize, used: usize) {
        // The huge pages just before the probe were probably used as it was.
        let chunks = 1 + std::mem::take(&mut self.risked);
        self.vouched = self.vouched.min(used);
        if resident < FILLED {
            self.doubt_bound = (self.doubt_bound + DOUBT_BOUND_STEP).min(DOUBT_MAX);
            self.doubt = self.doubt.saturating_add((FILLED - resident).saturating_mul(chunks)).min(self.doubt_bound);
            self.vouched /= 2;
            return;
        }
        self.doubt = self.doubt.saturating_sub(DOUBT_STEP);
        self.vouched = self.vouched.saturating_add(HUGE_PAGE);
        if self.doubt == 0 {
            self.trust = PROBE_TRUST.max(self.vouched / PROBE_TRUST_PART);
        }
    }

    /// Called before `range`, which is free and not all dirty, is claimed. Returns the chunks that it has given huge
    /// pages, as slices, since touching the range makes all of them resident.
    pub(super) fn grow(
        &mut self,
        (region, space): (Region, &mut FreeSlices),
        range: Range<usize>,
        fill: Fill,
        used: usize,
    ) -> Range<usize> {
        let (mut huge, unseen) = (0..0, region.address(range.start)..region.address(range.end));
        for chunk in (range.start / CHUNK_SLICES..range.end.div_ceil(CHUNK_SLICES)).map(|chunk| chunk * CHUNK_SLICES) {
            let slices = chunk..chunk + CHUNK_SLICES;
            let is_new = || space.free.count(slices.clone()) == CHUNK_SLICES && space.dirty.count(slices.clone()) == 0;
            if is_new() {
                let goes_on = huge.is_empty() || huge.end == chunk;
                if goes_on && self.trusts(used + chunk.saturating_sub(range.start) * SLICE, unseen.clone()) {
                    huge = if huge.is_empty() { chunk } else { huge.start }..slices.end;
                    self.probes = [None; 2];
                    self.spend(fill, used);
                } else if self.probes[0].is_none_or(|last| !unseen.contains(&last)) {
                    self.probes = [Some(region.address(chunk)), self.probes[0]];
                }
            }
        }
        if !huge.is_empty() {
            space.has_huge_pages = true;
            advise(region.address(huge.start), huge.len() * SLICE, true);
        }
        huge
    }

    /// Accounts for a huge page. The claim that opens a chunk stands for all that follow in it, which is fair because
    /// its chance to be that claim is in proportion to its size.
    fn spend(&mut self, fill: Fill, used: usize) {
        self.vouched = self.vouched.saturating_add(HUGE_PAGE);
        match fill {
            Fill::Unknown => (self.trust, self.risked) = (self.trust.saturating_sub(HUGE_PAGE), self.risked + 1),
            Fill::Sure if self.trust < HUGE_PAGE.max(used / SURE_TRUST_PART) => {
                self.trust += HUGE_PAGE / SURE_YIELD_PART
            }
            Fill::Sure => {}
        }
    }
}

/// The slices of a region's first chunk.
pub(super) const FIRST_CHUNK: Range<usize> = 0..CHUNK_SLICES;

/// Called before a part of the region goes back to the system, which would otherwise fill the holes again.
pub(super) fn shrink(region: Region, space: &mut FreeSlices) {
    if std::mem::take(&mut space.has_huge_pages) {
        region.parts(space).for_each(|(start, len)| advise(start, len, false));
    }
}
