//! Litmus tests of the models' own fences and `SeqCst` accesses, which must order what the real ones do and no more.

use std::sync::Arc;
use std::sync::atomic::AtomicBool;

use super::{check, spawn};
use crate::sync::atomic::Ordering::{Acquire, Relaxed, Release, SeqCst};
use crate::sync::atomic::{AtomicUsize, Ordering, fence};
use crate::sync::{heavy_fence, light_fence};

fn heavy() {
    assert!(heavy_fence());
}

fn full() {
    fence(SeqCst);
}

/// How a thread stores to its own flag, the fence that it then runs, and how it loads the other thread's flag.
type Side = (Ordering, fn(), Ordering);

/// Whether each of two threads can miss the other's store.
fn sides_can_miss(one: Side, other: Side) -> bool {
    let found = &*Box::leak(Box::new(AtomicBool::new(false)));
    for sides in [[one, other], [other, one]] {
        check(4, move || {
            let flags = Arc::new([AtomicUsize::new(0), AtomicUsize::new(0)]);
            let sees = move |number: usize| {
                let (store, fence, load) = sides[number];
                flags[number].store(1, store);
                fence();
                flags[1 - number].load(load) == 1
            };
            let theirs = sees.clone();
            let thread = spawn(move || theirs(1));
            found.fetch_or(!(sees(0) | thread.join().unwrap()), Relaxed);
        });
    }
    found.load(Relaxed)
}

fn both_can_miss(one: fn(), other: fn()) -> bool {
    sides_can_miss((Relaxed, one, Relaxed), (Relaxed, other, Relaxed))
}

#[test]
fn a_heavy_fence_pairs_with_any_fence() {
    assert!(!both_can_miss(heavy, light_fence));
    assert!(!both_can_miss(heavy, full));
    assert!(!both_can_miss(heavy, heavy));
}

#[test]
fn a_light_fence_pairs_with_no_other_fence() {
    assert!(both_can_miss(light_fence, light_fence));
    assert!(both_can_miss(light_fence, full));
}

#[test]
fn a_heavy_fence_needs_a_fence_on_the_other_side() {
    assert!(both_can_miss(heavy, || {}));
}

#[test]
fn accesses_need_no_fence_only_if_all_four_are_seq_cst() {
    let strict: Side = (SeqCst, || {}, SeqCst);
    assert!(!sides_can_miss(strict, strict));
    assert!(sides_can_miss(strict, (Release, || {}, SeqCst)));
    assert!(sides_can_miss(strict, (SeqCst, || {}, Acquire)));
}
