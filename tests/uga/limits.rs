//! A session's limit, and the wider limits that end the largest session.

use granule::allocator_api2::vec::Vec as VecIn;
use granule::{Config, ErrorKind, Instance, KIB, MIB, Session, instance};

use crate::common::isolated;
use crate::{bytes_in, open, tenant};

fn reserve(session: &Session, len: usize) -> Option<VecIn<u8, Session>> {
    let mut block = VecIn::new_in(session.clone());
    block.try_reserve_exact(len).ok().map(|()| block)
}

#[test]
fn the_limit_is_hard_for_the_handle() {
    for (len, dedicated, entered) in
        [56, 5000, 200_000].into_iter().flat_map(|len| [(len, false, false), (len, true, false), (len, true, true)])
    {
        let session = tenant().session("hard").limit(MIB).open().unwrap();
        let _guard = dedicated.then(|| session.dedicate().unwrap());
        let mut blocks = Vec::with_capacity(MIB / len + 1);
        let mut fill = || blocks.extend(std::iter::from_fn(|| reserve(&session, len)).take(MIB / len + 1));
        if entered {
            session.enter(fill)
        } else {
            fill()
        }
        assert!(session.peak() <= MIB && session.used() + len + len / 4 > MIB, "{session:?} of {len}");
        session.check().unwrap();

        let error = session.last_refusal().unwrap();
        let shortage = error.shortage().unwrap();
        assert_eq!((shortage.limit, &*shortage.account), (MIB, "session \"hard\""));
        blocks.pop();
        assert!(reserve(&session, len).is_some());
    }
}

#[test]
fn plain_allocations_raise_a_flag_that_stays() {
    let session = tenant().session("soft").limit(MIB).open().unwrap();
    let block = bytes_in(&session, 2 * MIB);
    assert!(reserve(&session, 1).is_none());
    drop(block);
    assert_eq!(session.check().unwrap_err().kind(), ErrorKind::LimitExceeded);
    session.set_limit(MIB);
    session.check().unwrap();
}

#[test]
fn small_plain_allocations_raise_the_flag_exactly_at_the_limit() {
    let session = tenant().session("exact").limit(64_000).open().unwrap();
    let (_guard, mut blocks) = (session.dedicate().unwrap(), Vec::with_capacity(1001));
    session.enter(|| blocks.extend((0..1000).map(|_| Box::new([0u8; 56]))));
    session.check().unwrap();
    session.enter(|| blocks.push(Box::new([0; 56])));
    assert!(session.check().is_err());
}

#[test]
fn the_limit_can_change_at_any_time() {
    let session = open(&tenant(), "changes");
    let mut block = reserve(&session, 2 * MIB).unwrap();
    session.set_limit(MIB);
    assert!(session.check().is_err() && reserve(&session, 8).is_none());
    block.shrink_to(100);
    assert!(reserve(&session, MIB / 2).is_some());
    session.remove_limit();
    assert!(session.check().is_ok() && session.limit().is_none() && reserve(&session, 4 * MIB).is_some());
}

#[test]
fn a_refusal_names_the_request_the_limit_and_the_largest_holders() {
    let memory = Instance::new(Config::new().name("shop").limit(100 * MIB)).unwrap();
    let [hog, modest, late] = ["hog", "modest", "late"].map(|name| open(&memory, name));
    let _held = (reserve(&hog, 90 * MIB).unwrap(), reserve(&modest, MIB).unwrap());
    assert!(reserve(&late, 20 * MIB).is_none());

    let error = late.last_refusal().unwrap();
    let shortage = error.shortage().unwrap();
    assert_eq!((shortage.requested, shortage.limit), (20 * MIB, 100 * MIB));
    assert_eq!(shortage.holders, [("session \"hog\"".into(), 90 * MIB), ("session \"modest\"".into(), MIB)]);
    assert!(["20", "100", "shop", "hog"].iter().all(|word| error.to_string().contains(word)), "{error}");
}

/// One session takes all that it can and ignores refusals. The others ask for a little more.
fn only_the_runaway_is_ended(memory: &Instance) {
    let (runaway, others) = (open(memory, "runaway"), [(); 5].map(|()| open(memory, "modest")));
    let data = others.each_ref().map(|session| session.enter(|| vec![7u8; MIB]));
    let mut hoard = Vec::with_capacity(1000);
    hoard.extend((0..1000).filter_map(|_| reserve(&runaway, MIB / 4)));
    assert!((100..256).contains(&hoard.len()), "{} blocks", hoard.len());

    others.iter().for_each(|session| drop((reserve(session, MIB), bytes_in(session, 1000))));
    assert_eq!(runaway.check().unwrap_err().kind(), ErrorKind::LimitExceeded);
    others.iter().for_each(|session| session.check().unwrap());

    drop(hoard);
    assert!(others.iter().all(|session| reserve(session, MIB).is_some() && session.check().is_ok()));
    assert!(data.iter().flatten().all(|&byte| byte == 7));
}

#[test]
fn at_an_instances_limit_the_largest_session_is_told_to_end() {
    only_the_runaway_is_ended(&Instance::new(Config::new().limit(64 * MIB)).unwrap());
}

#[test]
fn at_the_processs_limit_the_largest_session_is_told_to_end() {
    isolated(|| {
        instance().set_limit(64 * MIB).unwrap();
        only_the_runaway_is_ended(instance());
    });
}

#[test]
fn the_largest_is_ended_though_a_small_session_passes_the_limit() {
    let memory = Instance::new(Config::new().limit(16 * MIB)).unwrap();
    let (large, small) = (open(&memory, "large"), open(&memory, "small"));
    let _blocks = (bytes_in(&large, 15 * MIB), bytes_in(&small, 2 * MIB));
    assert!(large.check().is_err() && small.check().is_ok());
}

#[test]
fn shrinking_its_own_block_does_not_end_a_session_but_taking_over_another_does() {
    for (limit, from, to) in
        [(12 * MIB, 11 * MIB, 9 * MIB), (128 * KIB, 80 * KIB, 56 * KIB), (64 * KIB, 48 * KIB, 32 * KIB)]
    {
        let shrink = |block: &mut Vec<u8>| {
            block.truncate(to);
            block.shrink_to_fit();
        };
        let [owner, other] = [limit, to / 2].map(|limit| instance().session("").limit(limit).open().unwrap());
        let mut block = owner.enter(|| vec![1u8; from]);
        owner.enter(|| shrink(&mut block));
        assert_eq!((owner.check().is_ok(), owner.used()), (true, to));

        let mut foreign = vec![1u8; from];
        other.enter(|| shrink(&mut foreign));
        assert_eq!((other.check().is_ok(), other.used()), (false, to));
    }
}

#[test]
fn a_tenant_past_its_limit_refuses_what_its_sessions_had_prepaid() {
    for lowers_the_limit in [true, false] {
        let memory = Instance::new(Config::new().limit(64 * MIB)).unwrap();
        let sessions = [(); 4].map(|()| memory.session("").open().unwrap());
        let _held = sessions.each_ref().map(|session| reserve(session, 4 * MIB).unwrap());
        sessions.iter().for_each(|session| drop(reserve(session, 240 * KIB).unwrap()));
        let runaway = memory.session("runaway").open().unwrap();
        let _excess = (!lowers_the_limit).then(|| runaway.enter(|| Vec::<u8>::with_capacity(56 * MIB)));
        if lowers_the_limit {
            memory.set_limit(MIB).unwrap();
        }
        assert!(sessions.iter().all(|session| reserve(session, KIB).is_none()), "{lowers_the_limit}");
    }
}
