//! The guests of a gate, and the sums over them. All of this is under the gate's lock.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;
use std::time::Duration;

use super::events::Incident;
use super::room::{Commitments, Outlook};
use super::routes::{Naming, Routes};
use super::stats::AdmissionStats;
use super::ticket::{Ticket, is_well_above};
use crate::budget::{AccountSlot, NO_LIMIT};
use crate::sync::atomic::Ordering::Relaxed;

/// A session that has no limit is feared to take this part of the target, or [`FEARED_MAX`] if that is less.
const FEARED_PART: usize = 16;
const FEARED_MAX: usize = 8 << 20;
/// A route whose claims are within this part of a margin is *modest*.
const MODEST_PART: usize = 2;

/// For each young guest that settles, its route may have this many more at once. So their number can triple in a round.
const PROOF: usize = 2;

/// A guest that has come within this part of its claim has had its peak.
const PEAK_PART: usize = 8;

/// A session that asks to be let in.
#[derive(Clone, Copy)]
pub(crate) struct Applicant<'a> {
    pub(crate) name: &'a str,
    pub(crate) naming: Naming,
    pub(crate) limit: usize,
    /// The guest of the same gate that is asking for it, if there is one.
    pub(crate) parent: Option<&'a Ticket>,
}

/// Why a waiter was shed.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Refused {
    Deadline(Duration),
    QueueFull(usize),
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum GuestStage {
    Waiting,
    Running,
    /// One of its tasks is ready, and waits for a larger claim.
    Paused,
    Shed(Refused),
}

pub(super) struct Guest {
    pub(super) ticket: Arc<Ticket>,
    pub(super) route: usize,
    pub(super) stage: GuestStage,
    /// The number of the guest that asked for it.
    pub(super) parent: Option<u64>,
    /// When it began to wait, or else when it was let in.
    pub(super) since: Duration,
    /// When it last grew, or its claim did.
    pub(super) grown: Duration,
    /// Whether it was let in lately, and has not yet stayed the same for long.
    pub(super) is_young: bool,
    /// Whether a stall has given it leave to grow without room.
    pub(super) is_forced: bool,
    pub(super) has_stalled: bool,
    /// Whether its tasks were woken for its alarm.
    pub(super) is_told: bool,
}

impl Guest {
    pub(super) fn claim(&self) -> usize {
        self.ticket.claim.load(Relaxed)
    }

    /// Whether it has once held about as much as it claims.
    pub(super) fn has_peaked(&self) -> bool {
        let account = self.ticket.account.get();
        account.is_live() && account.slot().peak() >= self.claim() - self.claim() / PEAK_PART
    }

    pub(super) fn seen(&self) -> usize {
        self.ticket.seen.load(Relaxed)
    }
}

/// What has to be done once the lock is given up.
#[derive(Default)]
pub(super) struct Aftermath {
    pub(super) wake: Vec<Arc<Ticket>>,
    pub(super) tell: Vec<(Arc<str>, Incident)>,
}

/// The state of a stall: a time in which guests are paused and none gets on. The running ones may be waiting for a lock
/// that a paused one holds.
#[derive(Default)]
pub(super) struct StallState {
    /// When a guest last got on, and when one was last paused.
    pub(super) progress: Duration,
    pub(super) last_paused: Duration,
    /// How many guests may grow without room, and how many do.
    pub(super) leaves: usize,
    pub(super) forced: usize,
    /// The paused guest that may have one poll, to see whether it grows. It is its place, when it was chosen, and
    /// whether that poll has begun.
    pub(super) trial: Option<(usize, Duration, bool)>,
    /// The number of the guest that was last on trial.
    pub(super) last_tried: u64,
    /// Whether it has outlasted the timeout, so that paused guests are ended.
    pub(super) is_hopeless: bool,
}

/// ```text
/// claims = the sum of the guests' claims       seen = the sum of what they held when the gate last looked
/// ```
#[derive(Default)]
pub(super) struct Lobby {
    pub(super) guests: Vec<Option<Guest>>,
    vacant: Vec<usize>,
    arrivals: u64,
    pub(super) routes: Routes,
    /// The routes that have waiters.
    pub(super) queued: BTreeSet<usize>,
    /// The waiters that a guest has asked for, and the paused guests. Each maps a number to a place.
    pub(super) children: BTreeMap<u64, usize>,
    pub(super) paused: BTreeMap<u64, usize>,
    /// The numbers of the children that were let in without room. Each is the parent of the next.
    pub(super) escorted: Vec<u64>,
    pub(super) claims: usize,
    pub(super) seen: usize,
    /// The parts of `claims` that belong to paused guests, and to modest routes.
    pub(super) paused_claims: usize,
    pub(super) modest_claims: usize,
    /// The part that belonged to guests which are not young, at the last tick.
    pub(super) settled_claims: usize,
    /// What `claims` may come to.
    pub(super) room: usize,
    pub(super) outlook: Outlook,
    pub(super) commitments: Commitments,
    pub(super) stall: StallState,
    /// Since when the target has been passed by enough to end a session, with no guest closing.
    pub(super) over_since: Option<Duration>,
    /// Whether the oldest waiter has the next turn, if it has waited for long.
    pub(super) is_elders_turn: bool,
    /// The time since the gate was made, as it was last read.
    pub(super) now: Duration,
    pub(super) timeout: Duration,
    pub(super) queue_most: usize,
    pub(super) counts: AdmissionStats,
    pub(super) aftermath: Aftermath,
}

