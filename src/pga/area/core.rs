//! What the handles of a work area share, and how the area keeps within its grant and every limit.
//!
//! The area's account has a target: a total up to which no limit needs a look. Asking for room within it costs a few
//! loads. The target lies only a part of the way to the area's share, since others may take room meanwhile.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicBool, AtomicUsize};
use std::time::Duration;

use crate::budget::{CREDIT_STEP, Headroom, NO_LIMIT, Refusal, Tag};
use crate::pga::grants::{Appetite, Grantee, Grants, Request};
use crate::units::KIB;

/// An area that outgrows its grant asks for this part more than it needs.
const AHEAD_PART: usize = 128;
/// An area looks at the limits above it again when it has used this part of what was left of its share.
const LOOK_PART: usize = 8;
/// `should_spill` is true within this part of the area's own limit, which leaves room for a row and a writer's buffer.
const MARGIN_PART: usize = 8;
const MARGIN_MAX: usize = 128 * KIB;
/// An area asks caches for this part more than it needs, and after a failure not again until it needs that much.
const RECLAIM_PART: usize = 2;

/// What an area knows from its last look at its limits. Operators read it for each row.
#[derive(Default)]
pub(super) struct LastLook {
    /// What the limits let it hold then.
    pub(super) cap: AtomicUsize,
    /// The most that they could let it hold.
    pub(super) most: AtomicUsize,
    /// The need up to which asking caches for room has been in vain.
    in_vain: AtomicUsize,
    /// Whether one of the crate's own operators runs in the area. Those always spill when they are told to.
    operated: AtomicBool,
}

pub(super) struct AreaCore {
    pub(super) grantee: Arc<Grantee>,
    pub(super) grants: Arc<Grants>,
    /// The session's account, or the PGA's.
    pub(super) parent: Tag,
    pub(super) retained: usize,
    pub(super) spillable: bool,
    pub(super) patience: Duration,
    pub(super) last: LastLook,
}

impl AreaCore {
    pub(super) fn appetite(&self) -> Appetite {
        if self.spillable { Appetite::Hash } else { Appetite::Rigid }
    }

    /// `bytes`, or what its session's limit leaves it now if that is less.
    #[inline]
    fn within_session(&self, bytes: usize) -> usize {
        let (owner, parent) = (&self.grantee.owner, self.parent.slot());
        match parent.limit() {
            NO_LIMIT => bytes,
            limit => limit.saturating_sub(parent.total().saturating_sub(owner.total())).min(bytes),
        }
    }

    /// Whether `bytes` more are known to fit, with no look at other areas or at the limits.
    #[inline]
    pub(super) fn surely_fits(&self, bytes: usize) -> bool {
        let owner = &self.grantee.owner;
        owner.total().saturating_add(bytes) <= self.grantee.grant().min(self.within_session(owner.target()))
    }

    /// Notes and returns what the limits let it hold now. An area that cannot spill needs no room kept free.
    fn note(&self, room: &Headroom) -> usize {
        let limit = self.grantee.owner.limit();
        let (cap, most) = match self.spillable {
            true => (room.share.min(limit), room.most.min(limit)),
            false => (self.within_session(limit), self.within_session(limit)),
        };
        self.last.cap.store(cap, Relaxed);
        self.last.most.store(most, Relaxed);
        cap
    }

    /// What the limits let it hold now.
    pub(super) fn cap(&self) -> usize {
        self.note(&self.grantee.owner.headroom())
    }

    /// The most that the limits could let it hold, if other areas spilled.
    pub(super) fn most(&self) -> usize {
        self.cap();
        self.last.most.load(Relaxed)
    }

    pub(super) fn ask(&self, appetite: Option<Appetite>, optimal: Option<usize>, needed: usize) {
        self.grants
            .ask(&self.grantee, Request { appetite, optimal, needed, cap: self.most(), patience: self.patience });
    }

