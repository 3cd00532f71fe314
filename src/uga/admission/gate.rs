//! An instance's gate: the lock around its lobby, the calls that sessions make, and the timer.
//!
//! The ADMIT rules in `docs/protocols.md` state the protocol.

use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicBool, AtomicUsize};
use std::sync::{Arc, Weak};
use std::time::{Duration, Instant};

use super::events::{Incident, tell};
use super::lobby::{Aftermath, Applicant, GuestStage, Lobby, Refused};
use super::room::Outlook;
use super::stats::{AdmissionStats, RouteStats};
use super::ticket::Ticket;
use crate::budget::{AccountSlot, are_at_fault};
use crate::error::with_reserve;
use crate::heap::{self, RecordLock};
use crate::pressure;
use crate::units::Bytes;

/// The timer's pause while anything happens. It doubles up to [`PAUSE_MAX`] while the guests are idle.
const PAUSE_MIN: Duration = Duration::from_millis(10);
const PAUSE_MAX: Duration = Duration::from_millis(320);
/// A tick looks at each guest, so the pause is at least this long for each.
const PAUSE_FOR_EACH: Duration = Duration::from_micros(2);
/// A caller that finds the timer this late ticks in its place.
const LATE: Duration = Duration::from_millis(100);
/// A route's usual time moves this part of the way to that of each session.
const DURATION_PART: u32 = 8;

/// What the gate is told of a session that has closed.
pub(crate) struct Departure {
    pub(crate) peak: usize,
    /// What it has left in use.
    pub(crate) left: usize,
    pub(crate) overflowed: usize,
    pub(crate) over_limit: bool,
    /// Whether a limit wider than its own has ended it.
    pub(crate) was_victim: bool,
}

#[derive(Default)]
struct Ticker {
    /// The number of the tick that was scheduled last. An earlier one does nothing.
    number: u64,
    /// When that tick is due, and the pause before it.
    next: Option<(Duration, Duration)>,
    /// Whether a guest has come or changed since the last tick.
    is_stirred: bool,
    /// Whether the background thread was running when the tick was scheduled.
    had_background: bool,
}

impl Ticker {
    /// Whether the scheduled tick may not come, as after a `fork`.
    fn is_late(&self, now: Duration) -> bool {
        self.next.is_some_and(|(due, _)| now > due + LATE || self.had_background && !heap::has_background())
    }

    /// Whether the next tick is near enough for the last one's figures to be good.
    fn is_brisk(&self) -> bool {
        self.next.is_some_and(|(_, pause)| pause == PAUSE_MIN)
    }
}

pub(crate) struct Gate {
    state: RecordLock<(Lobby, Ticker)>,
    /// What the guests have claimed and do not hold yet, for those who cannot take the lock.
    promised: AtomicUsize,
    /// Whether the claims are more than a margin past the room.
    is_overrun: AtomicBool,
    instance: &'static AccountSlot,
    aggregate: &'static AccountSlot,
    start: Instant,
    this: Weak<Self>,
}

impl Gate {
    pub(super) fn new(
        instance: &'static AccountSlot,
        aggregate: &'static AccountSlot,
        terms: (Duration, usize),
    ) -> Arc<Self> {
        Arc::new_cyclic(|this| Self {
            state: RecordLock::new((Lobby::new(terms), Ticker::default())),
            promised: AtomicUsize::new(0),
            is_overrun: AtomicBool::new(false),
            instance,
            aggregate,
            start: Instant::now(),
            this: this.clone(),
        })
    }

    pub(super) fn configure(&self, terms: (Duration, usize)) {
        self.with(|lobby, _| (lobby.timeout, lobby.queue_most) = terms);
    }

    pub(super) fn promised(&self) -> usize {
        self.promised.load(Relaxed)
    }

    pub(crate) fn is_overrun(&self) -> bool {
        self.is_overrun.load(Relaxed)
    }

    /// Time stands still in the models.
    fn now(&self) -> Duration {
        if cfg!(granule_loom) { Duration::ZERO } else { self.start.elapsed() }
    }

