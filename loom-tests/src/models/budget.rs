//! Charges against limits, and credits against the closing of an account.

use std::sync::Arc;

use super::{check, spawn};
use crate::budget::{self, Account, Kind, Mode, NO_LIMIT, Need};

#[test]
fn exactly_one_of_two_charges_fits_under_a_shared_limit() {
    check(4, || {
        let pool = Account::process().open(Kind::Pool, None, 100_000).unwrap();
        let [a, b] = [(); 2].map(|()| pool.open(Kind::Session, None, NO_LIMIT).unwrap());
        let charge = |tag| budget::draw(tag, 60_000, 0, Mode::Hard).is_ok();
        let tag = b.tag();
        let other = spawn(move || charge(tag));
        assert_ne!(charge(a.tag()), other.join().unwrap());
        assert_eq!(a.used() + b.used(), 60_000);
        assert!(pool.peak() <= 100_000);
    });
}

#[test]
fn exactly_one_of_two_extents_fits_under_the_process_limit() {
    check(4, || {
        Account::process().set_limit(100_000);
        let admit = || budget::admit(60_000, Need::LargeBlock, true).is_ok();
        let other = spawn(admit);
        assert_ne!(admit(), other.join().unwrap());
        assert_eq!(budget::process().total(), 60_000);
    });
}

#[test]
fn the_spare_is_spent_once() {
    check(4, || {
        let account = Arc::new(Account::process().open(Kind::Session, None, NO_LIMIT).unwrap());
        let tag = account.tag();
        budget::draw(tag, 100, 0, Mode::Hard).unwrap();
        let other = spawn(move || budget::draw(tag, 3000, 0, Mode::Hard).unwrap());
        budget::draw(tag, 3000, 0, Mode::Hard).unwrap();
        budget::give(tag, 100);
        other.join().unwrap();
        assert_eq!(account.used(), 6000);
    });
}

#[test]
fn a_credit_races_with_close_and_reuse() {
    check(4, || {
        let instance = Account::open_instance(None).unwrap();
        let first = instance.open(Kind::Session, None, NO_LIMIT).unwrap();
        let tag = first.tag();
        budget::draw(tag, 100, 0, Mode::Hard).unwrap();
        let other = spawn(move || budget::give(tag, 100));
        drop(first);
        let second = instance.open(Kind::Session, None, NO_LIMIT).unwrap();
        budget::draw(second.tag(), 50, 0, Mode::Hard).unwrap();
        other.join().unwrap();
        assert_eq!(second.used(), 50);
        assert_eq!(instance.total(), second.total());
    });
}

#[test]
fn a_hard_charge_spends_nothing_that_a_soft_one_prepays_past_a_limit() {
    check(4, || {
        let pool = Account::process().open(Kind::Pool, None, 1000).unwrap();
        let session = pool.open(Kind::Session, None, NO_LIMIT).unwrap();
        let tag = session.tag();
        let other = spawn(move || budget::draw(tag, 1500, 0, Mode::Hard));
        budget::draw(tag, 2000, 0, Mode::Soft).unwrap();
        assert!(other.join().unwrap().is_err());
        assert!(session.spare() >= 1500 && session.is_alarmed());
    });
}

#[test]
fn a_credit_that_races_with_the_calling_in_of_balances_is_found_by_the_next() {
    check(4, || {
        let pool = Account::process().open(Kind::Pool, None, 100_000).unwrap();
        let [a, b] = [(); 2].map(|()| pool.open(Kind::Session, None, NO_LIMIT).unwrap());
        let tag = a.tag();
        budget::draw(tag, 1000, 0, Mode::Hard).unwrap();
        let other = spawn(move || budget::give(tag, 1000));
        budget::draw(b.tag(), 99_000, 0, Mode::Hard).unwrap();
        other.join().unwrap();
        budget::draw(b.tag(), 1000, 0, Mode::Hard).unwrap();
    });
}

#[test]
fn an_account_has_one_home_thread_at_a_time() {
    fn visit(account: &Account) {
        if account.claim_home() {
            crate::sync::models::note_access(account);
            account.leave_home();
        }
    }
    check(3, || {
        let account = std::sync::Arc::new(Account::process().open(Kind::Session, None, NO_LIMIT).unwrap());
        super::Race::SYMMETRIC.run(&account, |_| {}, visit, visit);
    });
}
