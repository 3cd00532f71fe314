//! Sessions and arenas in a program whose global allocator is the system's, through each version of
//! the `Allocator` trait.
#![cfg_attr(feature = "nightly", feature(allocator_api))]

use granule::{Arena, Config, Granule, Instance, MIB, Session};

fn session() -> Session {
    Instance::new(Config::new()).unwrap().session("handle").limit(MIB).open().unwrap()
}

#[test]
fn plain_allocations_are_not_counted_and_the_program_can_tell() {
    let session = session();
    let _plain = session.enter(|| std::hint::black_box(vec![1u8; 2 * MIB]));
    assert!(session.used() == 0 && session.check().is_ok());
    assert!(!Granule::is_global());
    assert!(granule::instance().report().to_string().contains("not the global allocator"));
}

#[test]
fn an_arena_is_still_charged_to_the_entered_session() {
    let session = session();
    let arena = session.enter(Arena::new);
    assert_eq!(arena.alloc_slice_fill_copy(MIB / 2, 1u8).len(), MIB / 2);
    assert!(session.used() >= MIB / 2 && arena.try_alloc_slice_fill_copy(MIB, 1u8).is_err());
}

macro_rules! test_of_trait {
    ($test:ident, $($api:ident)::+) => {
        #[test]
        fn $test() {
            use $($api)::+::{boxed::Box, vec::Vec};

            let session = session();
            let mut numbers = Vec::new_in(session.clone());
            (0..10_000u32).for_each(|number| numbers.push(number));
            let dedicated = session.dedicate().unwrap();
            assert!(session.used() >= 40_000 && numbers.try_reserve(MIB).is_err() && session.last_refusal().is_some());
            numbers.truncate(10);
            numbers.shrink_to_fit();
            drop(dedicated);
            assert!(session.used() < 100 && numbers.iter().copied().eq(0..10));
            drop((numbers, Box::new_in((), session.clone())));
            assert_eq!(session.used(), 0);

            let arena = Arena::new();
            let mut boxes = Vec::new_in(&arena);
            (0..1000u32).for_each(|number| boxes.push(Box::new_in(number, &arena)));
            assert!(boxes.iter().map(|number| **number).eq(0..1000) && arena.used() >= 12_000);
        }
    };
}

test_of_trait!(the_trait_of_allocator_api2_0_2, granule::allocator_api2);
#[cfg(feature = "allocator-api2-04")]
test_of_trait!(the_trait_of_allocator_api2_0_4, allocator_api2_04);
#[cfg(feature = "nightly")]
test_of_trait!(the_trait_of_the_standard_library, std);

#[test]
fn a_cache_needs_a_weigher_and_a_pool_needs_nothing() {
    let memory = Instance::new(Config::new().target(16 * MIB)).unwrap();
    let error = memory.cache::<u32, Vec<u8>>("unweighed").open().unwrap_err().to_string();
    assert!(error.contains("not the global allocator") && error.contains("weigher"), "{error}");

    let cache = memory.cache::<u32, Vec<u8>>("weighed").weigher(|_, value| value.capacity()).open().unwrap();
    (0..400).for_each(|key| drop(cache.get_or_insert_with(&key, || vec![0; 100_000]).unwrap()));
    assert!((10 * MIB..=16 * MIB).contains(&cache.used()) && memory.used() >= cache.used());
    let chunk = memory.shared_pool().recreatable(8 * MIB, |bytes| bytes[0] = 1).unwrap();
    assert!(chunk.pin().is_some_and(|bytes| bytes[0] == 1) && cache.used() <= 8 * MIB);
}
