//! Who is charged for a block, and who is credited for it.

use std::panic::catch_unwind;
use std::sync::{OnceLock, mpsc};
use std::thread;

use granule::allocator_api2::vec::Vec as VecIn;
use granule::{ErrorKind, MIB, instance};
use rayon::prelude::*;

use crate::common::isolated;
use crate::{bytes_in, open, tenant};

#[test]
fn entering_nests_and_can_step_outside() {
    let memory = tenant();
    let (outer, inner) = (open(&memory, "outer"), open(&memory, "inner"));
    let blocks =
        outer.enter(|| [vec![1u8; 1000], bytes_in(&inner, 20_000), granule::outside(|| vec![1; MIB]), vec![1; 1000]]);
    assert!((2000..2100).contains(&outer.used()), "{outer:?}");
    assert!((20_000..21_000).contains(&inner.used()), "{inner:?}");
    drop(std::hint::black_box(blocks));
    assert_eq!((outer.used(), inner.used()), (0, 0));
    assert!(inner.peak() >= 20_000);
}

#[test]
fn a_panic_leaves_the_session() {
    let session = open(&tenant(), "panics");
    drop(catch_unwind(|| session.enter(|| std::panic::resume_unwind(Box::new(vec![1u8; 100])))).unwrap_err());
    let _afterwards = std::hint::black_box(vec![1u8; MIB]);
    assert_eq!(session.used(), 0);
}

#[test]
fn another_crates_allocations_count() {
    let session = open(&tenant(), "regex");
    let pattern = session.enter(|| regex::Regex::new(r"\w{3}-\d+").unwrap());
    assert!(session.used() > 10_000 && pattern.is_match("abc-1"));
}

#[test]
fn several_threads_are_inside_at_once() {
    let session = open(&tenant(), "rayon");
    let pool = rayon::ThreadPoolBuilder::new().num_threads(4).build().unwrap();
    let blocks: Vec<_> = pool.install(|| (0..20_000).into_par_iter().map(|_| bytes_in(&session, 56)).collect());
    assert_eq!(session.used(), 20_000 * 64);
    pool.install(|| blocks.into_par_iter().for_each(drop));
    assert_eq!(session.used(), 0);
}

#[test]
fn a_buffer_that_grows_inside_a_session_becomes_its_own() {
    let session = open(&tenant(), "grows");
    for len in [100, 100_000, 20 * MIB] {
        let mut buffer = vec![0u8; len];
        session.enter(|| buffer.reserve_exact(len));
        assert!(session.used() >= 2 * len);
        drop(buffer);
        assert_eq!(session.used(), 0);
    }
}

#[test]
fn a_session_does_not_pay_for_the_crates_own_records() {
    let memory = tenant();
    let session = open(&memory, "bystander");
    let config = granule::Config::new();
    let made = session.enter(|| {
        let other = memory.session("other").limit(1).open().unwrap();
        let refused = VecIn::<u8, _>::new_in(other.clone()).try_reserve(100);
        let tenant = granule::Instance::new(config).unwrap();
        (refused, other.last_refusal().unwrap(), other.dedicate().unwrap(), other.dedicate().unwrap_err(), tenant)
    });
    assert_eq!(session.peak(), 0, "{made:?}");
}

#[test]
fn frees_on_other_threads_are_credited_before_and_after_the_close() {
    isolated(|| {
        let memory = tenant();
        let (session, bystander) =
            (memory.session("sender").limit(8 * MIB).open().unwrap(), open(&memory, "bystander"));
        let _held = bytes_in(&bystander, 5000);
        let before = (bystander.used(), bystander.peak(), memory.used());

        // 50 MB pass through a limit of 8 MiB, and the bystander is entered where they are freed.
        let make = |index: usize| {
            let mut block = VecIn::<u8, _>::new_in(session.clone());
            block.try_reserve_exact(1 + index % 500).expect("a false refusal");
            (block, bytes_in(&session, 1 + index % 499))
        };
        thread::scope(|threads| {
            let queues = [(); 3].map(|()| {
                let (queue, batches) = mpsc::sync_channel::<Vec<_>>(1);
                threads.spawn(|| batches.into_iter().for_each(|batch| bystander.enter(|| drop(batch))));
                queue
            });
            (0..90).for_each(|batch| queues[batch % 3].send((0..1000).map(make).collect()).unwrap());
        });
        session.check().unwrap();
        assert_eq!(session.used(), 0);

        let survivors: Vec<_> = (0..10_000).map(make).collect();
        session.close();
        assert!(memory.used() >= before.2 + 10_000 * 500);
        let successor = open(&memory, "successor");
        thread::spawn(|| drop(survivors)).join().unwrap();
        assert_eq!((bystander.used(), bystander.peak(), memory.used()), before);
        assert_eq!((successor.used(), successor.peak()), (0, 0));
        instance().verify().unwrap();
    });
}

#[test]
fn what_escapes_stays_valid_and_its_page_is_reused() {
    static GREETING: OnceLock<String> = OnceLock::new();
    isolated(|| {
        let (session, (sender, receiver)) = (open(instance(), "first"), mpsc::channel());
        let neighbours = session.enter(|| {
            GREETING.get_or_init(|| "g".repeat(200));
            sender.send("s".repeat(200)).unwrap();
            [(); 20].map(|()| "n".repeat(200))
        });
        let vacated = neighbours.each_ref().map(|text| text.as_ptr());
        drop((neighbours, session));
        instance().trim();

        let next = open(instance(), "next");
        let newcomers: Vec<_> = (0..1000).map(|_| next.enter(|| "x".repeat(200))).collect();
        assert!(vacated.iter().all(|&place| newcomers.iter().any(|text| text.as_ptr() == place)));
        assert_eq!((GREETING.get().unwrap(), receiver.recv().unwrap()), (&"g".repeat(200), "s".repeat(200)));
        instance().verify().unwrap();
    });
}

#[test]
fn a_closed_session_refuses_its_handle_and_keeps_its_blocks() {
    let memory = tenant();
    let session = open(&memory, "closed");
    let mut numbers = granule::allocator_api2::vec![in session.clone(); 1u8; 3];
    session.close();
    session.close();
    assert!(numbers.try_reserve(100).is_err() && numbers == [1; 3]);
    assert_eq!(session.check().unwrap_err().kind(), ErrorKind::InvalidState);
    assert_eq!(session.last_refusal().unwrap().kind(), ErrorKind::InvalidState);

    let late = bytes_in(&session, MIB);
    assert!(memory.used() >= MIB && session.used() == 0);
    drop((late, numbers));
    assert_eq!(memory.used(), 0);
}

#[test]
fn a_session_outlives_its_instance() {
    isolated(|| {
        let session = open(&tenant(), "orphan");
        let dedicated = session.dedicate().unwrap();
        let block = bytes_in(&session, 1000);
        drop((session, dedicated));
        let next = tenant();
        let successors = [(); 10].map(|()| open(&next, "successor"));
        drop(block);
        assert!(next.used() == 0 && successors.iter().all(|session| session.used() == 0));
        instance().verify().unwrap();
    });
}