    /// Works on the lobby, and then wakes and tells whom that calls for (ADMIT-1).
    #[inline]
    fn with<R>(&self, work: impl FnOnce(&mut Lobby, &mut Ticker) -> R) -> R {
        let (result, aftermath) = self.state.with(|(lobby, ticker)| {
            let result = work(lobby, ticker);
            self.promised.store(lobby.claims.saturating_sub(lobby.seen), Relaxed);
            self.is_overrun.store(lobby.claims.saturating_sub(lobby.room) > lobby.outlook.margin, Relaxed);
            let is_empty = lobby.aftermath.wake.is_empty() && lobby.aftermath.tell.is_empty();
            (result, (!is_empty).then(|| std::mem::take(&mut lobby.aftermath)))
        });
        aftermath.into_iter().for_each(Aftermath::carry_out);
        result
    }

    /// [`Gate::with`], for work that needs a recent figure for the room.
    #[inline]
    fn with_fresh<R>(&self, mut work: impl FnMut(&mut Lobby) -> R) -> R {
        let mut attempt = |insists: bool| {
            self.with(|lobby, ticker| {
                ticker.is_stirred = true;
                // Reading the clock costs more than the rest, and only waits and pauses need it.
                if lobby.counts.waiting != 0 || !lobby.paused.is_empty() {
                    lobby.now = self.now();
                }
                let is_late = ticker.is_late(lobby.now);
                let is_fresh = ticker.is_brisk() && !is_late && !lobby.outlook.is_stale(self.instance);
                (is_fresh || insists && ticker.is_brisk()).then(|| work(lobby))
            })
        };
        let mut insists = false;
        loop {
            match attempt(insists) {
                Some(result) => return result,
                None => self.tick(None),
            }
            insists = true;
        }
    }

    /// Watches the lobby, and schedules the next tick. `number` is that of the scheduled tick, if this is one.
    #[cold]
    fn tick(&self, number: Option<u64>) {
        if number.is_some() {
            pressure::look();
        }
        let outlook = heap::outside(|| with_reserve(|| Outlook::take(self.instance, self.aggregate)));
        let next = self.with(|lobby, ticker| {
            lobby.now = self.now();
            lobby.watch(self.instance.tag(), outlook);
            let is_late = ticker.is_late(lobby.now);
            if number.map_or(ticker.is_brisk() && !is_late, |number| number != ticker.number) {
                return None;
            }
            let is_busy = std::mem::take(&mut ticker.is_stirred) || number.is_none() || lobby.needs_watching();
            let pause =
                ticker.next.take().filter(|_| !is_busy).map_or(PAUSE_MIN, |(_, pause)| PAUSE_MAX.min(2 * pause));
            if !is_busy && lobby.is_empty() {
                lobby.shrink();
                return None;
            }
            let due = lobby.now + pause.max(PAUSE_FOR_EACH * lobby.guests.len() as u32);
            (ticker.number, ticker.next) = (ticker.number + 1, Some((due, pause)));
            ticker.had_background = heap::has_background();
            Some((ticker.number, self.start + due))
        });
        if let Some((number, due)) = next.filter(|_| !cfg!(granule_loom)) {
            let gate = self.this.clone();
            pressure::schedule_surely(due, move || _ = gate.upgrade().map(|gate| gate.tick(Some(number))));
        }
    }

    /// What the timer would do. The models have none.
    #[cfg(granule_loom)]
    pub(crate) fn tick_by_hand(&self) {
        self.tick(None);
    }

    /// Adds a guest, which is let in, queued or shed. Returns its ticket, the name of its route, and its
    /// [outcome](Gate::outcome). The caller must [leave](Gate::leave) in each case.
    pub(crate) fn enter(&self, applicant: Applicant<'_>) -> (Arc<Ticket>, Arc<str>, Option<Result<(), Refused>>) {
        self.with_fresh(|lobby| {
            let place = lobby.add(self.instance, applicant);
            if !lobby.enter_at_once(place) {
                lobby.now = self.now();
                lobby.enter_or_wait(place);
            }
            let guest = lobby.guest(place);
            let (ticket, route, outcome) = (guest.ticket.clone(), guest.route, guest.stage.outcome());
            (ticket, lobby.routes.all[route].name.clone(), outcome)
        })
    }

    /// Whether a guest was let in or shed. `None` while it waits.
    pub(crate) fn outcome(&self, ticket: &Ticket) -> Option<Result<(), Refused>> {
        self.with_fresh(|lobby| {
            if lobby.find(ticket)?.stage == GuestStage::Waiting {
                lobby.shed_if_late(ticket.place);
                lobby.give_turns();
            }
            lobby.find(ticket)?.stage.outcome()
        })
    }