    /// Counts the area among those that share the limits, for one of the crate's own operators.
    pub(super) fn start_operating(&self) {
        self.last.operated.store(true, Relaxed);
        self.grantee.owner.allow(|_| (0, self.spillable.then_some(NO_LIMIT)));
    }

    /// Ends what [`AreaCore::start_operating`] or a request for room began.
    pub(super) fn go_idle(&self) {
        self.last.operated.store(false, Relaxed);
        self.last.in_vain.store(0, Relaxed);
        self.grantee.owner.stop_spilling();
    }

    /// Whether it holds more than it can be granted, or is so near its own limit that the next row may not fit.
    #[cold]
    pub(super) fn must_spill(&self) -> bool {
        !self.widen(0, (self.grantee.owner.limit() / MARGIN_PART).min(MARGIN_MAX))
    }

    /// Whether `bytes` more fit, `margin` under its own limit, once it has asked for a larger grant.
    #[cold]
    pub(super) fn widen(&self, bytes: usize, margin: usize) -> bool {
        let owner = &self.grantee.owner;
        let needed = owner.used().saturating_add(bytes);
        // Asking a little ahead, prepaid bytes included, keeps an operator from coming here for each row.
        let charged = owner.total().saturating_add(bytes);
        let (mut fits, room) = self.look(needed, charged, margin);
        let most = self.last.most.load(Relaxed);
        // What cannot be granted whatever the others do is no demand on them.
        if needed > most && (!self.spillable || self.grantee.grant() >= most) {
            return false;
        }
        let ahead = charged.saturating_add((charged / AHEAD_PART).max(CREDIT_STEP));
        let optimal = self.grants.standing(&self.grantee).0;
        if needed > self.grantee.grant() || optimal < charged {
            self.ask(None, (optimal < charged).then_some(ahead), needed.min(most));
            fits = fits || self.look(needed, charged, margin).0;
        }
        if needed > self.grantee.grant() {
            return false;
        }
        // The grant is there, so it may be caches that hold the room.
        let short = !fits && self.spillable && room.share < needed && needed <= most;
        if let Some(tightest) = room.tightest.filter(|_| short && needed > self.last.in_vain.load(Relaxed)) {
            let more = needed / RECLAIM_PART;
            owner.wait_for_room(Refusal { requested: bytes.saturating_add(more), ..tightest });
            fits = self.look(needed, charged, margin).0;
            self.last.in_vain.store(if fits { 0 } else { needed.saturating_add(more) }, Relaxed);
        }
        fits
    }

    /// Finds out whether the limits let it hold `needed`, for which it would be `charged`, and sets its target.
    fn look(&self, needed: usize, charged: usize, margin: usize) -> (bool, Headroom) {
        let (owner, mut fits) = (&self.grantee.owner, false);
        let room = owner.allow(|room| {
            let own = owner.limit().saturating_sub(margin);
            fits = needed <= self.note(room).min(own);
            if !self.spillable {
                return (own, None);
            }
            let target = match room.share {
                NO_LIMIT => NO_LIMIT,
                share => share.min(charged.saturating_add(share.saturating_sub(charged) / LOOK_PART)),
            };
            let allowed = match self.last.operated.load(Relaxed) {
                true => Some(NO_LIMIT),
                false => fits.then_some(target),
            };
            (if allowed.is_some() { target.min(own) } else { 0 }, allowed)
        });
        (fits, room)
    }

    /// The limit that leaves no room for the area to hold `needed`, if that is one above it.
    pub(super) fn limit_in_the_way(&self, needed: usize) -> Option<Refusal> {
        let room = self.grantee.owner.headroom();
        let session = Refusal { requested: 0, limit: self.parent.slot().limit(), by: self.parent };
        (needed > self.note(&room)).then_some(room.tightest.filter(|_| self.spillable).unwrap_or(session))
    }
}

impl Drop for AreaCore {
    fn drop(&mut self) {
        self.grants.close(&self.grantee);
    }
}
