//! Admission against a close, a cancellation and waking. A wake that is lost shows as a deadlock.

use std::future::pending;
use std::pin::pin;
use std::sync::Arc;
use std::task::{Context, Poll, Wake, Waker};

use loom::sync::{Condvar, Mutex};

use super::{Fixture, check, spawn};
use crate::budget::Mode;
use crate::uga::{Admission, Session, SessionBuilder};
use crate::units::MIB;

/// Two of these do not fit into the target.
const DEAR: usize = 40 * MIB;

struct Sleeper(Mutex<bool>, Condvar);

impl Wake for Sleeper {
    fn wake(self: Arc<Self>) {
        *self.0.lock().unwrap() = true;
        self.1.notify_one();
    }
}

/// Polls again only after a wake.
fn block_on<T>(future: impl Future<Output = T>) -> T {
    let (mut future, sleeper) = (pin!(future), Arc::new(Sleeper(Mutex::new(false), Condvar::new())));
    loop {
        if let Poll::Ready(output) = future.as_mut().poll(&mut Context::from_waker(&sleeper.clone().into())) {
            return output;
        }
        let mut is_woken = sleeper.0.lock().unwrap();
        while !std::mem::take(&mut *is_woken) {
            is_woken = sleeper.1.wait(is_woken).unwrap();
        }
    }
}

/// A session that is charged for bytes which are not allocated.
struct Charged(Session, usize);

impl Charged {
    fn new(session: Session, bytes: usize) -> Self {
        let tag = crate::heap::Patron::account(&session).tag();
        let _may_be_ended = block_on(session.track(async { crate::budget::draw(tag, bytes, 0, Mode::Soft).unwrap() }));
        Self(session, bytes)
    }
}

impl Drop for Charged {
    fn drop(&mut self) {
        crate::budget::give(crate::heap::Patron::account(&self.0).tag(), self.1);
    }
}

impl Fixture {
    fn with_target() -> Self {
        let fixture = Self::new();
        fixture.instance.set_target(64 * MIB);
        fixture
    }

    fn admit(&self, limit: usize) -> Admission {
        SessionBuilder::new(&self.areas, "job").limit(limit).admit()
    }

    fn assert_empty(&self, admitted: std::ops::RangeInclusive<u64>) {
        let counts = self.areas.porch.stats();
        assert_eq!((counts.running, counts.paused, counts.waiting, self.areas.porch.promised()), (0, 0, 0, 0));
        assert!(admitted.contains(&counts.admitted));
    }
}

#[test]
fn a_waiter_races_with_the_close_that_makes_room() {
    check(1, || {
        let fixture = Fixture::with_target();
        let (first, second) = (Charged::new(block_on(fixture.admit(2 * DEAR)).unwrap(), DEAR), fixture.admit(DEAR));
        let other = spawn(move || drop(first));
        let second = block_on(second).unwrap();
        assert_eq!(fixture.areas.porch.stats().running, 1);
        other.join().unwrap();
        drop(second);
        fixture.assert_empty(2..=2);
    });
}

#[test]
fn a_cancellation_races_with_the_turn_of_that_waiter() {
    check(1, || {
        let fixture = Fixture::with_target();
        let (first, mut cancelled) =
            (Charged::new(block_on(fixture.admit(2 * DEAR)).unwrap(), DEAR), fixture.admit(DEAR));
        assert!(pin!(&mut cancelled).poll(&mut Context::from_waker(Waker::noop())).is_pending());
        let others = [spawn(move || drop(first)), spawn(move || drop(cancelled))];
        drop(block_on(fixture.admit(DEAR)).unwrap());
        others.into_iter().for_each(|other| other.join().unwrap());
        fixture.assert_empty(2..=3);
    });
}

#[test]
fn a_pause_races_with_the_close_that_ends_it() {
    check(2, || {
        let fixture = Fixture::with_target();
        drop(block_on(fixture.admit(DEAR)).unwrap());
        let [old, young] = [(); 2].map(|()| block_on(fixture.admit(60 * MIB)).unwrap());
        let old = Charged::new(old, 58 * MIB);
        let other = spawn(move || drop(old));
        block_on(young.track(async {})).unwrap();
        other.join().unwrap();
        drop(young);
        fixture.assert_empty(3..=3);
    });
}

#[test]
fn a_task_that_goes_to_sleep_races_with_the_end_of_its_session() {
    check(2, || {
        let fixture = Fixture::with_target();
        let session = block_on(fixture.admit(usize::MAX)).unwrap();
        let (theirs, areas) = (session.clone(), fixture.areas.clone());
        let other = spawn(move || (Charged::new(theirs, 2 * DEAR), areas.porch.gate().tick_by_hand()));
        assert!(block_on(session.track(pending::<()>())).unwrap_err().is_retryable());
        drop((other.join().unwrap(), session));
        fixture.assert_empty(1..=1);
    });
}
