//! Transparent huge pages go under memory that is being filled, and under no other.

use std::collections::HashMap;
use std::hint::black_box;
use std::time::Duration;

use granule::{Config, KIB, MIB};

use crate::common::kernel::{self, Baseline};
use crate::common::pile::{Pile, Shape};
use crate::common::{Process, Rng, TUNED, assert_at_most, isolated, within};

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

/// Runs `work`, which keeps what it allocates and returns the bytes of the pages that it wrote to.
fn assert_costs_what_is_written(what: std::fmt::Arguments<'_>, work: impl FnOnce(&mut Vec<Vec<u8>>) -> usize) {
    let (baseline, mut kept) = (Baseline::now(), Vec::new());
    let written = work(&mut kept);
    black_box(&kept);
    if has_usual_pages() {
        assert_at_most(baseline.peak(), written * 5 / 4 + 8 * MIB, what);
    }
}

/// Keeps a buffer that has `len` bytes written. Returns the bytes of the pages that those take.
fn keep(kept: &mut Vec<Vec<u8>>, capacity: usize, len: usize) -> usize {
    kept.push(Vec::with_capacity(capacity));
    kept.last_mut().unwrap().resize(len, 7);
    if capacity < PAGE { capacity + size_of::<Vec<u8>>() } else { len.next_multiple_of(PAGE) }
}

#[test]
fn bursts_of_filled_memory_do_not_vouch_for_the_idle_buffers_between_them() {
    for (rounds, filled, buffers) in [(40, 2 * MIB, 100), (20, 8 * MIB, 200), (12, 16 * MIB, 32), (6, 40 * MIB, 200)] {
        isolated(|| {
            let what = format_args!("{rounds} rounds of {filled} bytes and {buffers} buffers");
            assert_costs_what_is_written(what, |kept| {
                let round = |_| {
                    (0..filled / KIB).map(|_| keep(kept, KIB, KIB)).sum::<usize>()
                        + (0..buffers).map(|_| keep(kept, 256 * KIB, 200)).sum::<usize>()
                };
                (0..rounds).map(round).sum()
            });
        });
    }
}

#[test]
fn buffers_that_are_filled_by_chance_do_not_vouch_for_the_others() {
    for (count, capacity, percent) in [(400, 2 * MIB, 20), (800, MIB, 30), (300, 2 * MIB, 50), (100, 8 * MIB, 25)] {
        isolated(|| {
            assert_costs_what_is_written(format_args!("{percent}% of {count} buffers of {capacity} bytes"), |kept| {
                let mut rng = Rng::new(1);
                (0..count).map(|_| keep(kept, capacity, if rng.below(100) < percent { capacity } else { 200 })).sum()
            });
        });
    }
}

#[test]
fn a_filled_vector_does_not_vouch_for_a_block_that_happens_to_be_twice_as_long() {
    for grows in [false, true] {
        isolated(|| {
            assert_costs_what_is_written(format_args!("a table beside a vector (grown: {grows})"), |kept| {
                keep(kept, if grows { MIB } else { 64 * MIB }, MIB);
                (1..=64).for_each(|step| kept[0].resize(step * MIB, 1));
                keep(kept, 128 * MIB, 0);
                for part in kept[1].spare_capacity_mut().chunks_mut(MIB) {
                    part[0].write(1);
                }
                64 * MIB + 128 * PAGE
            });
        });
    }
}

#[test]
fn a_table_that_keeps_doubling_asks_for_them_at_once() {
    Process::new().env("GRANULE_BACKGROUND", "off").run(|| {
        let mut table = HashMap::new();
        for key in 0..2_000_000u64 {
            table.insert(key, key);
        }
        let advised = kernel::advised_huge();
        assert!(advised >= 16 * table.capacity() || !are_offered(), "{advised} bytes");
    });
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
