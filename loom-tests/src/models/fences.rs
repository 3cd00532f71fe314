//! Litmus tests of the models' own fences, which must order what the real ones do and no more.

use std::sync::Arc;
use std::sync::atomic::AtomicBool as Outcome;

use super::{check, spawn};
use crate::sync::atomic::Ordering::{Relaxed, SeqCst};
use crate::sync::atomic::{AtomicBool, fence};
use crate::sync::{heavy_fence, light_fence};

fn heavy() {
    assert!(heavy_fence());
}

fn full() {
    fence(SeqCst);
}

/// Two threads each store to a flag, run their fence, and load the other's flag. Returns whether both can miss it.
fn both_can_miss(one: fn(), other: fn()) -> bool {
    let found = &*Box::leak(Box::new(Outcome::new(false)));
    for fences in [[one, other], [other, one]] {
        check(4, move || {
            let flags = Arc::new([AtomicBool::new(false), AtomicBool::new(false)]);
            let sees = move |side: usize| {
                flags[side].store(true, Relaxed);
                fences[side]();
                flags[1 - side].load(Relaxed)
            };
            let theirs = sees.clone();
            let thread = spawn(move || theirs(1));
            found.fetch_or(!(sees(0) | thread.join().unwrap()), Relaxed);
        });
    }
    found.load(Relaxed)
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
