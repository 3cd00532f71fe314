//! The `checked` feature. Each fault is made on purpose, in a process that it is to abort.

#[path = "../common/mod.rs"]
mod common;

use std::alloc::{GlobalAlloc, Layout, System};
use std::hint::black_box;

use common::{Process, isolated};
use granule::allocator_api2::alloc::Allocator;
use granule::{Granule, KIB, MIB, instance};

#[global_allocator]
static ALLOC: Granule = Granule::new();

/// A small block, one from a page of few blocks, an extent, and a mapping.
const SIZES: [usize; 4] = [24, 20 * KIB, MIB, 20 * MIB];

fn layout(size: usize) -> Layout {
    Layout::from_size_align(size, 8).unwrap()
}

fn block(size: usize) -> *mut u8 {
    // SAFETY: no size here is 0.
    black_box(unsafe { ALLOC.alloc(layout(size)) })
}

fn free(block: *mut u8, size: usize) {
    // SAFETY: the feature aborts before it follows a pointer that is not a live block of this size.
    unsafe { ALLOC.dealloc(black_box(block), layout(size)) }
}

/// Frees a new block and then changes a byte of it.
fn write_after_free(size: usize, offset: usize) {
    let stale = block(size);
    free(stale, size);
    // SAFETY: the feature keeps a freed block mapped and out of use.
    unsafe { stale.add(offset).write_volatile(7) };
}

#[track_caller]
fn aborts_with(words: &str, fault: impl FnOnce()) {
    if let Some(output) = Process::new().outcome(fault) {
        assert!(!output.status.success() && !output.stderr.contains("panicked"), "{}", output.stderr);
        assert!(output.stderr.contains(&format!("granule: {words}")), "no {words:?} in {:?}", output.stderr);
    }
}

#[test]
fn a_double_free_is_named() {
    for size in SIZES {
        aborts_with("double free", || {
            let first = block(size);
            free(first, size);
            let _would_reuse_it = block(size);
            free(first, size);
        });
    }
    aborts_with("double free", || {
        let session = instance().session("alice").open().unwrap();
        let block = session.allocate(layout(40)).unwrap().cast::<u8>().as_ptr();
        free(block, 40);
        free(block, 40);
    });
}

#[test]
fn a_wrong_layout_is_named() {
    for size in SIZES {
        aborts_with("wrong layout", || free(block(size), size - 1));
    }
    // SAFETY: as in `free`.
    aborts_with("wrong layout", || unsafe { ALLOC.dealloc(block(64), layout(64).align_to(16).unwrap()) });
    // SAFETY: as in `free`.
    aborts_with("wrong layout", || _ = unsafe { ALLOC.realloc(block(64), layout(60), 62) });
}

#[test]
fn a_foreign_pointer_is_named() {
    // SAFETY: the layout is not empty.
    aborts_with("foreign pointer", || free(unsafe { System.alloc(layout(24)) }, 24));
    aborts_with("foreign pointer", || free([0u64; 3].as_mut_ptr().cast(), 24));
    aborts_with("foreign pointer", || free(std::ptr::without_provenance_mut(4096), 20 * MIB));
    aborts_with("foreign pointer", || free(block(64).wrapping_add(8), 56));
}

#[test]
fn a_write_after_free_is_named() {
    let then = |size: usize, offset: usize, later: fn(usize)| {
        aborts_with(&format!("write after free: at offset {offset} "), || {
            write_after_free(size, offset);
            later(size);
            panic!("it went unnoticed");
        });
    };
    for size in SIZES {
        then(size, 3, |size| _ = block(size));
        then(size, size / 2, |size| (0..5000).for_each(|_| free(block(size), size)));
        then(size, size / 2, |_| instance().trim());
        then(size, size / 2, |_| std::process::exit(0));
    }
}

#[test]
fn a_right_program_runs_and_its_accounts_stay_exact() {
    isolated(|| {
        let session = instance().session("alice").open().unwrap();
        let mut lists = vec![Vec::new(); 50];
        session.enter(|| (0..400_000).for_each(|number| lists[number % 50].push(number.to_string())));
        let mut long = session.enter(Vec::new);
        (0..30).for_each(|_| long.extend_from_slice(&vec![1u8; MIB]));
        long.truncate(100);
        long.shrink_to_fit();
        std::thread::spawn(move || drop(lists)).join().unwrap();
        assert_eq!((session.used(), long), (0, vec![1; 100]));
        instance().verify().unwrap();
    });
}

#[test]
fn refills_at_the_limit_lose_no_block() {
    isolated(|| {
        let mut held = Vec::with_capacity(200);
        instance().trim();
        let before = instance().used();
        instance().set_limit(before + 2 * MIB).unwrap();
        // The quarantine alone would pass the limit, so refills have to empty it.
        let refused = (0..1000).any(|_| {
            held.clear();
            held.resize_with(200, Vec::<u8>::new);
            held.iter_mut().any(|block| block.try_reserve_exact(1000).is_err())
        });
        drop(held);
        instance().remove_limit();
        instance().trim();
        assert!(!refused && instance().used() <= before + 256 * KIB, "{} after {before}", instance().used());
        instance().verify().unwrap();
    });
}
