//! Who is let in or resumed next.
//!
//! A claim is granted on one of three grounds:
//!
//! 1. There is room for it, and nobody is ahead of it.
//! 2. Its route is modest. All such routes may have a margin together, whatever the others hold.
//! 3. The guests that are not paused claim next to nothing. So something always runs.
//!
//! Paused guests go first, oldest first. Of the waiters, the first of the route that holds least goes first.
//!
//! A route that was cheap may turn dear, and a closure or a single poll cannot be paused. So a route may have only as
//! many *young* guests as would fit at their limits, until those that have finished prove that more are safe.

use super::events::Incident;
use super::lobby::{Guest, GuestStage, Lobby, Refused};
use crate::sync::atomic::Ordering::Relaxed;
use crate::units::KIB;

/// One session of this size passes for each route, however many routes are modest.
const TINY: usize = 64 * KIB;
/// A route may always have this many young guests.
const YOUNG_MIN: usize = 8;
/// Claims within this part of the room, or within a margin, are next to nothing.
const NEGLIGIBLE_PART: usize = 8;
/// For a route that has yet to be measured, whose limit may be far more than it takes, it is this part.
const NEGLIGIBLE_FOR_UNKNOWN_PART: usize = 2;

impl Lobby {
    /// The most that the others may claim for a guest to pass on the third ground.
    fn negligible(&mut self, place: usize) -> usize {
        let route = self.guest(place).route;
        let route = &self.routes.all[route];
        let is_first = route.expectation().is_none() && route.claims == 0;
        (self.room / if is_first { NEGLIGIBLE_FOR_UNKNOWN_PART } else { NEGLIGIBLE_PART }).max(self.outlook.margin)
    }

    /// Whether a waiter's route may have one more young guest.
    #[inline]
    fn is_trusted(&mut self, place: usize) -> bool {
        let (worst, route) = (self.worst_case(place), self.guest(place).route);
        let route = &self.routes.all[route];
        route.young < route.proven.max(YOUNG_MIN) || worst.saturating_mul(route.young + 1) <= self.outlook.allowed
    }

    fn has_room(&self, more: usize) -> bool {
        self.claims.saturating_add(more) <= self.room
    }

    /// Whether a guest's claim may grow by `more` on the second ground.
    fn is_modest(&mut self, place: usize, more: usize) -> bool {
        let guest = self.guest(place);
        let (own, route) = (guest.claim(), guest.route);
        let claims = self.routes.all[route].claims;
        let is_alone = claims == own && own.saturating_add(more) <= TINY;
        is_alone
            || claims.saturating_add(more) <= self.modest_most() && self.modest_claims + more <= self.outlook.margin
    }

    /// Whether a waiter may be let in on the second or third ground. The third holds only if it `is_next`.
    fn passes_without_room(&mut self, place: usize, claim: usize, is_next: bool) -> bool {
        let (route, margin) = (self.guest(place).route, self.outlook.margin);
        (is_next && self.claims <= self.negligible(place) || self.is_modest(place, claim))
            && !self.routes.is_hoarding(route, margin)
    }

    fn let_in(&mut self, place: usize, claim: usize) {
        let (now, guest) = (self.now, self.guest(place));
        (guest.stage, guest.since, guest.grown) = (GuestStage::Running, now, now);
        guest.is_young = true;
        let route = guest.route;
        if self.has_room(claim) {
            self.routes.note_room(route);
        }
        self.set_claim(place, claim);
        self.routes.all[route].young += 1;
        self.routes.all[route].counts.admitted += 1;
        (self.counts.admitted, self.counts.running) = (self.counts.admitted + 1, self.counts.running + 1);
    }

    fn call_up(&mut self, place: usize, claim: usize) {
        self.dequeue(place);
        self.let_in(place, claim);
        self.wake(place);
    }

    /// Lets a new guest in if nobody is ahead of it and there is room. This is all that most sessions need.
    #[inline]
    pub(super) fn enter_at_once(&mut self, place: usize) -> bool {
        let claim = self.first_claim(place);
        let enters =
            self.counts.waiting == 0 && self.paused.is_empty() && self.has_room(claim) && self.is_trusted(place);
        if enters {
            self.let_in(place, claim);
        }
        enters
    }

