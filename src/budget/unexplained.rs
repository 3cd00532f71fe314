//! The heap's bytes that no session, pool, cache or work area answers for.

use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::Relaxed;

use super::ledger::{self, Ledger};
use super::slot::{AccountSlot, Kind};
use super::{Tag, process};

/// The figure is taken again when the process's total has moved by this much, and by [`STEP_EACH`] more for each account
/// that the last count has visited.
const STEP: usize = 512 << 10;
const STEP_EACH: usize = 2 << 10;

/// The last figure, the process's total then, and the step to the next. Threads that race only count once too often.
static FIGURE: AtomicUsize = AtomicUsize::new(0);
static TOTAL: AtomicUsize = AtomicUsize::new(0);
static NEXT_STEP: AtomicUsize = AtomicUsize::new(0);

/// What threads have allocated outside any owner, what closed owners have left, and the free room in pages, less the
/// bytes that owners have only stated. Only its changes mean much. It may be a little old.
#[inline]
pub(crate) fn unexplained() -> isize {
    match process().total().abs_diff(TOTAL.load(Relaxed)) < NEXT_STEP.load(Relaxed) {
        true => FIGURE.load(Relaxed) as isize,
        false => unexplained_now(),
    }
}

/// [`unexplained`], as it is now.
#[cold]
pub(crate) fn unexplained_now() -> isize {
    let (mut ledger, mut visits) = (ledger::lock(), 0);
    let mut sum = |ledger: &mut Ledger, parent: &'static AccountSlot, counts: fn(Kind) -> bool| {
        let (mut next, mut sum) = (ledger.links(parent).child, 0usize);
        while let Some(child) = next {
            sum = sum.wrapping_add(if counts(ledger.links(child).kind) { child.total() } else { 0 });
            (next, visits) = (ledger.links(child).next, visits + 1);
        }
        sum
    };
    let below_root = sum(&mut ledger, process(), |kind| kind != Kind::Aggregate);
    let threads = sum(&mut ledger, Tag::PRIVATE_AREA.slot(), |kind| kind == Kind::Thread);
    let total = process().total();
    let figure = total.wrapping_sub(below_root).wrapping_add(threads);
    FIGURE.store(figure, Relaxed);
    TOTAL.store(total, Relaxed);
    NEXT_STEP.store(STEP + visits * STEP_EACH, Relaxed);
    figure as isize
}
