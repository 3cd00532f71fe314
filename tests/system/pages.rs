//! Kernels whose page is 16 or 64 KiB.

use std::sync::atomic::Ordering::Relaxed;
use std::thread;

use granule::{KIB, MIB, instance};

use crate::common::kernel::Baseline;
use crate::common::{Process, Rng, assert_at_most};
use crate::mock;

fn is_all(bytes: &[u8], fill: u8) -> bool {
    bytes[0] == fill && bytes[1..] == bytes[..bytes.len() - 1]
}

/// Blocks of every kind are freed between their neighbours, and the holes are returned and reused.
fn churn_between_neighbours(seed: u64) {
    let mut rng = Rng::new(seed);
    let mut blocks: Vec<Vec<u8>> = vec![vec![1]; 600];
    for _ in 0..6 {
        for block in blocks.iter_mut() {
            assert!(is_all(block, block[0]) && block[0] != 0, "a neighbour's release damaged a block");
            let size = if rng.below(300) == 0 { rng.size(8 * MIB, 16 * MIB) } else { rng.size(4 * KIB, 256 * KIB) };
            match rng.below(3) {
                0 => *block = vec![0; size],
                1 => {
                    block.resize(size, block[0]);
                    block.shrink_to_fit();
                    continue;
                }
                _ => continue,
            }
            assert!(is_all(block, 0), "a zeroed block has old contents");
            block.fill(1 + rng.below(255) as u8);
        }
        instance().trim();
    }
}

#[test]
fn every_range_is_aligned_to_a_larger_page_and_no_neighbour_is_damaged() {
    for page in [16 * KIB, 64 * KIB].into_iter().filter(|&page| page >= mock::real_page()) {
        Process::new().env(mock::PAGE_SIZE.to_str().unwrap(), page.to_string()).run(|| {
            let baseline = Baseline::now();
            (0..2).for_each(|seed| thread::spawn(move || churn_between_neighbours(seed)).join().unwrap());
            let mut huge = vec![1u8; 11 * MIB + 1];
            huge.resize(40 * MIB + 1, 1);
            assert!(is_all(&huge, 1));
            drop(huge);
            instance().trim();
            instance().verify().unwrap();
            assert!(mock::RANGES.load(Relaxed) > 100, "the crate did not meet the mock");
            assert_eq!(mock::MISALIGNED.load(Relaxed), 0);
            assert_at_most(baseline.resident(), 8 * MIB, "resident after trim");
        });
    }
}
