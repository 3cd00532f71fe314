//! The relocation of a session against a remote free, a second worker, close and thread exit.

use std::sync::Arc;

use super::{Block, check, spawn};
use crate::budget::Account;
use crate::heap;
use crate::uga::{self, Areas, Location, Session, SessionBuilder};

/// More than an account keeps as spare, so that a free reaches the ledger.
const SIZE: usize = 10_000;

struct Fixture {
    session: Session,
    areas: Arc<Areas>,
    instance: Account,
}

impl Fixture {
    fn new() -> Self {
        let super::Fixture { areas, instance, .. } = super::Fixture::new();
        Self { session: SessionBuilder::new(&areas, "").open().unwrap(), areas, instance }
    }

    /// Checks that the session is shared and empty, and that closing it leaves nothing anywhere.
    fn assert_handed_back(self) {
        assert!(matches!(self.session.location(), Location::Shared { .. }));
        assert_eq!((self.session.used(), self.areas.pga.account.total()), (0, 0));
        drop(self.session);
        assert_eq!(self.instance.total(), 0);
    }
}

fn block_in(session: &Session) -> Block {
    session.enter(|| Block::new(SIZE, 1))
}

#[test]
fn relocation_races_with_a_remote_free() {
    check(2, || {
        let fixture = Fixture::new();
        let block = block_in(&fixture.session);
        let other = spawn(move || drop(block));
        let dedicated = fixture.session.dedicate().unwrap();
        drop(block_in(&fixture.session));
        drop(dedicated);
        other.join().unwrap();
        fixture.assert_handed_back();
    });
}

#[test]
fn relocation_races_with_a_second_worker() {
    fn take_up(session: &Session) -> bool {
        let Ok(_dedicated) = session.dedicate() else { return false };
        drop(block_in(session));
        assert!(matches!(session.location(), Location::Dedicated { .. }));
        true
    }
    check(2, || {
        let fixture = Fixture::new();
        let session = fixture.session.clone();
        let other = spawn(move || take_up(&session));
        assert!(take_up(&fixture.session) | other.join().unwrap());
        fixture.assert_handed_back();
    });
}

#[test]
fn relocation_races_with_close() {
    check(2, || {
        let fixture = Fixture::new();
        let (session, survivor) = (fixture.session.clone(), block_in(&fixture.session));
        let other = spawn(move || session.close());
        let dedicated = fixture.session.dedicate();
        drop(block_in(&fixture.session));
        drop(dedicated);
        other.join().unwrap();
        assert!((SIZE..2 * SIZE).contains(&fixture.instance.total()));
        drop(survivor);
        fixture.assert_handed_back();
    });
}

#[test]
fn relocation_races_with_thread_exit() {
    check(2, || {
        let fixture = Fixture::new();
        let session = fixture.session.clone();
        let other = spawn(move || {
            std::mem::forget(session.dedicate());
            drop(block_in(&session));
            uga::hand_back();
        });
        drop(fixture.session.dedicate());
        other.join().unwrap();
        drop(fixture.session.dedicate().unwrap());
        // The forgotten guard keeps a handle for good.
        fixture.session.close();
        fixture.assert_handed_back();
    });
}
