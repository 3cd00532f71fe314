//! The best division of some units between claimants whose costs may have any shape.
//!
//! A greedy search by slopes would stop in front of a cliff, such as the size at which a sort fits.

/// The least cost of each number of units, and how to reach it.
pub(super) struct Division {
    pub(super) costs: Vec<f64>,
    /// For each claimant and each total up to it: the units that it gets.
    choices: Vec<Vec<usize>>,
}

impl Division {
    /// Each claimant gives its cost for 0 to `units` units, which is infinite where it cannot go.
    pub(super) fn of(claimants: impl Iterator<Item = Vec<f64>>, units: usize) -> Self {
        let mut costs = vec![f64::INFINITY; units + 1];
        costs[0] = 0.0;
        let add = |claimant: Vec<f64>| {
            let best = |total: usize| {
                let options = (0..=total).map(|own| (costs[total - own] + claimant[own], own));
                options.fold((f64::INFINITY, 0), |best, option| if option.0 < best.0 { option } else { best })
            };
            let choice;
            (costs, choice) = (0..=units).map(best).unzip();
            choice
        };
        let choices = claimants.map(add).collect();
        Self { costs, choices }
    }

    /// What each claimant gets of `total`.
    pub(super) fn split(&self, mut total: usize) -> Vec<usize> {
        let mut parts = vec![0; self.choices.len()];
        for (part, choice) in parts.iter_mut().zip(&self.choices).rev() {
            *part = choice[total];
            total -= *part;
        }
        parts
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn it_finds_a_gain_behind_a_cliff() {
        let slope = vec![8.0, 6.0, 4.0, 2.0, 0.0];
        let cliff = vec![7.0, 7.0, 7.0, 0.0, 0.0];
        let division = Division::of([slope, cliff].into_iter(), 4);
        assert_eq!((division.costs[4], division.split(4)), (6.0, vec![1, 3]));
        assert_eq!((division.costs[2], division.split(2)), (11.0, vec![2, 0]));
    }
}
