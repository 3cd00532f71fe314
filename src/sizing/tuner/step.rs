//! One step: read the evidence, decide, and move.

use std::sync::Arc;

use super::damper::Damper;
use super::proposal::{Claimant, Group, propose};
use crate::sizing::advice::Consumer;
use crate::sizing::market::{Market, Stall};
use crate::sizing::sizes::Sizes;

/// The step limit: one step moves at most this part of the memory that is traded.
const STRIDE: usize = 4;
/// A component that was not used for this many steps no longer holds room that it does not fill.
const IDLE_STEPS: u32 = 16;

/// What each consumer has of its component: its share, brought in line with what has happened since.
fn positions(stall: &Stall) -> Vec<usize> {
    if stall.consumers[0].is_work_areas() {
        return vec![stall.size];
    }
    let mut sizes: Vec<_> = stall.consumers.iter().map(|cache| cache.share().unwrap_or(cache.size())).collect();
    let sum = sizes.iter().map(|&size| size as u128).sum::<u128>();
    if sum > stall.size as u128 {
        return sizes.iter().map(|&size| (size as u128 * stall.size as u128 / sum) as usize).collect();
    }
    // What the component has gained belongs to those that filled it, and the rest to the largest.
    let mut left = stall.size - sum as usize;
    for (size, cache) in sizes.iter_mut().zip(&stall.consumers) {
        let more = cache.size().saturating_sub(*size).min(left);
        (*size, left) = (*size + more, left - more);
    }
    sizes.iter_mut().max().into_iter().for_each(|size| *size += left);
    sizes
}

/// Ages the evidence, of which the fresh part counts with `weight`, and moves memory if that is due.
/// Returns whether it did, and the evictions, which are to be run with no lock held.
pub(super) fn step(sizes: &Sizes, market: &Market, damper: &mut Damper, weight: f32) -> (bool, impl FnOnce() + use<>) {
    let group = |stall: &Stall| {
        let claimant = |(consumer, size): (&Arc<Consumer>, usize)| Claimant {
            trends: consumer.advance(weight, stall.busy),
            size,
            max: consumer.max(),
        };
        let claimants = stall.consumers.iter().zip(positions(stall)).map(claimant).collect();
        Group { claimants, floor: stall.floor, ceiling: stall.ceiling }
    };
    let groups: Vec<_> = market.stalls.iter().map(group).collect();
    let consumers = || market.stalls.iter().flat_map(|stall| &stall.consumers);
    let changes = (consumers().count() >= 2).then(|| propose(&groups, market.free, market.step)).flatten();
    let changes = changes.unwrap_or_default();
    let moves = damper.admits(consumers().map(|one| Arc::as_ptr(one).addr()).zip(changes.iter().copied()).collect());

    let stride = (groups.iter().map(Group::size).sum::<usize>() / STRIDE).max(market.step);
    let taken: usize = changes.iter().filter(|change| change.is_negative()).map(|change| change.unsigned_abs()).sum();
    let part = (stride as f64 / taken as f64).min(1.0);
    let (mut changes, mut trades, mut kept) = (changes.into_iter(), Vec::new(), Vec::new());
    for (stall, group) in market.stalls.iter().zip(&groups) {
        if group.claimants.iter().any(|claimant| claimant.trends.idle_steps() < IDLE_STEPS) {
            kept.push(stall);
        }
        if moves {
            let mut sum = 0;
            for ((consumer, claimant), change) in stall.consumers.iter().zip(&group.claimants).zip(&mut changes) {
                let change = (change as f64 * part) as isize;
                consumer.set_share(Some(claimant.size.saturating_add_signed(change)));
                sum += change;
            }
            trades.push((stall, (sum as f64 / market.step as f64).round() as isize * market.step as isize));
        }
    }
    (moves, sizes.trade(&trades, &kept))
}
