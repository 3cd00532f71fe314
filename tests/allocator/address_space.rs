//! Address space is taken as it is needed, in few mappings, and costs nothing until it is touched.

use std::hint::black_box;

use granule::{GIB, KIB, MIB};

use crate::common::kernel::{self, Baseline};
use crate::common::{Process, assert_at_most, isolated};

/// Takes blocks of `size` until one is refused, frees them, and returns the bytes that it held.
#[cfg(not(granule_plain_os))]
fn exhaust(limit: usize, size: usize) -> usize {
    let mut blocks = Vec::with_capacity(limit / size + 1);
    loop {
        let mut block = Vec::<u8>::new();
        if block.try_reserve_exact(size).is_err() {
            return black_box(blocks).len() * size;
        }
        assert!(blocks.len() < limit / size, "more was granted than the address space holds");
        blocks.push(block);
    }
}

#[cfg(not(granule_plain_os))]
#[test]
fn half_of_a_limited_address_space_is_usable() {
    for limit in [128 * MIB, 512 * MIB, 2 * GIB] {
        // glibc would reserve 64 MiB for the thread that the test harness starts.
        Process::new().rlimit(libc::RLIMIT_AS, limit).env("MALLOC_ARENA_MAX", "1").run(|| {
            // Each size has to recover what the one before it exhausted.
            for size in [limit / 2, MIB, limit / (128 * KIB), limit / 2, 5 * MIB, 100 * KIB, limit / 2] {
                let held = exhaust(limit, size);
                assert!(held >= limit / 2, "{held} of {limit} bytes, in blocks of {size}");
            }
            granule::instance().verify().unwrap();
        });
    }
}

#[test]
fn holes_between_large_blocks_do_not_split_mappings() {
    for size in [136 * KIB, MIB] {
        isolated(|| {
            let baseline = Baseline::now();
            let mut blocks = Vec::new();
            for _ in 0..100 {
                blocks.extend((0..1000).map(|_| Vec::<u8>::with_capacity(size)));
                assert!(baseline.resident() < GIB, "untouched blocks of {size} bytes are resident");
            }
            blocks.iter_mut().step_by(2).for_each(|block| *block = Vec::new());
            black_box(&mut blocks);
            let freed = kernel::mappings();
            granule::instance().trim();
            let trimmed = kernel::mappings();
            assert!(freed.max(trimmed) < 1000, "blocks of {size} bytes: {freed} mappings, {trimmed} after trim");
        });
    }
}

#[cfg(not(granule_plain_os))]
#[test]
fn a_huge_vector_grows_without_a_copy() {
    // The vector starts at its full 512 MiB, or gets there by doubling.
    for first in [512 * MIB, 4 * KIB] {
        isolated(|| {
            let baseline = Baseline::now();
            let (mut vector, mut neighbours) = (Vec::<u8>::new(), Vec::new());
            let doublings = (first.ilog2()..=29).map(|power| 1 << power);
            for length in doublings.chain([768 * MIB]) {
                vector.reserve_exact(length - vector.len());
                let start = vector.len();
                vector.spare_capacity_mut().fill(std::mem::MaybeUninit::new(0xa5));
                // SAFETY: the capacity is at least `length`, and all of it is initialised.
                unsafe { vector.set_len(length) };
                (start..length).step_by(4096).for_each(|at| vector[at] = (at / 4096 % 251) as u8);
                neighbours.push(black_box(Vec::<u8>::with_capacity(length)));
            }
            assert!((0..768 * MIB).step_by(4096).all(|at| vector[at] == (at / 4096 % 251) as u8));
            assert_at_most(baseline.peak(), 800 * MIB, format_args!("peak of a vector that began at {first} bytes"));
        });
    }
}

#[test]
fn untouched_zeroes_are_not_resident() {
    isolated(|| {
        let baseline = Baseline::now();
        for turn in ["first", "second"] {
            let zeroes = black_box(vec![0u8; 1 << 30]);
            assert_at_most(baseline.resident(), 4 * MIB - 1, format_args!("the {turn} GiB of zeroes"));
            assert_eq!([zeroes[0], zeroes[GIB / 2], zeroes[GIB - 1]], [0; 3]);
        }
    });
}
