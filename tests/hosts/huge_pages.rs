//! Huge pages go to a dense heap and to no other.
#![cfg(not(granule_plain_os))]

use std::fs;
use std::hint::black_box;
use std::sync::atomic::Ordering::Relaxed;

use granule::{KIB, MIB};

use crate::common::host::HIDES_PAGEMAP;
use crate::common::isolated;

/// Whether the process has asked for huge pages in any of its mappings.
fn asks_for_huge_pages() -> bool {
    let maps = fs::read_to_string("/proc/self/smaps").unwrap();
    maps.lines().any(|line| line.starts_with("VmFlags:") && line.contains(" hg"))
}

#[test]
fn only_a_heap_that_is_known_to_be_dense_gets_them() {
    let kernel_has_them = fs::exists("/sys/kernel/mm/transparent_hugepage").unwrap();
    for (touched, hidden) in [(256 * KIB, false), (1, false), (256 * KIB, true)] {
        isolated(|| {
            HIDES_PAGEMAP.store(hidden, Relaxed);
            let block = |_| {
                let mut block = Vec::with_capacity(256 * KIB);
                block.resize(touched, 1u8);
                block
            };
            let _heap = black_box(Vec::from_iter((0..48 * MIB / (256 * KIB)).map(block)));
            assert_eq!(asks_for_huge_pages(), kernel_has_them && touched > 1 && !hidden);
        });
    }
}
