//! What keeps memory from shuttling: a proposal must be repeated, and more often after a reversal.

/// The steps in a row that must point the same way.
const LEAST_PATIENCE: u32 = 2;
const MOST_PATIENCE: u32 = 8;
/// A reversal after this many steps is a new phase of the load, and no shuttling.
const PHASE: u32 = 16;
/// After this many steps without shuttling, the patience halves.
const CALM: u32 = 64;

/// A change of size for each consumer, by its address.
pub(super) type Direction = Vec<(usize, isize)>;

fn agreement(a: &Direction, b: &Direction) -> f64 {
    let product = |&(id, change): &(usize, isize)| Some(change as f64 * b.iter().find(|other| other.0 == id)?.1 as f64);
    a.iter().filter_map(product).sum()
}

pub(super) struct Damper {
    proposed: Direction,
    repeats: u32,
    moved: Direction,
    since_move: u32,
    since_shuttle: u32,
    patience: u32,
}

impl Damper {
    pub(super) fn new() -> Self {
        let (proposed, moved) = (Vec::new(), Vec::new());
        Self { proposed, repeats: 0, moved, since_move: 0, since_shuttle: 0, patience: LEAST_PATIENCE }
    }

    /// By how much the time between steps is stretched, so that the trends span a load that swings.
    pub(super) fn slowness(&self) -> u32 {
        (self.patience / LEAST_PATIENCE).pow(2)
    }

    /// Whether to follow this step's proposal, which is empty if there is none.
    pub(super) fn admits(&mut self, proposal: Direction) -> bool {
        self.repeats = if agreement(&proposal, &self.proposed) > 0.0 { self.repeats.saturating_add(1) } else { 1 };
        self.proposed = proposal;
        self.since_move = self.since_move.saturating_add(1);
        self.since_shuttle += 1;
        if self.since_shuttle == CALM {
            (self.since_shuttle, self.patience) = (0, (self.patience / 2).max(LEAST_PATIENCE));
        }
        // A correction that is mostly sideways is no reversal.
        let lengths = (agreement(&self.proposed, &self.proposed) * agreement(&self.moved, &self.moved)).sqrt();
        let reverses = agreement(&self.proposed, &self.moved) < -lengths / 2.0;
        if self.repeats < if reverses { self.patience } else { LEAST_PATIENCE } {
            return false;
        }
        if reverses && self.since_move <= PHASE {
            (self.since_shuttle, self.patience) = (0, (self.patience * 2).min(MOST_PATIENCE));
        }
        (self.moved, self.since_move) = (self.proposed.clone(), 0);
        true
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_load_that_swings_is_followed_less_and_less() {
        for (period, most) in [(1, 0), (2, 10), (3, 10), (5, 12)] {
            let (mut damper, mut ways) = (Damper::new(), Vec::new());
            for step in 0..200 {
                let way = if step / period % 2 == 0 { 1 } else { -1 };
                ways.extend(damper.admits(vec![(0, way), (1, -way)]).then_some(way));
            }
            ways.dedup();
            assert!(ways.len().saturating_sub(1) <= most, "{} turns at a period of {period}", ways.len());
            assert!((0..MOST_PATIENCE).any(|_| damper.admits(vec![(0, 1), (1, -1)])));
        }
    }
}
