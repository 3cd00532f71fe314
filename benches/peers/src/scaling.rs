//! Loops over a chosen number of live blocks, for counting instructions. An operation is one free
//! and one allocation.

use crate::support::{Block, Rng};

/// `single` replaces one random block at a time. `waves` frees a random tenth of the heap, then
/// makes it again, so that the blocks pass through any cache in front of the pages.
pub const SHAPES: [&str; 2] = ["single", "waves"];

pub(crate) fn run(shape: &str, live: usize, operations: usize) -> Result<(), String> {
    if live < 10 {
        return Err("at least 10 blocks must be live".into());
    }
    let wave = match shape {
        "single" => 1,
        "waves" => live / 10,
        _ => return Err(format!("no shape is named {shape}")),
    };
    let mut rng = Rng::new(5);
    let mut blocks: Vec<_> = (0..live).map(|_| Block::new(rng.size(16, 4))).collect();
    for _ in 0..operations / wave {
        for _ in 0..wave {
            blocks.swap_remove(rng.below(blocks.len()));
        }
        for _ in 0..wave {
            blocks.push(Block::new(rng.size(16, 4)));
        }
    }
    // Tearing the heap down is not part of the count.
    std::mem::forget(blocks);
    Ok(())
}