    /// Whether a task of a guest that [lacks room](Ticket::lacks_room) may be polled. If it may, [`Gate::note_polled`]
    /// must follow. If not, the ticket is woken later.
    pub(crate) fn may_poll(&self, ticket: &Ticket) -> bool {
        self.with_fresh(|lobby| lobby.find(ticket).is_none() || lobby.may_poll(ticket.place))
    }

    pub(crate) fn note_polled(&self, ticket: &Ticket) {
        self.with_fresh(|lobby| _ = lobby.find(ticket).is_some().then(|| lobby.note_polled(ticket.place)));
    }

    /// Removes a guest, if that has not been done. There is no `departure` if it never had a session.
    pub(crate) fn leave(&self, ticket: &Ticket, departure: Option<Departure>) {
        self.with(|lobby, _| {
            let Some(since) = lobby.find(ticket).map(|guest| guest.since) else { return };
            if lobby.counts.waiting != 0 {
                lobby.now = self.now();
            }
            if let Some((route, departure)) = lobby.see_out(ticket.place).zip(departure) {
                lobby.record(ticket, route, lobby.now.saturating_sub(since), departure);
            }
            lobby.remove(ticket.place);
            lobby.give_turns();
        });
    }

    pub(super) fn stats(&self) -> AdmissionStats {
        self.with(|lobby, _| {
            let routes = lobby.routes.all.iter().map(|route| RouteStats {
                name: route.name.to_string(),
                expected: route.expectation(),
                ..route.counts.clone()
            });
            AdmissionStats { paused: lobby.paused.len(), routes: routes.collect(), ..lobby.counts.clone() }
        })
    }

    /// Says that no session is being ended, if the target is passed and the guests are not at fault.
    pub(super) fn warning(&self) -> Option<String> {
        let outlook = Outlook::take(self.instance, self.aggregate);
        let (excess, held) = self.with(|lobby, _| {
            let held = lobby.guests.iter().flatten().map(|guest| guest.ticket.held()).sum();
            Some((outlook.excess(&lobby.commitments), held)).filter(|&(excess, held)| !are_at_fault(held, excess))
        })?;
        let (excess, held) = (Bytes(excess), Bytes(held));
        Some(format!("the target is passed by {excess}, and the admitted sessions hold only {held}, so none is ended"))
    }
}

impl Aftermath {
    #[inline(never)]
    fn carry_out(self) {
        heap::outside(|| {
            self.tell.into_iter().for_each(|(name, incident)| tell(&name, incident));
            self.wake.into_iter().for_each(|ticket| ticket.wake());
        });
    }
}

impl GuestStage {
    fn outcome(self) -> Option<Result<(), Refused>> {
        match self {
            Self::Waiting => None,
            Self::Running | Self::Paused => Some(Ok(())),
            Self::Shed(why) => Some(Err(why)),
        }
    }
}

impl Lobby {
    fn needs_watching(&self) -> bool {
        self.counts.waiting != 0 || !self.paused.is_empty() || self.over_since.is_some()
    }

    /// Learns from a session that has closed, and counts it.
    fn record(&mut self, ticket: &Ticket, route: usize, time: Duration, departure: Departure) {
        let Departure { peak, left, overflowed, over_limit: overran, was_victim } = departure;
        // The next tick gives this back if it has been freed by then.
        self.room = self.room.saturating_sub(left);
        let (route, most) = (&mut self.routes.all[route], ticket.limit.load(Relaxed).min(self.outlook.allowed));
        route.learn(peak.saturating_add(overflowed).min(most));
        if time != route.duration {
            route.duration = (route.duration * (DURATION_PART - 1) + time) / DURATION_PART;
        }
        (route.closes, route.last_close) = (route.closes.saturating_add(1), self.now);
        route.note_left(left);
        route.counts.peak = route.counts.peak.max(peak);
        route.counts.over_limit += u64::from(overran);
        route.counts.ended += u64::from(was_victim);
        self.counts.over_limit += u64::from(overran);
        self.counts.ended += u64::from(was_victim);
        self.counts.overflowed += u64::from(overflowed != 0);
        let incidents = [
            overran.then_some(Incident::OverLimit { peak }),
            was_victim.then_some(Incident::Ended { used: peak }),
            (overflowed != 0).then_some(Incident::Overflowed { bytes: overflowed }),
        ];
        incidents.into_iter().flatten().for_each(|incident| self.tell(ticket.place, incident));
    }
}
