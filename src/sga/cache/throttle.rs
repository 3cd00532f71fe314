//! Counting the loads that run against the cache's bound, and holding back further ones.
//!
//! A running load is *booked* at what the cache's loads have weighed lately. A few may run beside a full cache. For more than
//! those the cache evicts ahead, and when that would take most of it, the next load waits for one to end.

use std::sync::atomic::Ordering::Relaxed;
use std::task::{Poll, Waker};
use std::time::{Duration, Instant};

use super::alarm::Alarm;
use super::bookings::{BOOKED_FROM, Bookings};
use super::raw::RawCache;
use crate::error::contained;
use crate::heap::{self, bookkeeping};
use crate::pressure;
use crate::sga::lockfree::Link;
use crate::sga::waits::{self, Resource};
use crate::sync::Hold;
use crate::units::MIB;

/// Loads are booked only if they weigh [`BOOKED_FROM`], and this part of the bound.
const BOOKED_FROM_PART: usize = 16 << 10;
/// Lighter ones are booked too while the running loads seem to have allocated this much, and [`FREE_PART`] of the bound.
const UNGRANTED_MIN: usize = 2 * MIB;
/// One load, or as many as make this part of the bound, may run beside a full cache.
const FREE_PART: usize = 16;
/// The cache evicts this many eighths of its bound ahead at most.
const AHEAD_EIGHTHS: usize = 5;
/// If no load starts or ends for this long, those that run may be dead or be waiting for the others. They stop counting.
const STALL: Duration = Duration::from_secs(2);
/// No load waits for longer than this.
const WAIT_MAX: Duration = Duration::from_secs(8);
/// Loads that wait look at the clock this often.
const LOOK_EVERY: Duration = Duration::from_millis(200);

/// A load's place in the queue, and then its booking.
pub(super) struct Booking<'a> {
    raw: &'a RawCache,
    /// It is only compared.
    load: Link,
    /// The bytes, and the number of stalls when they were booked.
    booked: Option<(usize, u64)>,
    queued: Option<QueuePlace>,
}

#[derive(Clone, Copy)]
struct QueuePlace {
    ticket: u64,
    since: Instant,
    /// The number of events, and since when it has been that.
    events: (u64, Instant),
}

impl RawCache {
    /// What a load needs before it runs, unless loads are too light to matter.
    #[inline]
    pub(super) fn booking(&self, load: Link) -> Option<Booking<'_>> {
        let (typical, bound) = (self.throttle.typical.load(Relaxed), self.max_size().min(self.pool.size().get()));
        let matters = typical == 0
            || typical >= BOOKED_FROM.max(bound / BOOKED_FROM_PART)
            || self.ungranted() > UNGRANTED_MIN.max(bound / FREE_PART);
        (self.home.shape.prompt && !cfg!(granule_loom) && matters).then(|| Booking {
            raw: self,
            load,
            booked: None,
            queued: None,
        })
    }

    /// What the cache is charged beyond its grant: what running loads have allocated, and what has outlived its entry.
    #[inline]
    fn ungranted(&self) -> usize {
        self.charges.owner.total().saturating_sub(self.charges.granted().saturating_sub(self.charges.reserved()))
    }

    /// Has those of the loads that wait for room look again that `wanted` accepts.
    pub(super) fn wake_queued(&self, wanted: impl Fn(Link) -> bool) {
        let mut bookings = self.throttle.bookings.lock();
        let woken = bookkeeping(|| Vec::from_iter(bookings.waiting.extract_if(.., |_, (load, _)| wanted(*load))));
        drop(bookings);
        woken.into_iter().for_each(wake);
    }

    /// Makes the bytes that count as granted agree with the bookings, and returns by how much they have changed.
    fn reserve(&self, bookings: &mut Bookings, most: usize) -> isize {
        let reserved = bookings.booked.saturating_sub(bookings.free).min(most);
        let change = reserved.wrapping_sub(std::mem::replace(&mut bookings.reserved, reserved)) as isize;
        if change != 0 {
            self.charges.reserve(change);
        }
        change
    }

    /// Has the background thread wake the tasks that wait, so that they can look at the clock.
    fn wake_waiting_later(&self) {
        let cache = self.this.clone();
        pressure::schedule_surely(Instant::now() + LOOK_EVERY, move || {
            if let Some(cache) = cache.upgrade() {
                cache.throttle.bookings.lock().watched = false;
                cache.wake_queued(|_| true);
            }
        });
    }
}

