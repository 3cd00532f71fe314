//! The limit on all of an instance's sessions together.

use granule::allocator_api2::vec::Vec as VecIn;
use granule::{Config, ErrorKind, Instance, KIB, MIB, Session};

use crate::{bytes_in, open, tenant};

fn limited(bytes: usize) -> Instance {
    Instance::new(Config::new().aggregate_limit(bytes)).unwrap()
}

fn reserve(session: &Session, len: usize) -> Option<VecIn<u8, Session>> {
    let mut block = VecIn::new_in(session.clone());
    block.try_reserve_exact(len).ok().map(|()| block)
}

#[test]
fn only_the_largest_session_is_told_to_end_and_only_once_the_sum_passes_the_limit() {
    let memory = limited(16 * MIB);
    let [large, small] = ["large", "small"].map(|name| open(&memory, name));
    let _within = (bytes_in(&large, 12 * MIB), bytes_in(&small, 4 * MIB));
    assert!(large.check().is_ok() && small.check().is_ok());

    let _past = bytes_in(&small, 1);
    let error = large.check().unwrap_err();
    assert_eq!((error.kind(), error.shortage().unwrap().limit), (ErrorKind::LimitExceeded, 16 * MIB));
    assert!(reserve(&small, MIB).is_some() && small.check().is_ok());
    assert!(reserve(&large, 1).is_none());
}

#[test]
fn lowering_the_limit_ends_the_largest_session() {
    let memory = tenant();
    let [large, small] = ["large", "small"].map(|name| open(&memory, name));
    let _blocks = (bytes_in(&large, 3 * MIB), bytes_in(&small, 2 * MIB));
    memory.configure(Config::new().aggregate_limit(4 * MIB)).unwrap();
    assert!(large.check().is_err() && small.check().is_ok());
}

#[test]
fn the_next_largest_is_ended_if_the_end_of_the_first_was_not_enough() {
    for closes in [false, true] {
        let memory = tenant();
        let [first, second, third] = ["first", "second", "third"].map(|name| open(&memory, name));
        let (block, _others) = (bytes_in(&first, 8 * MIB), (bytes_in(&second, 6 * MIB), bytes_in(&third, MIB)));
        memory.configure(Config::new().aggregate_limit(4 * MIB)).unwrap();
        let _more = bytes_in(&third, MIB);
        assert!(first.check().is_err() && second.check().is_ok());

        drop(block);
        if closes {
            first.close();
        }
        let _yet_more = bytes_in(&third, 512 * KIB);
        assert!(second.check().is_err() && third.check().is_ok());
    }
}

#[test]
fn a_session_that_outgrows_the_ended_one_is_ended_too() {
    let memory = limited(4 * MIB);
    let [first, second] = ["first", "second"].map(|name| open(&memory, name));
    let _block = bytes_in(&first, 5 * MIB);
    let blocks: Vec<_> = (0..10_000).map_while(|_| second.check().ok().map(|()| bytes_in(&second, 1000))).collect();
    assert!((4 * 1024..6 * 1024).contains(&blocks.len()), "{} blocks", blocks.len());
}

#[test]
fn a_sessions_own_limit_is_exact_while_the_aggregate_limit_is_passed() {
    let memory = limited(4 * MIB);
    let (large, small) = (open(&memory, "large"), memory.session("small").limit(64_000).open().unwrap());
    let (_block, mut blocks) = (bytes_in(&large, 5 * MIB), Vec::with_capacity(1001));
    small.enter(|| blocks.extend((0..1000).map(|_| Box::new([0u8; 56]))));
    small.check().unwrap();
    small.enter(|| blocks.push(Box::new([0; 56])));
    assert!(small.check().is_err());
}

#[test]
fn hard_requests_inside_a_session_do_not_spend_the_credit_that_it_drew_past_a_wider_limit() {
    for config in [Config::new().aggregate_limit(MIB), Config::new().limit(MIB)] {
        let session = open(&Instance::new(config).unwrap(), "over");
        let mut blocks = Vec::with_capacity(50_000);
        session.enter(|| {
            let arena = granule::Arena::new();
            blocks.extend((0..50_000).map(|_| Box::new([0u8; 56])));
            blocks.truncate(49_900);
            assert!(arena.try_alloc(0u8).is_err());
            blocks.truncate(49_800);
            assert!(reserve(&session, 56).is_none());
        });
    }
}
