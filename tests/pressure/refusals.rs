//! The system refuses memory. Whatever can make room does so, and a hopeless request costs nobody anything.

use std::alloc::Layout;
use std::hint::black_box;

use granule::allocator_api2::alloc::Allocator;
use granule::allocator_api2::vec::Vec as VecIn;
use granule::{GIB, MIB, instance};

use crate::common::Process;
use crate::request;

#[test]
fn caches_give_way_when_the_system_refuses() {
    for piece in [200 * MIB, MIB, 3000] {
        Process::new().rlimit(libc::RLIMIT_AS, 512 * MIB).env("MALLOC_ARENA_MAX", "1").run(|| {
            instance().set_target(2048 * MIB).unwrap();
            let cache = instance().cache("rows").open().unwrap();
            request(&cache, 0..300_000, 2000);
            assert!(cache.used() > 256 * MIB, "{cache:?}");
            assert!(Vec::<u8>::new().try_reserve(4096 * MIB).is_err());
            assert!(cache.used() > 256 * MIB, "a hopeless request has evicted: {cache:?}");

            black_box((0..200 * MIB / piece).map(|_| vec![1u8; piece]).collect::<Vec<_>>());
            assert!(cache.used() > 32 * MIB, "{cache:?}");
        });
    }
}

#[test]
fn survivors_in_every_region_do_not_keep_its_address_space() {
    Process::new().rlimit(libc::RLIMIT_AS, 512 * MIB).env("MALLOC_ARENA_MAX", "1").run(|| {
        instance().set_target(2048 * MIB).unwrap();
        let (cache, mut survivors) = (instance().cache("rows").open().unwrap(), Vec::new());
        for step in 0..36 {
            request(&cache, step * 5000..(step + 1) * 5000, 2000);
            survivors.push(vec![step as u8; 100_000]);
        }
        let long = black_box(vec![1u8; 200 * MIB]);
        assert!(cache.used() > 32 * MIB, "{cache:?}");
        assert!(survivors.iter().enumerate().all(|(step, block)| block.iter().all(|&byte| byte == step as u8)));
        instance().verify().unwrap();

        // The long block may lie between the parts of regions, which now go back to the system.
        drop((cache, survivors));
        instance().trim();
        assert!(long.iter().step_by(4096).all(|&byte| byte == 1));
        instance().verify().unwrap();
    });
}

#[test]
fn a_request_that_cannot_fit_beside_what_is_held_evicts_nothing() {
    Process::new().rlimit(libc::RLIMIT_AS, 1024 * MIB).env("MALLOC_ARENA_MAX", "1").run(|| {
        instance().set_target(2048 * MIB).unwrap();
        let _held = black_box(Vec::<u8>::with_capacity(500 * MIB));
        let cache = instance().cache("rows").open().unwrap();
        request(&cache, 0..30_000, 2000);
        assert!(Vec::<u8>::new().try_reserve(700 * MIB).is_err());
        assert_eq!(cache.len(), 30_000);
    });
}

#[test]
fn no_other_thread_sees_a_charge_for_a_request_that_the_system_refuses() {
    // The limit makes the kernel refuse whatever its policy on overcommitment is.
    Process::new().rlimit(libc::RLIMIT_AS, 3 * GIB).run(|| {
        instance().set_target(512 * MIB).unwrap();
        let (cache, session) = (instance().cache("rows").open().unwrap(), instance().session("").open().unwrap());
        request(&cache, 0..4000, 8000);
        std::thread::scope(|scope| {
            let asker = scope.spawn(|| {
                let (mut plain, mut owned) =
                    (vec![1u8; 11 * MIB], VecIn::<u8, _>::with_capacity_in(11 * MIB, &session));
                for len in [3 * GIB, usize::MAX >> 19].repeat(150) {
                    assert!(Vec::<u8>::new().try_reserve(len).is_err());
                    assert!(plain.try_reserve(len).is_err() && owned.try_reserve(len).is_err());
                    assert!(session.allocate(Layout::from_size_align(1, len.next_power_of_two()).unwrap()).is_err());
                }
            });
            while !asker.is_finished() {
                assert!(instance().used() < 128 * MIB);
            }
        });
        assert!(session.peak() < 12 * MIB, "{}", session.peak());
        request(&cache, 4000..8000, 8000);
        assert_eq!(cache.len(), 8000);
    });
}

#[test]
fn a_few_survivors_do_not_keep_a_huge_block_from_being_made_or_from_growing() {
    for first in [0, 100 * MIB] {
        Process::new().rlimit(libc::RLIMIT_AS, 400 * MIB).env("MALLOC_ARENA_MAX", "1").run(|| {
            let mut long = Vec::<u8>::with_capacity(first);
            let blocks: Vec<_> = (0..2500).map(|_| vec![1u8; 70_000]).collect();
            let survivors: Vec<_> = blocks.into_iter().step_by(100).collect();
            assert!(long.try_reserve_exact(250 * MIB).is_ok());
            assert!(survivors.iter().flatten().all(|&byte| byte == 1));
            instance().verify().unwrap();
        });
    }
}
