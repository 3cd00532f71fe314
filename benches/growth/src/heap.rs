//! The allocator beside parked threads, and large blocks of zeros.

use std::alloc::{GlobalAlloc, Layout, System};
use std::hint::black_box;

use granule::{KIB, MIB};

use crate::probe::{mix, park, print_mib, timed};

fn make_rows(count: usize) {
    black_box((0..count).map(|row| vec![1u8; 16 + mix(row) % 200]).collect::<Vec<_>>());
}

/// Times `work` on this thread, beside `threads` that have each allocated a little.
fn beside(threads: usize, label: &str, count: usize, work: fn()) {
    park(threads, || make_rows(100));
    let parked = measure::resident();
    timed(label, count, &mut || (0..count).for_each(|_| work()));
    print_mib("resident before the work", parked);
    print_mib("peak", measure::peak());
}

pub fn buffer(threads: usize) {
    beside(threads, "a buffer of 256 KiB", 20_000, || drop(black_box(vec![1u8; 256 * KIB])));
}

pub fn rows(threads: usize) {
    beside(threads, "10,000 small rows", 500, || make_rows(10_000));
}

/// What `vec![0; n]` does, on the system's allocator for 0 and on granule for 1.
pub fn zeroed(which: usize) {
    const BLOCKS: usize = 1000;
    let allocator: &dyn GlobalAlloc = if which == 0 { &System } else { &crate::ALLOC };
    let one = |layout: Layout| {
        // SAFETY: the layout is not empty, the writes lie in the block, and it is freed with its layout.
        unsafe {
            let block = black_box(allocator.alloc_zeroed(layout));
            assert!(!block.is_null());
            (0..4).for_each(|quarter| block.add(quarter * (layout.size() / 4)).write_volatile(1));
            allocator.dealloc(block, layout);
        }
    };
    let sizes = [("16 MiB", 16 * MIB, 1), ("32 MiB", 32 * MIB, 1), ("16 to 32 MiB", 16 * MIB, 16 * MIB)];
    for (label, least, spread) in sizes {
        let layout = |turn| Layout::array::<u8>(least + mix(turn) % spread).unwrap();
        timed(label, BLOCKS, &mut || (0..BLOCKS).map(layout).for_each(one));
    }
    print_mib("peak", measure::peak());
}
