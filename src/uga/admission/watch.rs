//! What a gate does as time passes: it sheds waiters, takes back idle claims, breaks stalls, and ends sessions.

use std::cmp::Reverse;
use std::time::Duration;

use super::events::Incident;
use super::lobby::{Guest, GuestStage, Lobby, Refused};
use super::room::Outlook;
use super::routes::Route;
use super::ticket::is_well_above;
use crate::budget::{Refusal, Tag, are_at_fault};
use crate::sync::atomic::Ordering::Relaxed;

/// A guest that has not grown for this long is no longer young. The claim that it has not taken up lapses then too,
/// unless it has yet to reach its peak, and others of its route are finishing or usually take longer.
const CLAIM_LASTS: Duration = Duration::from_secs(1);
const CLAIM_LASTS_MAX: Duration = Duration::from_secs(3);
/// A stream never stops changing in size, and is no longer young after this time.
const YOUTH_MAX: Duration = Duration::from_secs(2);
/// At each tick, a route loses this part of the number of guests that it has proven safe and does not have.
const PROOF_FADES_PART: usize = 256;

/// In a stall, one more guest may grow without room at this time, and at each doubling of it.
const STALL: Duration = Duration::from_secs(2);
/// One that lacks no more than [`SLIGHT_PART`] of the target may do so after this time already.
const SHORT_STALL: Duration = Duration::from_millis(250);
const SLIGHT_PART: usize = 32;
/// A stall is over when no guest has been paused for this long.
const STALL_FADES: Duration = Duration::from_secs(1);
/// A stall is hopeless after the admission's timeout, or after this time if that is longer. Paused guests are then ended
/// whenever nothing has got on for [`SHORT_STALL`].
const HOPELESS_MIN: Duration = Duration::from_secs(5);
/// A trial that takes longer is given up, since its task may be gone or blocked.
const TRIAL_LASTS: Duration = Duration::from_millis(100);

/// No session is ended for an excess within this part of the target. Pausing works only at a poll, so it lets some by.
const TOLERATED_PART: usize = 16;
/// Sessions whose limits are within this part of the target cannot run away. While the excess is no more than two such
/// limits beyond the tolerance, they get [`EXCESS_LASTS`] to finish by themselves.
const BOUNDED_PART: usize = 4;
const EXCESS_LASTS: Duration = Duration::from_secs(1);
/// A session that holds less than this part of what the largest does is a bystander.
const BYSTANDER_PART: usize = 16;

impl Lobby {
    pub(super) fn watch(&mut self, instance: Tag, outlook: Outlook) {
        self.outlook = outlook;
        let most = self.modest_most();
        self.modest_claims = self.routes.all.iter().map(|route| route.claims).filter(|&claims| claims <= most).sum();
        for route in &mut self.routes.all {
            route.proven -= route.proven.saturating_sub(route.young).div_ceil(PROOF_FADES_PART);
        }
        let (mut held, mut doomed) = (0, 0);
        self.settled_claims = 0;
        for place in 0..self.guests.len() {
            match self.guests[place].as_ref().map(|guest| guest.stage) {
                Some(GuestStage::Waiting) => self.shed_if_late(place),
                Some(GuestStage::Running | GuestStage::Paused) => {
                    let (bytes, is_doomed) = self.watch_guest(place);
                    (held, doomed) = (held + bytes, doomed + if is_doomed { bytes } else { 0 });
                }
                _ => {}
            }
        }
        self.room = outlook.room(held.min(self.claims), &self.commitments);
        doomed += self.end_largest(instance, doomed);
        self.commitments.publish(self.claims.saturating_sub(held), doomed);
        self.routes.review(self.counts.waiting != 0);
        self.watch_stall(instance);
        self.give_turns();
    }

    pub(super) fn shed_if_late(&mut self, place: usize) {
        let since = self.guest(place).since;
        if self.now.saturating_sub(since) >= self.timeout {
            self.dequeue(place);
            self.shed(place, Refused::Deadline(self.timeout));
            self.wake(place);
        }
    }

    /// Returns what a guest holds, and whether its alarm is raised.
    fn watch_guest(&mut self, place: usize) -> (usize, bool) {
        if self.look_at(place) && self.stall.trial.is_some_and(|trial| trial.0 == place) {
            self.force(place);
        }
        let (now, guest) = (self.now, self.guest(place));
        let (held, is_alarmed, route) = (guest.ticket.held(), guest.ticket.is_alarmed(), guest.route);
        let (idle, is_unused) = (now.saturating_sub(guest.grown), is_well_above(guest.claim(), held));
        if !std::mem::replace(&mut guest.is_told, is_alarmed) && is_alarmed {
            self.set_paused(place, false);
            self.wake(place);
        }
        let Route { duration, last_close, closes, .. } = self.routes.all[route];
        let is_finishing = closes != 0 && now.saturating_sub(last_close) < CLAIM_LASTS;
        let may_be_late = is_finishing || idle < CLAIM_LASTS_MAX.min(2 * duration);
        if is_unused && idle >= CLAIM_LASTS && (!may_be_late || self.guest(place).has_peaked()) {
            self.routes.all[route].learn(held);
            self.guest(place).ticket.wish.store(0, Relaxed);
            self.set_claim(place, held);
        }
        let is_old = now.saturating_sub(self.guest(place).since) >= YOUTH_MAX;
        if (is_old || idle >= CLAIM_LASTS) && self.guest(place).stage == GuestStage::Running {
            self.settle(place);
            self.settled_claims += self.guest(place).claim();
        }
        if self.stall.leaves == 0 && idle >= CLAIM_LASTS {
            self.unforce(place);
        }
        (held, is_alarmed)
    }

