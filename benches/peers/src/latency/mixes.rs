//! The sequences of calls that are timed. Each makes a million or more, so that a hundred or more lie beyond the
//! 99.99th percentile.

use super::Calls;
use crate::support::Rng;

/// A size of 16 to 1023 bytes.
fn small(rng: &mut Rng) -> usize {
    rng.size(16, 6)
}

/// Replaces random blocks among 100,000 small ones, and calls `also` after each. The heap's first turn is not timed.
fn replace(calls: &mut Calls, turns: usize, mut also: impl FnMut(&mut Calls, &mut Rng)) {
    const LIVE: usize = 100_000;

    let mut rng = Rng::new(6);
    let mut blocks: Vec<_> = (0..LIVE).map(|_| calls.allocate(small(&mut rng))).collect();
    for turn in 0..LIVE + turns {
        if turn == LIVE {
            calls.forget_times();
        }
        let block = calls.allocate(small(&mut rng));
        calls.free(std::mem::replace(&mut blocks[rng.below(LIVE)], block));
        also(calls, &mut rng);
    }
}

/// Small blocks are replaced at random in a heap of steady size.
pub fn steady(calls: &mut Calls) {
    replace(calls, 1_000_000, |_, _| {});
}

/// A heap grows to 500,000 small blocks and is freed, twice: in the order of allocation, and then at random.
pub fn grow_and_free(calls: &mut Calls) {
    const LIVE: usize = 500_000;

    let mut rng = Rng::new(7);
    let mut blocks = Vec::with_capacity(LIVE);
    for shuffled in [false, true] {
        blocks.extend((0..LIVE).map(|_| calls.allocate(small(&mut rng))));
        if shuffled {
            (1..LIVE).for_each(|last| blocks.swap(last, rng.below(last + 1)));
        }
        blocks.drain(..).for_each(|block| calls.free(block));
    }
}

/// Small blocks are replaced at random, and at one turn in 256 so is one of 32 buffers of 16 KiB to 2 MiB.
pub fn with_buffers(calls: &mut Calls) {
    let mut buffers = [const { None }; 32];
    replace(calls, 600_000, |calls, rng| {
        if rng.below(256) == 0 {
            let buffer = calls.allocate(rng.size(16 << 10, 7));
            if let Some(old) = buffers[rng.below(32)].replace(buffer) {
                calls.free(old);
            }
        }
    });
}