impl Lobby {
    pub(super) fn new((timeout, queue_most): (Duration, usize)) -> Self {
        Self { timeout, queue_most, ..Self::default() }
    }

    pub(super) fn guest(&mut self, place: usize) -> &mut Guest {
        self.guests[place].as_mut().expect("a listed place has a guest")
    }

    /// The guest of a ticket, unless it has left.
    pub(super) fn find(&mut self, ticket: &Ticket) -> Option<&mut Guest> {
        self.guests.get_mut(ticket.place)?.as_mut().filter(|guest| guest.ticket.number == ticket.number)
    }

    pub(super) fn is_empty(&self) -> bool {
        self.guests.len() == self.vacant.len()
    }

    /// Frees the list of an empty lobby, which may have held a crowd.
    pub(super) fn shrink(&mut self) {
        (self.guests, self.vacant) = Default::default();
    }

    /// The most that the claims of a modest route come to.
    pub(super) fn modest_most(&self) -> usize {
        self.outlook.margin / MODEST_PART
    }

    /// Adds a guest that has no claim and is in no queue, and returns its place.
    pub(super) fn add(&mut self, instance: &'static AccountSlot, applicant: Applicant<'_>) -> usize {
        let route = self.routes.find(instance, applicant.name, applicant.naming);
        let place = self.vacant.pop().unwrap_or_else(|| {
            self.guests.push(None);
            self.guests.len() - 1
        });
        self.arrivals += 1;
        let expected = self.routes.all[route].expected.clone();
        self.guests[place] = Some(Guest {
            ticket: Arc::new(Ticket::new(place, self.arrivals, expected, applicant.limit)),
            route,
            stage: GuestStage::Waiting,
            parent: applicant.parent.map(|parent| parent.number),
            since: self.now,
            grown: self.now,
            is_young: false,
            is_forced: false,
            has_stalled: false,
            is_told: false,
        });
        place
    }

    /// Takes out a guest that has no claim and is in no queue.
    pub(super) fn remove(&mut self, place: usize) {
        self.guests[place] = None;
        self.vacant.push(place);
    }

    /// The most that a guest is feared to take.
    pub(super) fn worst_case(&mut self, place: usize) -> usize {
        match self.guest(place).ticket.limit.load(Relaxed) {
            NO_LIMIT => (self.outlook.allowed / FEARED_PART).min(FEARED_MAX),
            limit => limit,
        }
    }

    /// The claim that a waiter needs to be let in.
    pub(super) fn first_claim(&mut self, place: usize) -> usize {
        let (worst, guest) = (self.worst_case(place), self.guest(place));
        let (limit, route) = (guest.ticket.limit.load(Relaxed), guest.route);
        self.routes.all[route].expectation().unwrap_or(worst).min(limit).min(self.outlook.allowed)
    }

    pub(super) fn set_claim(&mut self, place: usize, claim: usize) {
        let (most, guest) = (self.modest_most(), self.guest(place));
        let (old, is_paused, route) = (guest.claim(), guest.stage == GuestStage::Paused, guest.route);
        guest.ticket.claim.store(claim, Relaxed);
        let (change, route) = (|sum: usize| sum.wrapping_sub(old).wrapping_add(claim), &mut self.routes.all[route]);
        let modest = |claims: usize| if claims <= most { claims } else { 0 };
        self.modest_claims = self.modest_claims.saturating_sub(modest(route.claims)) + modest(change(route.claims));
        (route.claims, self.claims) = (change(route.claims), change(self.claims));
        if is_paused {
            self.paused_claims = change(self.paused_claims);
        }
    }

    pub(super) fn set_seen(&mut self, place: usize, held: usize) {
        let ticket = &self.guest(place).ticket;
        let old = ticket.seen.load(Relaxed);
        ticket.seen.store(held, Relaxed);
        self.seen = self.seen - old + held;
    }

