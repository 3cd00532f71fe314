//! Where the memory should go, by the evidence of one step.

use super::divide::Division;
use crate::sizing::advice::Trends;

/// The memory is divided in 64 to 128 units.
const UNITS: usize = 128;
/// The dead band: a proposal must save this part of the time that misses and spills take.
const LEAST_GAIN: f64 = 0.03;
/// Or this part by the short trend: after a change of load, the long one is mostly misses of the past.
const PLAIN_GAIN: f64 = 0.2;
/// Moving all of the memory counts as this part of that time, so that nothing moves for a trifle.
const FRICTION: f64 = 0.05;

/// A cache, or the work areas.
pub(super) struct Claimant {
    pub(super) trends: Trends,
    pub(super) size: usize,
    pub(super) max: usize,
}

/// A component, with bounds on the sum of its claimants.
pub(super) struct Group {
    pub(super) claimants: Vec<Claimant>,
    pub(super) floor: usize,
    pub(super) ceiling: usize,
}

impl Group {
    pub(super) fn size(&self) -> usize {
        self.claimants.iter().map(|claimant| claimant.size).sum()
    }
}

/// The change to each claimant of each group, if one is worth making. Groups change by whole steps.
pub(super) fn propose(groups: &[Group], free: usize, step: usize) -> Option<Vec<isize>> {
    let claimants = || groups.iter().flat_map(|group| &group.claimants);
    let whole = groups.iter().map(Group::size).sum::<usize>().saturating_add(free);
    let unit = whole.div_ceil(UNITS).next_power_of_two();
    let units = claimants().map(|claimant| claimant.size / unit).sum::<usize>() + free / unit;
    let seconds = |changes: &mut dyn Iterator<Item = isize>| {
        let each =
            claimants().zip(changes).map(|(one, change)| one.trends.seconds(one.size.saturating_add_signed(change)));
        each.fold([0.0; 2], |sum, [short, long]| [sum[0] + short, sum[1] + long])
    };
    let now = seconds(&mut std::iter::repeat(0));
    let friction = FRICTION * (now[0] + now[1]) / (2 * units.max(1)) as f64;

    let costs = |one: &Claimant| {
        let cost = |own: usize| match one.size % unit + own * unit {
            size if size > one.max.saturating_add(unit).max(one.size) => f64::INFINITY,
            size => one.trends.seconds(size).iter().sum::<f64>() + friction * own.abs_diff(one.size / unit) as f64,
        };
        (0..=units).map(cost).collect()
    };
    let inner: Vec<_> = groups.iter().map(|group| Division::of(group.claimants.iter().map(costs), units)).collect();
    let allowed = |(group, division): (&Group, &Division)| {
        let (present, rest) = (group.size(), group.claimants.iter().map(|one| one.size % unit).sum::<usize>());
        let range = group.floor.min(present)..=group.ceiling.max(present);
        let fits = |size: usize| range.contains(&size) && size.abs_diff(present).is_multiple_of(step);
        (0..=units).map(|own| if fits(rest + own * unit) { division.costs[own] } else { f64::INFINITY }).collect()
    };
    let outer = Division::of(groups.iter().zip(&inner).map(allowed), units);
    let total = (0..=units).min_by(|&a, &b| outer.costs[a].total_cmp(&outer.costs[b]))?;

    let parts = outer.split(total).into_iter().zip(&inner).flat_map(|(own, division)| division.split(own));
    let change = |(own, one): (usize, &Claimant)| (own as isize - (one.size / unit) as isize) * unit as isize;
    let changes: Vec<_> = parts.zip(claimants()).map(change).collect();
    let then = seconds(&mut changes.iter().copied());
    let gains = [now[0] - then[0], now[1] - then[1]];
    let worth_it = gains[1] > LEAST_GAIN * now[1] || gains[0] > PLAIN_GAIN * now[0];
    (gains[0] > 0.0 && gains[1] > 0.0 && worth_it).then_some(changes)
}