    /// Lets a new guest in, or queues it, or sheds it.
    pub(super) fn enter_or_wait(&mut self, place: usize) {
        let (claim, now, guest) = (self.first_claim(place), self.now, self.guest(place));
        guest.since = now;
        let (route, is_next) = (guest.route, self.counts.waiting == 0 && self.paused.is_empty());
        if self.routes.all[route].queue.is_empty()
            && self.is_trusted(place)
            && self.passes_without_room(place, claim, is_next)
        {
            return self.let_in(place, claim);
        }
        self.enqueue(place);
        self.give_turns();
        if self.guest(place).stage == GuestStage::Waiting && self.counts.waiting > self.queue_most {
            self.dequeue(place);
            self.shed(place, Refused::QueueFull(self.queue_most));
        }
    }

    /// Grants what can be granted, after anything has changed.
    #[inline]
    pub(super) fn give_turns(&mut self) {
        if !self.paused.is_empty() {
            self.resume_paused();
        }
        if self.counts.waiting != 0 {
            self.call_up_children();
            self.call_up_waiters();
        }
    }

    /// By how much a guest's claim has to grow before it runs on.
    pub(super) fn lack(&mut self, place: usize) -> usize {
        let guest = self.guest(place);
        guest.ticket.need().saturating_sub(guest.claim())
    }

    fn grant(&mut self, place: usize, more: usize) {
        let (now, guest) = (self.now, self.guest(place));
        let claim = guest.claim() + more;
        guest.grown = now;
        self.set_paused(place, false);
        self.set_claim(place, claim);
    }

    /// Whether a paused guest would only add to its route's leftovers. It then waits until some of those are freed.
    fn would_hoard(&mut self, place: usize) -> bool {
        let (margin, guest) = (self.outlook.margin, self.guest(place));
        let (route, holds_little) = (guest.route, guest.seen() <= margin);
        holds_little && self.routes.is_hoarding(route, margin)
    }

    /// The third ground, for a paused guest.
    fn may_go_on_alone(&mut self, place: usize) -> bool {
        self.claims - self.paused_claims <= self.negligible(place) && !self.would_hoard(place)
    }

    fn resume_paused(&mut self) {
        while let Some((_, &place)) = self.paused.first_key_value() {
            let more = self.lack(place);
            if !self.has_room(more) && !self.may_go_on_alone(place) {
                return self.begin_trial();
            }
            self.grant(place, more);
            self.wake(place);
            self.stall.progress = self.now;
        }
    }

    /// In a stall, lets the paused guests have one poll each, in turn. The first that grows keeps the leave.
    fn begin_trial(&mut self) {
        if self.stall.trial.is_some() || self.stall.forced >= self.stall.leaves {
            return;
        }
        let mut in_turn = self.paused.range(self.stall.last_tried + 1..).chain(&self.paused);
        let Some((&number, &place)) = in_turn.next() else { return };
        self.stall.last_tried = number;
        if self.would_hoard(place) {
            return;
        }
        self.stall.trial = Some((place, self.now, false));
        self.set_paused(place, false);
        self.wake(place);
        let guest = self.guest(place);
        let used = guest.seen();
        if !std::mem::replace(&mut guest.has_stalled, true) {
            self.counts.stalled += 1;
            self.tell(place, Incident::Stalled { used });
        }
    }

    /// Decides whether a task of a guest that lacks room may be polled. If not, the guest is paused.
    pub(super) fn may_poll(&mut self, place: usize) -> bool {
        if self.begins_trial_poll(place) {
            return true;
        }
        let more = self.lack(place);
        let has_turn = self.paused.is_empty() && self.has_room(more);
        if has_turn || self.guest(place).is_forced || self.is_modest(place, more) {
            self.grant(place, more);
            return true;
        }
        if self.paused.is_empty() && self.stall.leaves == 0 {
            self.stall.progress = self.now;
        }
        // It will not grow meanwhile, so the older ones can have what was kept for it.
        let seen = self.guest(place).seen();
        self.set_claim(place, seen);
        self.set_paused(place, true);
        self.give_turns();
        self.begins_trial_poll(place) || self.guest(place).stage == GuestStage::Running
    }

    fn begins_trial_poll(&mut self, place: usize) -> bool {
        self.stall.trial.as_mut().is_some_and(|trial| trial.0 == place && !std::mem::replace(&mut trial.2, true))
    }

    /// Notes the end of a poll.
    pub(super) fn note_polled(&mut self, place: usize) {
        let has_grown = self.look_at(place);
        if self.stall.trial.take_if(|trial| trial.0 == place && trial.2).is_some() && has_grown {
            self.force(place);
        }
        self.give_turns();
    }