impl Booking<'_> {
    /// Sleeps until the load may run.
    pub(super) fn block(&mut self, is_nested: bool) {
        if !self.try_book(is_nested, None) {
            let alarm = Alarm::new();
            while !self.try_book(false, Some((&alarm.waker(), false))) {
                alarm.sleep(LOOK_EVERY);
            }
        }
    }

    /// Ready when the load may run.
    pub(super) fn poll(&mut self, is_nested: bool, waker: &Waker) -> Poll<()> {
        if self.try_book(is_nested, Some((waker, true))) { Poll::Ready(()) } else { Poll::Pending }
    }

    /// Books the load and makes room for it, or else leaves `waiter` in the queue. That says whether it is a task's.
    fn try_book(&mut self, is_nested: bool, waiter: Option<(&Waker, bool)>) -> bool {
        let (raw, typical) = (self.raw, self.raw.throttle.typical.load(Relaxed));
        let is_nested = is_nested || self.queued.is_some() && waits::holds_up_a_load(Resource::Load(self.load));
        let (mut spare, mut bound) =
            (waiter.map(|(waker, _)| waker.clone()), raw.max_size().min(raw.pool.size().get()));
        let (mut bookings, ungranted) = (raw.throttle.bookings.lock(), raw.ungranted());
        bookings.ungranted = if bookings.booked == 0 { ungranted } else { ungranted.min(bookings.ungranted) };
        // The running loads may be far larger than those before them.
        let allocated = ungranted - bookings.ungranted;
        if bookings.booked != 0 && bookings.booked.max(allocated).saturating_add(typical) > bound / FREE_PART {
            drop(bookings);
            bound = raw.max_size().min(raw.pool.reach());
            bookings = raw.throttle.bookings.lock();
        }
        let left = self.queued.and_then(|queued| bookings.waiting.remove(&queued.ticket));
        let is_overdue = self.queued.as_mut().is_some_and(|queued| queued.is_overdue(&mut bookings));
        let (free, ahead) = (typical.max(bound / FREE_PART), bound / 8 * AHEAD_EIGHTHS);
        let fits = bookings.booked.max(allocated).saturating_add(typical) <= free.saturating_add(ahead);
        let has_turn = self.queued.is_some() || bookings.waiting.is_empty();
        if !(is_nested || is_overdue || bookings.booked == 0 || fits && has_turn) {
            let mut needs_errand = false;
            if let Some((waker, (_, is_task))) = spare.take().zip(waiter) {
                bookings.tickets += 1;
                let (ticket, since) = (bookings.tickets, Instant::now());
                let queued = self.queued.get_or_insert(QueuePlace { ticket, since, events: (bookings.events, since) });
                bookkeeping(|| bookings.waiting.insert(queued.ticket, (self.load, waker)));
                needs_errand = is_task && !std::mem::replace(&mut bookings.watched, true);
            }
            drop((bookings, left));
            if needs_errand {
                raw.wake_waiting_later();
            }
            return false;
        }
        let bytes = typical.clamp(1, bound.max(1));
        (bookings.booked, bookings.free, bookings.events) = (bookings.booked + bytes, free, bookings.events + 1);
        self.booked = Some((bytes, bookings.stalls));
        let change = raw.reserve(&mut bookings, ahead);
        // There may be room for the next one too.
        let next = self.queued.take().filter(|_| fits).and_then(|_| bookings.waiting.pop_first());
        drop((bookings, left));
        next.into_iter().for_each(wake);
        if change > 0 {
            heap::outside(|| raw.fit(0, bytes));
        }
        true
    }
}

/// The waker is another caller's, so its panic is not this one's.
fn wake((_, (_, waker)): (u64, (Link, Waker))) {
    contained(|| waker.wake());
}

/// Whether a load that starts here would hold up another while it waited, or something else that others may need.
pub(super) fn is_nested() -> bool {
    waits::is_loading() || heap::is_in_load() || Hold::any()
}

impl QueuePlace {
    /// Whether the wait has lasted too long. If it finds a stall, it writes off the bookings.
    fn is_overdue(&mut self, bookings: &mut Bookings) -> bool {
        let now = Instant::now();
        if self.events.0 != bookings.events {
            self.events = (bookings.events, now);
        } else if now - self.events.1 >= STALL {
            (bookings.booked, bookings.stalls) = (0, bookings.stalls + 1);
        }
        now - self.since >= WAIT_MAX
    }
}

impl Drop for Booking<'_> {
    fn drop(&mut self) {
        if self.booked.is_none() && self.queued.is_none() {
            return;
        }
        let mut bookings = self.raw.throttle.bookings.lock();
        let _left = self.queued.and_then(|queued| bookings.waiting.remove(&queued.ticket));
        if let Some((bytes, stalls)) = self.booked {
            bookings.booked -= if stalls == bookings.stalls { bytes } else { 0 };
            bookings.events += 1;
        }
        let most = bookings.reserved;
        let (change, next) = (self.raw.reserve(&mut bookings, most), bookings.waiting.pop_first());
        drop(bookings);
        if change != 0 {
            self.raw.charges.restate();
        }
        next.into_iter().for_each(wake);
    }
}
