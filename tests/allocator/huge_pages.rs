//! Transparent huge pages go under memory that is being filled, and under no other.

use std::collections::HashMap;
use std::hint::black_box;
use std::time::Duration;

use granule::{Config, KIB, MIB};

use crate::common::kernel::{self, Baseline};
use crate::common::pile::{Pile, Shape};
use crate::common::{Process, TUNED, assert_at_most, isolated, within};

const PAGE: usize = 4 * KIB;

/// Whether the kernel gives this process huge pages when it asks, and has pages of [`PAGE`] otherwise.
fn are_offered() -> bool {
    let setting = std::fs::read_to_string("/sys/kernel/mm/transparent_hugepage/enabled");
    TUNED && has_usual_pages() && setting.is_ok_and(|setting| !setting.contains("[never]"))
}

fn has_usual_pages() -> bool {
    // SAFETY: it only reads a setting.
    unsafe { libc::sysconf(libc::_SC_PAGESIZE) as usize == PAGE }
}

/// Fills small blocks and one huge block. The pauses let the background thread see the huge one.
fn fill() -> (Pile, Vec<u8>) {
    let mut long = Vec::with_capacity(64 * MIB);
    for step in 1..=16 {
        long.resize(step * 4 * MIB, 1);
        std::thread::sleep(Duration::from_millis(2));
    }
    (Pile::new(Shape::mixed(16, KIB), 64 * MIB, 1), black_box(long))
}

#[test]
fn a_heap_that_is_being_filled_asks_for_them() {
    isolated(|| {
        let _small = Pile::new(Shape::mixed(16, KIB), 64 * MIB, 1);
        let advised = kernel::advised_huge();
        assert!(advised >= 48 * MIB || !are_offered(), "{advised} bytes");
    });
    isolated(|| {
        let mut long = Vec::with_capacity(256 * MIB);
        long.resize(8 * MIB, 1u8);
        black_box(&mut long);
        assert!(!are_offered() || within(Duration::from_secs(60), || kernel::advised_huge() >= 256 * MIB));
    });
}

#[test]
fn the_parameter_turns_them_off() {
    Process::new().env("GRANULE_HUGE_PAGES", "off").run(|| {
        let _filled = fill();
        assert_eq!(kernel::advised_huge(), 0);
    });
    isolated(|| {
        let _before = fill();
        granule::instance().configure(Config::new().huge_pages(false)).unwrap();
        let _after = fill();
        assert_eq!(kernel::advised_huge(), 0);
    });
}

#[test]
fn buffers_that_are_barely_written_cost_what_is_written() {
    for (count, capacity, written, loaded) in [
        (4000, 128 * KIB, 200, 0),
        (4000, 128 * KIB, 200, 40 * MIB),
        (4000, 32 * KIB, 200, 40 * MIB),
        (100, MIB, 200, 40 * MIB),
        (40, 16 * MIB, 2_200_000, 0),
    ] {
        isolated(|| {
            let _loaded = Pile::new(Shape::fixed(KIB), loaded, 1);
            let (baseline, mut buffers) = (Baseline::now(), Vec::with_capacity(count));
            for _ in 0..count {
                buffers.push(Vec::with_capacity(capacity));
                buffers.last_mut().unwrap().resize(written, 7u8);
            }
            black_box(&buffers);
            std::thread::sleep(Duration::from_millis(50));
            if has_usual_pages() {
                let bound = count * written.next_multiple_of(PAGE) * 5 / 4 + 8 * MIB;
                assert_at_most(baseline.peak(), bound, format_args!("{count} of {capacity} bytes after {loaded}"));
            }
        });
    }
}

#[test]
fn a_sparse_table_costs_its_control_bytes_and_the_pages_of_its_entries() {
    isolated(|| {
        let baseline = Baseline::now();
        let mut table: HashMap<u64, [u64; 7]> = HashMap::with_capacity(5_000_000);
        for key in 0..2000 {
            table.insert(key, [key; 7]);
            if key % 100 == 0 {
                std::thread::sleep(Duration::from_millis(2));
            }
        }
        black_box(&table);
        if has_usual_pages() {
            assert_at_most(baseline.peak(), 8 * MIB + 2000 * PAGE + 2 * MIB, "a table for five million");
        }
    });
}

#[test]
fn zeroed_vectors_that_are_barely_written_are_not_cleared_by_hand() {
    isolated(|| {
        let (baseline, faults) = (Baseline::now(), kernel::faults());
        for turn in 0..200 {
            let mut zeroed = black_box(vec![0u8; (16 + turn % 17) * MIB]);
            assert_eq!((zeroed[0], zeroed[9 * MIB]), (0, 0));
            (zeroed[0], zeroed[9 * MIB]) = (1, 1);
            black_box(zeroed);
        }
        assert_at_most(baseline.peak(), 2 * MIB, "zeroed vectors");
        assert!(kernel::faults() - faults <= 200 * 10 || !TUNED);
    });
}

#[test]
fn vectors_that_double_side_by_side_cost_about_their_lengths() {
    // Each stops just after it has doubled, where most of its room is unwritten.
    for (count, len) in [(16, 4 * MIB + 64 * KIB), (8, 16 * MIB + 64 * KIB), (200, 520 * KIB)] {
        isolated(|| {
            let (baseline, mut vectors) = (Baseline::now(), vec![Vec::new(); count]);
            for _ in 0..len / PAGE {
                vectors.iter_mut().for_each(|vector| vector.extend_from_slice(&[1u8; PAGE]));
            }
            black_box(&vectors);
            granule::instance().trim();
            assert_at_most(baseline.resident(), count * len * 5 / 4, format_args!("{count} vectors of {len} bytes"));
        });
    }
}