    fn watch_stall(&mut self, instance: Tag) {
        self.stall.trial.take_if(|trial| self.now.saturating_sub(trial.1) >= TRIAL_LASTS);
        let Some((_, &eldest)) = self.paused.first_key_value() else {
            if self.now.saturating_sub(self.stall.last_paused) >= STALL_FADES {
                (self.stall.leaves, self.stall.is_hopeless) = (0, false);
            }
            return;
        };
        let time = self.now.saturating_sub(self.stall.progress);
        let early = time >= SHORT_STALL && self.lack(eldest) <= self.outlook.allowed / SLIGHT_PART;
        let late = (time.as_millis() / STALL.as_millis()).checked_ilog2().map_or(0, |doublings| doublings + 1);
        self.stall.leaves = self.stall.leaves.max(usize::from(early) + late as usize);
        self.stall.last_paused = self.now;
        // The memory is taken by guests that wait for what the paused ones hold. Only dropping those frees that.
        self.stall.is_hopeless |= time >= self.timeout.max(HOPELESS_MIN);
        if self.stall.is_hopeless && time >= SHORT_STALL {
            let youngest: Vec<_> = self.paused.values().rev().take(self.paused.len().div_ceil(2)).copied().collect();
            for place in youngest {
                let used = self.guest(place).seen();
                self.end(place, Refusal { requested: 0, limit: self.outlook.allowed, by: instance }, used);
            }
        }
    }

    fn holders(&self) -> impl Iterator<Item = &Guest> {
        self.guests.iter().flatten().filter(|guest| matches!(guest.stage, GuestStage::Running | GuestStage::Paused))
    }

    /// The excess over the target, if it is past the tolerance. What a stall has let a limited guest take is excused.
    pub(super) fn excess(&self) -> Option<usize> {
        let (excess, allowed) = (self.outlook.excess(&self.commitments), self.outlook.allowed);
        let is_past = |excess: &usize| *excess > allowed / TOLERATED_PART;
        let excused = || self.holders().filter(|guest| self.is_excused(guest)).map(Guest::seen).sum();
        Some(excess).filter(is_past).map(|excess| excess.saturating_sub(excused())).filter(is_past)
    }

    fn is_excused(&self, guest: &Guest) -> bool {
        guest.is_forced && guest.ticket.limit.load(Relaxed) <= self.outlook.allowed
    }

    /// Ends the largest guests, as few as cover what `doomed` bytes leave of the excess. Returns what they hold.
    fn end_largest(&mut self, instance: Tag, doomed: usize) -> usize {
        let allowed = self.outlook.allowed;
        let excess =
            self.excess().map(|excess| excess.saturating_sub(doomed)).filter(|&rest| rest > allowed / TOLERATED_PART);
        let Some(excess) = excess else {
            self.over_since = None;
            return 0;
        };
        let may_end = |guest: &&Guest| !guest.ticket.is_alarmed() && !self.is_excused(guest);
        let mut sizes: Vec<_> =
            self.holders().filter(may_end).map(|guest| (guest.ticket.held(), guest.ticket.place)).collect();
        sizes.sort_unstable_by_key(|&(bytes, _)| Reverse(bytes));
        let Some(&(largest, first)) =
            sizes.first().filter(|_| are_at_fault(sizes.iter().map(|one| one.0).sum(), excess))
        else {
            return 0;
        };
        let (limit, since) = (self.guest(first).ticket.limit.load(Relaxed), *self.over_since.get_or_insert(self.now));
        let is_bounded = limit <= allowed / BOUNDED_PART && excess <= allowed / TOLERATED_PART + 2 * limit;
        if is_bounded && self.now.saturating_sub(since) < EXCESS_LASTS {
            return 0;
        }
        let mut covered = 0;
        for (used, place) in sizes.into_iter().take_while(|&(bytes, _)| bytes >= largest / BYSTANDER_PART) {
            if covered < excess {
                self.end(place, Refusal { requested: 0, limit: allowed, by: instance }, used);
                covered += used;
            }
        }
        covered
    }

    fn end(&mut self, place: usize, cause: Refusal, used: usize) {
        let guest = self.guest(place);
        // The flag comes first, and the alarm's lock publishes it.
        guest.ticket.is_ended.store(true, Relaxed);
        guest.ticket.account.get().raise_alarm(cause);
        guest.is_told = true;
        let route = guest.route;
        self.routes.all[route].counts.ended += 1;
        self.counts.ended += 1;
        self.set_paused(place, false);
        self.wake(place);
        self.tell(place, Incident::Ended { used });
    }
}
