//! Tests of how often requests take the ledger's lock, which all threads share.

use std::alloc::Layout;
use std::sync::{Arc, mpsc};

use super::areas::Areas;
use super::session::{Session, SessionBuilder};
use crate::budget::{Account, Kind, NO_LIMIT, ledger_locks};
use crate::heap;
use crate::pga::Pga;
use crate::sga::Sga;
use crate::sizing::Sizes;
use crate::units::{KIB, MIB};

const REQUESTS: usize = 20_000;

/// An ordinary allocation, whether or not the heap is the global allocator.
struct Plain(*mut u8, Layout);

// SAFETY: it owns the block.
unsafe impl Send for Plain {}

impl Plain {
    fn new(size: usize) -> Self {
        let layout = Layout::array::<u8>(size).unwrap();
        // SAFETY: no test asks for an empty block.
        let block = unsafe { heap::alloc(layout) };
        assert!(!block.is_null());
        Self(block, layout)
    }
}

impl Drop for Plain {
    fn drop(&mut self) {
        // SAFETY: the block is ours, and has this layout.
        unsafe { heap::dealloc(self.0, self.1) }
    }
}

/// An instance with a limit that is far away, and its areas.
fn instance() -> (Account, Arc<Areas>) {
    let instance = Account::open_instance(None).unwrap();
    instance.set_limit(1024 * MIB);
    let (private, sizes) = (instance.open(Kind::Area, None, NO_LIMIT).unwrap(), Sizes::new(&instance));
    let (sga, pga) = (Sga::open(&instance, &sizes).unwrap(), Pga::open(&instance, private, &sizes).unwrap());
    let areas = Arc::new(Areas::new(&instance, sga, pga));
    (instance, areas)
}

fn poll(session: &Session) -> [Plain; 4] {
    let blocks = session.enter(|| [100, 3 * KIB, 20 * KIB, 100 * KIB].map(Plain::new));
    session.check().unwrap();
    blocks
}

/// Each request starts on one thread and ends on another, and its reply outlives it.
#[test]
fn requests_seldom_take_the_ledgers_lock() {
    let ((instance, areas), (sender, requests)) = (instance(), mpsc::sync_channel(4));
    let start = move |number: usize| {
        let (name, limit) = [("", NO_LIMIT), ("GET /orders", 8 * MIB)][number % 2];
        let session = SessionBuilder::new(&areas, name).limit(limit).open().unwrap();
        sender.send((poll(&session), session)).unwrap();
    };
    let finish = |(rows, session): ([Plain; 4], Session)| {
        drop((poll(&session), rows));
        let reply = session.enter(|| Plain::new(KIB));
        assert!((KIB..2 * KIB).contains(&session.used()));
        drop((session, reply));
    };
    let starter = std::thread::spawn(|| ledger_locks(|| (0..REQUESTS).for_each(start)));
    let locks = ledger_locks(|| requests.into_iter().for_each(finish)) + starter.join().unwrap();
    assert!(locks <= REQUESTS / 20, "{locks} locks");
    assert_eq!(instance.total_without_leases(), 0);
}

#[test]
fn frees_after_the_close_seldom_take_the_ledgers_lock() {
    let (instance, areas) = instance();
    let session = SessionBuilder::new(&areas, "").open().unwrap();
    let survivors: Vec<_> = (0..REQUESTS).map(|_| session.enter(|| Plain::new(100))).collect();
    drop(session);
    let locks = std::thread::spawn(|| ledger_locks(|| drop(survivors))).join().unwrap();
    assert!(locks <= REQUESTS / 20, "{locks} locks");
    assert_eq!(instance.total_without_leases(), 0);
}

#[test]
fn a_session_returns_to_a_lane_after_a_recall() {
    let (instance, areas) = instance();
    let session = SessionBuilder::new(&areas, "").open().unwrap();
    for _ in 0..3 {
        let locks = ledger_locks(|| (0..REQUESTS / 4).for_each(|_| drop(poll(&session))));
        assert!(locks <= REQUESTS / 80, "{locks} locks");
        assert_eq!(instance.total_without_leases(), session.0.owner.total());
    }
}
