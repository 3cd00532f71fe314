//! Tests of what a charge costs past a limit, in acquisitions of the ledger's lock and in accounts visited.

use std::cell::Cell;

use super::effort::EFFORT;
use super::{Account, Kind, Mode, NO_LIMIT, check_sums, draw, draw_patiently, give, rows};
use crate::units::{KIB, MIB};

const BLOCK: usize = 64;
const BLOCKS: usize = 16 * MIB / BLOCK;
const BYSTANDERS: usize = 4000;
const BOUNDS: [Kind; 5] = [Kind::WorkArea, Kind::Session, Kind::Pool, Kind::Instance, Kind::Aggregate];

/// An area in a session in a pool in an instance, beside idle sessions that each have a balance.
struct Tree {
    area: Account,
    session: Account,
    bystanders: Vec<Account>,
    pool: Account,
    instance: Account,
}

impl Tree {
    /// The account of the kind `bound` gets a limit that leaves it `room`.
    fn new(bound: Kind, room: usize) -> Self {
        let open = |parent: &Account, kind| parent.open(kind, None, NO_LIMIT).unwrap();
        let instance = Account::open_instance(None).unwrap();
        let pool = open(&instance, Kind::Pool);
        let bystanders: Vec<_> = (0..BYSTANDERS).map(|_| open(&pool, Kind::Session)).collect();
        bystanders.iter().for_each(|session| _ = draw(session.tag(), BLOCK, 0, Mode::Soft));
        let session = open(&pool, Kind::Session);
        let (area, shared) = (open(&session, Kind::WorkArea), room + BYSTANDERS * BLOCK);
        match bound {
            Kind::WorkArea => area.set_limit(room),
            Kind::Session => session.set_limit(room),
            Kind::Pool => pool.set_limit(shared),
            Kind::Instance => instance.set_limit(shared),
            _ => instance.set_aggregate_limit(shared),
        }
        Self { area, session, bystanders, pool, instance }
    }

    /// Charges [`BLOCKS`] softly, and returns how often that waited for room.
    fn fill(&self) -> usize {
        let waits = Cell::new(0);
        for _ in 0..BLOCKS {
            draw_patiently(self.area.tag(), BLOCK, 0, Mode::Soft, |_| waits.update(|waits| waits + 1)).unwrap();
        }
        waits.get()
    }

    fn empty(&self) {
        (0..BLOCKS).for_each(|_| give(self.area.tag(), BLOCK));
    }
}

/// The locks taken and the accounts visited by `work`.
fn effort(work: impl FnOnce()) -> (usize, usize) {
    EFFORT.set((0, 0));
    work();
    EFFORT.get()
}

#[test]
fn charges_and_credits_past_any_limit_seldom_take_the_lock_or_visit_other_accounts() {
    let roomy = Tree::new(Kind::Session, 1024 * MIB);
    let (charges, credits) = (effort(|| _ = roomy.fill()).0, effort(|| roomy.empty()).0);
    for bound in BOUNDS {
        let (tree, mut waits) = (Tree::new(bound, MIB), 0);
        let (filling, emptying) = (effort(|| waits = tree.fill()), effort(|| tree.empty()));
        println!("{bound:?}: {filling:?} and {emptying:?} beside {charges} and {credits}, {waits} waits");
        // The way up to the limit takes some steps more, because each prepays less.
        assert!(filling.0 <= charges + 400 && emptying.0 <= credits + credits / 5, "{bound:?}");
        assert!(filling.1 <= 4 * BYSTANDERS && emptying.1 == 0, "{bound:?}");
        assert!((1..=40).contains(&waits), "{bound:?}");
        assert!(tree.area.is_alarmed() || tree.session.is_alarmed(), "{bound:?}");
        assert!(!tree.bystanders.iter().any(|session| session.is_alarmed()), "{bound:?}");
        check_sums(&rows(&tree.instance)).unwrap();
    }
}

#[test]
fn short_sessions_under_a_passed_limit_do_not_visit_the_idle_ones() {
    for bound in [Kind::Pool, Kind::Instance, Kind::Aggregate] {
        let tree = Tree::new(bound, MIB);
        tree.fill();
        let serve = |_| {
            let session = tree.pool.open(Kind::Session, None, NO_LIMIT).unwrap();
            (0..100).for_each(|_| _ = draw(session.tag(), BLOCK, 0, Mode::Soft));
            give(session.tag(), 100 * BLOCK);
        };
        let (locks, visits) = effort(|| (0..1000).for_each(serve));
        assert!(locks <= 6 * 1000 && visits <= 6 * 1000, "{bound:?}: {locks} locks, {visits} visits");
    }
}

#[test]
fn a_hard_request_spends_nothing_that_was_prepaid_past_a_limit() {
    for (bound, home) in BOUNDS.into_iter().flat_map(|bound| [(bound, false), (bound, true)]) {
        let tree = Tree::new(bound, MIB);
        assert!(!home || tree.area.claim_home());
        tree.fill();
        give(tree.area.tag(), BLOCK);
        assert!(draw(tree.area.tag(), 1, 0, Mode::Hard).is_err(), "{bound:?}");

        // Back under the limit, hard requests get exactly the room that there is.
        give(tree.area.tag(), (BLOCKS - 1) * BLOCK - MIB / 2);
        tree.area.leave_home();
        let granted = (0..BLOCKS).take_while(|_| draw(tree.area.tag(), BLOCK, 0, Mode::Hard).is_ok()).count();
        assert_eq!(granted * BLOCK, MIB / 2, "{bound:?}");
    }
}

#[test]
fn the_balance_of_an_account_that_was_dormant_is_called_in_again() {
    let tree = Tree::new(Kind::Pool, MIB);
    for round in 0..3 {
        for session in tree.bystanders.iter().skip(round).step_by(7) {
            draw(session.tag(), BLOCK, 0, Mode::Hard).unwrap();
            give(session.tag(), BLOCK);
        }
        draw(tree.area.tag(), MIB, 0, Mode::Hard).unwrap();
        assert!(draw(tree.area.tag(), 1, 0, Mode::Hard).is_err());
        give(tree.area.tag(), MIB);
    }
}

#[test]
fn a_thousand_caches_add_little_to_their_pools_total() {
    const HELD: usize = 256 * KIB;
    let instance = Account::open_instance(None).unwrap();
    let pool = instance.open(Kind::Pool, None, NO_LIMIT).unwrap();
    let caches: Vec<_> = (0..1000).map(|_| pool.open(Kind::Cache, None, NO_LIMIT).unwrap()).collect();
    for cache in &caches {
        (0..2 * HELD / KIB).for_each(|_| _ = draw(cache.tag(), KIB, 0, Mode::Hard));
    }
    assert!(pool.total() <= 1000 * (2 * HELD + 2 * HELD / 64));
    for cache in &caches {
        (0..HELD / KIB).for_each(|_| give(cache.tag(), KIB));
    }
    assert!(pool.total() <= 1000 * (HELD + HELD / 32));
}