    pub(super) fn force(&mut self, place: usize) {
        self.stall.forced += usize::from(!std::mem::replace(&mut self.guest(place).is_forced, true));
    }

    pub(super) fn unforce(&mut self, place: usize) {
        self.stall.forced -= usize::from(std::mem::take(&mut self.guest(place).is_forced));
    }

    /// A guest that waits for its child holds room meanwhile. So children go first, and one line of them needs no room.
    fn call_up_children(&mut self) {
        while let Some((_, &place)) = self.children.first_key_value() {
            let claim = self.first_claim(place);
            if !self.has_room(claim) || !self.is_trusted(place) {
                break;
            }
            self.call_up(place, claim);
        }
        let is_due = |place: &usize| {
            let parent = self.guests[*place].as_ref().and_then(|child| child.parent);
            self.escorted.last().is_none_or(|&last| parent == Some(last))
        };
        if let Some((number, place)) =
            self.children.iter().map(|(number, place)| (*number, *place)).find(|one| is_due(&one.1))
        {
            let (claim, route) = (self.first_claim(place), self.guest(place).route);
            if !self.routes.is_hoarding(route, self.outlook.margin) {
                self.escorted.push(number);
                self.call_up(place, claim);
            }
        }
    }

    /// The first waiter of each route, in the order in which they are to be tried.
    fn heads(&self) -> Vec<usize> {
        let head = |route: &usize| {
            let route = &self.routes.all[*route];
            route.queue.first_key_value().map(|(&number, &place)| (route.share(), number, place))
        };
        let mut heads: Vec<_> = self.queued.iter().filter_map(head).collect();
        heads.sort_unstable();
        // A route that holds much could wait for ever behind a stream of others.
        let is_overdue = |guest: &Guest| self.now.saturating_sub(guest.since) > self.timeout / 2;
        let eldest = (0..heads.len()).min_by_key(|&at| heads[at].1).filter(|_| self.is_elders_turn);
        if let Some(at) = eldest.filter(|&at| self.guests[heads[at].2].as_ref().is_some_and(is_overdue)) {
            heads[..=at].rotate_right(1);
        }
        heads.into_iter().map(|(.., place)| place).collect()
    }

    fn call_up_waiters(&mut self) {
        while let Some((place, claim)) = self.next_waiter() {
            self.call_up(place, claim);
        }
    }

    fn next_waiter(&mut self) -> Option<(usize, usize)> {
        let mut is_next = self.paused.is_empty() && self.children.is_empty();
        for place in self.heads() {
            if !self.is_trusted(place) {
                continue;
            }
            let (claim, route) = (self.first_claim(place), self.guest(place).route);
            if is_next && self.has_room(claim) || self.passes_without_room(place, claim, is_next) {
                self.is_elders_turn ^= is_next;
                return Some((place, claim));
            }
            // The room that comes free is kept for it, unless that would not do even if all young guests closed.
            let is_out_of_reach = self.settled_claims > self.negligible(place).max(self.room.saturating_sub(claim));
            is_next = is_next && (is_out_of_reach || self.routes.is_hoarding(route, self.outlook.margin));
        }
        None
    }

    /// Takes a guest out of whatever it is in. Returns its route if it had been let in.
    pub(super) fn see_out(&mut self, place: usize) -> Option<usize> {
        let guest = self.guest(place);
        let (stage, route, is_forced) = (guest.stage, guest.route, guest.is_forced);
        let was_ended = guest.ticket.is_ended.load(Relaxed);
        // Modest routes are served all the while, so their sessions say nothing of whether the others are stuck.
        let is_progress = !was_ended && (is_forced || self.routes.all[route].claims > self.modest_most());
        match stage {
            GuestStage::Waiting => self.dequeue(place),
            GuestStage::Shed(_) => {}
            GuestStage::Running | GuestStage::Paused => {
                self.set_paused(place, false);
                self.set_claim(place, 0);
                self.set_seen(place, 0);
                self.counts.running -= 1;
                self.settle(place);
                self.stall.trial.take_if(|trial| trial.0 == place);
                self.unforce(place);
                if is_progress {
                    self.note_progress();
                }
            }
        }
        matches!(stage, GuestStage::Running | GuestStage::Paused).then_some(route)
    }

    fn note_progress(&mut self) {
        (self.stall.progress, self.stall.leaves, self.over_since) = (self.now, self.stall.leaves.min(1), None);
    }
}
