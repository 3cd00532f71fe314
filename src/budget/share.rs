//! A work area's share of the limits above it.
//!
//! Under each limit, an area may take only a part of what all others leave. So some room always stays free, for the row
//! that comes before the next question and for the spill itself. And an area that grows lowers the share of any larger
//! one, until the two are equal. No area needs to look at another.

use super::account::Account;
use super::ledger::{self, Ledger};
use super::refusal::{NO_LIMIT, Refusal};
use super::slot::{AccountSlot, Kind};
use super::spillers::after_a_row;
use crate::sync::atomic::Ordering::Relaxed;
use crate::units::KIB;

/// An area within its equal share leaves this part of the room free.
const FREE_PART: usize = 8;
/// An area that has more than its equal share leaves this part.
const GREEDY_FREE_PART: usize = 4;
/// An area that has only what was kept for it leaves this part. The process also holds it back for its own reserve.
const LAST_FREE_PART: usize = 16;
/// This part of the room is kept in equal pieces for the areas, so that none is starved by one that is not running.
const KEPT_PART: usize = 4;
const KEPT_MAX: usize = 256 * KIB;
/// An area may hold this much of its piece even while other areas hold all of the room.
const LEAST_SHARE: usize = 16 * KIB;

/// What the limits above a work area let it hold. Its own limit is not among them.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Headroom {
    /// What it may hold now.
    pub(crate) share: usize,
    /// The part of that share which it has even where other areas have yet to spill to make room.
    pub(crate) least: usize,
    /// An equal part of the room for all areas.
    pub(crate) equal: usize,
    /// What it could hold if all other areas had spilled.
    pub(crate) alone: usize,
    /// What it could hold if all caches had given way too.
    pub(crate) most: usize,
    /// The limit that sets the share, with nothing requested.
    pub(crate) tightest: Option<Refusal>,
}

fn less_part(bytes: usize, part: usize) -> usize {
    bytes - bytes / part
}

impl Ledger {
    fn headroom(&mut self, area: &'static AccountSlot) -> Headroom {
        let [share, least, equal, alone, most] = [NO_LIMIT; 5];
        let mut room = Headroom { share, least, equal, alone, most, tightest: None };
        let counted = area.spills.load(Relaxed);
        self.each_above(area, |ledger, bound| {
            if bound.limit() == NO_LIMIT {
                return;
            }
            // Leases are a small part of a limit, so they make a difference only to a share of the last room.
            if !bound.is_process() && bound.total() > bound.limit() / 2 {
                ledger.recall(bound);
            }
            let limit = if bound.is_process() { less_part(bound.limit(), LAST_FREE_PART) } else { bound.limit() };
            let others = bound.total().saturating_sub(area.total());
            let spillable = ledger.spillable(bound) - if counted { area.total() } else { 0 };
            let (left, alone) = (limit.saturating_sub(others), limit.saturating_sub(others.saturating_sub(spillable)));
            let areas = ledger.links(bound).spillers as usize + usize::from(!counted);

            let (equal, piece) = (less_part(alone, FREE_PART) / areas, (alone / KEPT_PART / areas).min(KEPT_MAX));
            let leaving = |part| less_part(left, part).saturating_sub((areas - 1) * piece);
            let (kept, least) = (piece.min(less_part(left, LAST_FREE_PART)), piece.min(LEAST_SHARE));
            let share = leaving(FREE_PART).min(equal).max(leaving(GREEDY_FREE_PART)).max(kept).max(least);
            if share < room.share {
                (room.share, room.tightest) = (share, Some(Refusal::at(bound, 0)));
            }
            let has_caches = !matches!(ledger.links(bound).kind, Kind::Session | Kind::Aggregate);
            room.most = room.most.min(if has_caches { limit } else { alone });
            (room.least, room.equal, room.alone) =
                (room.least.min(least), room.equal.min(equal), room.alone.min(alone));
        });
        room
    }
}

impl Account {
    /// For a work area: what the limits above it let it hold.
    pub(crate) fn headroom(&self) -> Headroom {
        ledger::lock().headroom(self.tag().slot())
    }

    /// For a work area: sets its [target](AccountSlot::target) to the first result of `decide`. A change of a limit
    /// sets the target to 0, and none is missed, because `decide` runs under the ledger's lock. It must not allocate.
    ///
    /// With a second result, the area counts as one that spills when it is told to, while it holds not far more than that.
    pub(crate) fn allow(&self, decide: impl FnOnce(&Headroom) -> (usize, Option<usize>)) -> Headroom {
        let (slot, mut ledger) = (self.tag().slot(), ledger::lock());
        let room = ledger.headroom(slot);
        let (target, allowed) = decide(&room);
        if let Some(allowed) = allowed {
            ledger.set_spills(slot, true);
            ledger.links(slot).spillable = after_a_row(allowed);
        }
        slot.target.store(target, Relaxed);
        room
    }

    /// For a work area: says that it is idle, and so takes no share of any limit and will spill nothing.
    pub(crate) fn stop_spilling(&self) {
        ledger::lock().set_spills(self.tag().slot(), false);
    }
}
