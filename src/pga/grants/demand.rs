//! The arithmetic of the global bound.

use crate::budget::effort::note_visits;
use crate::units::KIB;

/// The bound is never lower, so that every area can make progress.
pub(in crate::pga) const LEAST_BOUND: usize = 256 * KIB;
/// What a merge would like to read of a run at a time.
pub(in crate::pga) const IO_SIZE: usize = 256 * KIB;

/// What an area does with less than its optimal size.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(in crate::pga) enum Appetite {
    /// Each byte more is a byte less spilled.
    Hash,
    /// More than its one-pass size buys it nothing.
    Sort,
    /// A sort that has spilled, and so can no longer be optimal.
    SpilledSort,
    /// It cannot do with less.
    Rigid,
}

/// What one area asks for.
#[derive(Clone, Copy, Debug)]
pub(super) struct Demand {
    /// The bytes with which it would not spill. 0 while it is idle.
    pub(super) optimal: usize,
    /// The most that its own limit and those above it let it use.
    pub(super) cap: usize,
    pub(super) appetite: Appetite,
}

impl Demand {
    pub(super) fn want(self) -> usize {
        self.optimal.min(self.cap)
    }

    /// The size at which there are no more runs than buffers to read them with.
    fn one_pass(self) -> usize {
        let size = (self.optimal as f64 * IO_SIZE as f64).sqrt() as usize;
        size.max(LEAST_BOUND).min(self.want())
    }

    /// What it is due under `bound`. That never falls as the bound rises.
    pub(super) fn share(self, bound: usize) -> usize {
        match self.appetite {
            Appetite::Rigid => self.want(),
            Appetite::Hash => self.want().min(bound),
            Appetite::Sort if self.want() <= bound => self.want(),
            Appetite::SpilledSort if bound == usize::MAX => self.want(),
            Appetite::Sort | Appetite::SpilledSort => self.one_pass().min(bound),
        }
    }
}

/// What all are due under `bound`.
pub(super) fn total(demands: impl Iterator<Item = Demand>, bound: usize) -> usize {
    demands.inspect(|_| note_visits(1)).fold(0, |sum, demand| sum.saturating_add(demand.share(bound)))
}

/// The largest bound, to within a KiB, for which all fit into `room`. `usize::MAX` if none is needed.
pub(super) fn global_bound(demands: impl Iterator<Item = Demand> + Clone, room: usize) -> usize {
    if total(demands.clone(), usize::MAX) <= room {
        return usize::MAX;
    }
    if total(demands.clone(), LEAST_BOUND) > room {
        return LEAST_BOUND;
    }
    let (mut low, mut high) = (LEAST_BOUND / KIB, room / KIB);
    while low < high {
        let middle = (low + high).div_ceil(2);
        if total(demands.clone(), middle * KIB) <= room { low = middle } else { high = middle - 1 }
    }
    low * KIB
}

#[cfg(all(test, not(granule_loom)))]
mod tests {
    use super::*;
    use crate::units::MIB;

    fn shares(areas: &[(Appetite, usize)], room: usize) -> Vec<usize> {
        let demands = areas.iter().map(|&(appetite, mib)| Demand { optimal: mib * MIB, cap: usize::MAX, appetite });
        let bound = global_bound(demands.clone(), room * MIB);
        demands.map(|demand| demand.share(bound) / MIB).collect()
    }

    #[test]
    fn over_the_bound_a_sort_takes_one_pass_and_a_hash_the_bound() {
        use Appetite::*;
        assert_eq!(shares(&[(Sort, 60), (Hash, 40), (Hash, 0)], 100), [60, 40, 0]);
        assert_eq!(shares(&[(Sort, 1024), (Hash, 500), (Sort, 10)], 100), [16, 74, 10]);
        assert_eq!(shares(&[(Hash, 90), (Hash, 90), (Rigid, 30)], 100), [35, 35, 30]);
        assert_eq!(shares(&[(SpilledSort, 64), (Sort, 80)], 100), [4, 80]);
    }
}
