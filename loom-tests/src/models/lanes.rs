//! Sessions in lanes, against the recall of their leases and against frees on other threads.

use super::{check, spawn};
use crate::budget::{self, Account, Kind, Mode, NO_LIMIT};

const LIMIT: usize = 1 << 20;
/// More than an account keeps as spare, so that a credit reaches the lane.
const SIZE: usize = 10_000;

fn open(parent: &Account) -> Account {
    parent.open(Kind::Session, None, NO_LIMIT).unwrap()
}

/// An instance, and a pool of which this thread's lane has a lease.
fn leased_pool() -> (Account, Account) {
    let instance = Account::open_instance(None).unwrap();
    let pool = instance.open(Kind::Pool, None, LIMIT).unwrap();
    while pool.total() == 0 {
        drop(open(&pool));
    }
    (instance, pool)
}

fn assert_total(instance: &Account, total: usize) {
    budget::check_sums(&budget::rows(instance)).unwrap();
    assert_eq!(instance.total(), total);
}

#[test]
fn a_lease_neither_passes_a_limit_nor_causes_a_refusal() {
    check(3, || {
        let (_instance, pool) = leased_pool();
        let (session, rival) = (open(&pool), pool.open(Kind::Cache, None, NO_LIMIT).unwrap());
        let tag = rival.tag();
        let other = spawn(move || budget::draw(tag, LIMIT - SIZE, 0, Mode::Hard).unwrap());
        budget::draw(session.tag(), SIZE, 0, Mode::Hard).unwrap();
        other.join().unwrap();
        assert!(budget::draw(session.tag(), 1, 0, Mode::Hard).is_err());
        assert!(pool.peak() <= LIMIT);
    });
}

#[test]
fn a_recall_races_with_the_whole_life_of_a_session() {
    check(3, || {
        let (instance, pool) = leased_pool();
        let slot = instance.tag().slot();
        let other = spawn(move || budget::recall_leases(slot));
        let session = open(&pool);
        budget::draw(session.tag(), 2 * SIZE, 0, Mode::Hard).unwrap();
        budget::give(session.tag(), SIZE);
        assert_eq!(session.used(), SIZE);
        drop(session);
        other.join().unwrap();
        assert_total(&instance, SIZE);
    });
}

#[test]
fn a_credit_races_with_close_and_reuse_in_a_lane() {
    check(3, || {
        let (instance, pool) = leased_pool();
        let first = open(&pool);
        let tag = first.tag();
        budget::draw(tag, SIZE, 0, Mode::Hard).unwrap();
        let other = spawn(move || budget::give(tag, SIZE));
        drop(first);
        let second = open(&pool);
        budget::draw(second.tag(), 50, 0, Mode::Hard).unwrap();
        other.join().unwrap();
        assert_eq!(second.used(), 50);
        assert_total(&instance, second.total());
        assert!(instance.peak() <= LIMIT);
    });
}

#[test]
fn a_free_under_a_stale_tag_races_with_the_end_of_its_instance() {
    check(3, || {
        let (instance, pool) = leased_pool();
        let session = open(&pool);
        let (tag, name) = (session.tag(), instance.tag());
        budget::draw(tag, SIZE, 0, Mode::Hard).unwrap();
        drop(session);
        let other = spawn(move || drop((pool, instance)));
        assert!(name.is_live());
        budget::give(tag, SIZE);
        other.join().unwrap();
        assert!(!name.is_live());
    });
}