    /// Looks at what a guest holds. Returns whether it has grown by enough to matter.
    pub(super) fn look_at(&mut self, place: usize) -> bool {
        let (now, guest) = (self.now, self.guest(place));
        let (route, held, seen) = (guest.route, guest.ticket.held(), guest.seen());
        if held == seen {
            return false;
        }
        let has_grown = held > seen && guest.ticket.has_changed_to(held);
        if has_grown {
            guest.grown = now;
        }
        let ticket = guest.ticket.clone();
        self.set_seen(place, held);
        let expected = self.routes.all[route].expectation();
        if held > seen && is_well_above(held, expected.unwrap_or(ticket.claim.load(Relaxed))) {
            self.routes.note_outgrown(route, held.min(ticket.limit.load(Relaxed)));
            ticket.wish.store(held.saturating_add(held - seen), Relaxed);
        }
        if let beyond @ 1.. = held.saturating_sub(ticket.claim.load(Relaxed)) {
            ticket.wish.store(ticket.wish.load(Relaxed).max(held.saturating_add(beyond)), Relaxed);
            self.set_claim(place, held);
        }
        has_grown
    }

    /// Notes that a young guest has closed, or is young no more. Its route may then have more at once.
    pub(super) fn settle(&mut self, place: usize) {
        let guest = self.guest(place);
        let (was_young, route, number) = (std::mem::take(&mut guest.is_young), guest.route, guest.ticket.number);
        let route = &mut self.routes.all[route];
        if was_young {
            route.proven = route.proven.max((route.proven.max(route.young) + PROOF).min((1 + PROOF) * route.young));
            route.young -= 1;
        }
        if !self.escorted.is_empty() {
            self.escorted.retain(|&other| other != number);
        }
    }

    /// Moves a guest between [`GuestStage::Running`] and [`GuestStage::Paused`].
    pub(super) fn set_paused(&mut self, place: usize, paused: bool) {
        let guest = self.guest(place);
        let (number, claim, stage) =
            (guest.ticket.number, guest.claim(), if paused { GuestStage::Paused } else { GuestStage::Running });
        if std::mem::replace(&mut guest.stage, stage) == stage {
            return;
        }
        if paused {
            self.paused.insert(number, place);
            self.paused_claims += claim;
        } else {
            self.paused.remove(&number);
            self.paused_claims -= claim;
        }
    }

    pub(super) fn enqueue(&mut self, place: usize) {
        let Guest { ticket, route, parent, .. } = self.guest(place);
        let (number, route, is_child) = (ticket.number, *route, parent.is_some());
        if is_child {
            self.children.insert(number, place);
        } else {
            self.routes.all[route].queue.insert(number, place);
            self.queued.insert(route);
        }
        self.routes.all[route].counts.waiting += 1;
        self.counts.waiting += 1;
    }

    /// Undoes [`Lobby::enqueue`], and counts the wait.
    pub(super) fn dequeue(&mut self, place: usize) {
        let now = self.now;
        let Guest { ticket, route, since, .. } = self.guest(place);
        let (number, at, wait) = (ticket.number, *route, now.saturating_sub(*since));
        let route = &mut self.routes.all[at];
        self.children.remove(&number).or_else(|| route.queue.remove(&number));
        if route.queue.is_empty() {
            self.queued.remove(&at);
        }
        route.counts.waiting -= 1;
        let counts = &mut self.counts;
        (counts.waiting, counts.waited) = (counts.waiting - 1, counts.waited + 1);
        (counts.wait_time, counts.longest_wait) = (counts.wait_time + wait, counts.longest_wait.max(wait));
    }

    /// Turns away a guest that is in no queue.
    pub(super) fn shed(&mut self, place: usize, why: Refused) {
        let guest = self.guest(place);
        guest.stage = GuestStage::Shed(why);
        let route = guest.route;
        let (count, cause) = match why {
            Refused::Deadline(_) => (&mut self.counts.shed_at_deadline, "deadline"),
            Refused::QueueFull(_) => (&mut self.counts.shed_queue_full, "queue_full"),
        };
        *count += 1;
        self.routes.all[route].counts.shed += 1;
        self.tell(place, Incident::Shed { cause });
    }

    pub(super) fn wake(&mut self, place: usize) {
        let ticket = self.guest(place).ticket.clone();
        self.aftermath.wake.push(ticket);
    }

    pub(super) fn tell(&mut self, place: usize, incident: Incident) {
        if cfg!(feature = "tracing") {
            let route = self.guest(place).route;
            self.aftermath.tell.push((self.routes.all[route].name.clone(), incident));
        }
    }
}
