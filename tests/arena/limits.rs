//! The arena's own limit, and what it keeps.

use std::panic::{AssertUnwindSafe, catch_unwind};

use granule::allocator_api2::vec::Vec as VecIn;
use granule::{Arena, ErrorKind, MIB};

const KIB: usize = 1024;

#[test]
fn a_limit_that_is_set_after_the_first_chunk_holds() {
    let arena = Arena::new();
    arena.alloc(0u8);
    arena.set_limit(100 * KIB);
    let made = std::iter::from_fn(|| arena.try_alloc([0u8; 100]).ok()).take(10_000).count();
    assert!(arena.used() <= 100 * KIB && made * 100 >= 99 * KIB, "{made} values in {arena:?}");

    let error = arena.last_refusal().unwrap();
    assert_eq!((error.kind(), error.shortage().unwrap().limit), (ErrorKind::LimitExceeded, 100 * KIB));
    assert!(VecIn::<u8, _>::new_in(&arena).try_reserve(100).is_err());
    let panic = catch_unwind(AssertUnwindSafe(|| arena.alloc([0u8; 100]).len())).unwrap_err();
    assert!(panic.downcast_ref::<String>().unwrap().contains("limit of an arena"));

    arena.remove_limit();
    assert!(arena.try_alloc([0u8; 100]).is_ok() && arena.limit().is_none());
}

#[test]
fn failing_initialisers_take_at_most_one_chunk() {
    let arena = Arena::new();
    arena.alloc(0u8);
    let before = arena.used();
    for _ in 0..40 {
        assert!(arena.alloc_try_with(|| Err::<[u8; 5000], _>(())).is_err());
    }
    assert_eq!(arena.used(), before);

    for len in [5000, 200 * KIB] {
        let fail = || arena.alloc_slice_try_fill_with(len, |index| if index + 1 < len { Ok(0u8) } else { Err(index) });
        assert_eq!(fail(), Err(len - 1));
        let after_one = arena.used();
        (1..40).for_each(|_| assert_eq!(fail(), Err(len - 1)));
        assert_eq!(arena.used(), after_one);
    }
}

#[test]
fn one_large_block_does_not_inflate_the_next_chunk() {
    let arena = Arena::new();
    for len in [10, MIB, 10] {
        arena.alloc_slice_fill_copy(len, 1u8);
    }
    assert!((MIB..=MIB + MIB / 4).contains(&arena.used()), "{arena:?}");
}

#[test]
fn a_refused_growth_keeps_the_vector() {
    let arena = Arena::new();
    arena.set_limit(MIB);
    let mut bytes = granule::allocator_api2::vec![in &arena; 7u8; 600 * KIB];
    assert!(bytes.try_reserve_exact(600 * KIB).is_err());
    // The old and the new size together would not fit.
    assert!(bytes.try_reserve_exact(300 * KIB).is_ok());
    assert!(bytes.iter().all(|&byte| byte == 7) && arena.used() <= MIB);
}

#[test]
fn scopes_count_towards_the_limit_and_spare_chunks_give_way() {
    let arena = Arena::new();
    arena.set_limit(MIB);
    arena.scope(|inner| {
        inner.alloc_slice_fill_copy(600 * KIB, 0u8);
        assert!(arena.try_alloc_slice_fill_copy(600 * KIB, 0u8).is_err());
        assert!(inner.scope(|innermost| innermost.try_alloc_slice_fill_copy(600 * KIB, 0u8).is_err()));
    });
    assert!(arena.try_alloc_slice_fill_copy(900 * KIB, 0u8).is_ok());
    assert!(arena.used() <= MIB);
}

#[test]
fn a_reset_keeps_the_retained_size_and_no_more() {
    for retained in [0, 100 * KIB, MIB, 5 * MIB] {
        let mut arena = Arena::new();
        arena.set_retained(retained);
        for _ in 0..3 {
            (0..8 * KIB).for_each(|_| _ = arena.alloc([0u8; KIB]));
            arena.reset();
            assert!((retained / 2..=retained).contains(&arena.used()), "{arena:?} of {retained}");
        }
    }
}

#[test]
fn a_reset_cuts_the_arena_down_to_a_lowered_limit() {
    let mut arena = Arena::with_capacity(2 * MIB);
    arena.reset();
    assert!(arena.chunk_capacity() >= 2 * MIB);
    arena.set_limit(KIB);
    arena.reset();
    assert!(arena.used() <= KIB);
}

#[cfg(target_os = "linux")]
#[test]
fn a_reset_returns_memory_to_the_system() {
    crate::common::isolated(|| {
        let (baseline, mut arena) = (crate::common::kernel::Baseline::now(), Arena::new());
        (0..64 * KIB).for_each(|_| _ = std::hint::black_box(arena.alloc([1u8; KIB])));
        assert!(baseline.resident() >= 60 * MIB);
        crate::common::assert_at_most(baseline.resident(), 70 * MIB, "an arena of 64 MiB");
        arena.reset();
        granule::instance().trim();
        crate::common::assert_at_most(baseline.resident(), 4 * MIB, "the same after a reset");
    });
}
