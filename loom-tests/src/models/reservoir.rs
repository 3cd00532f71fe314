//! Claims of extents against each other, and against the return of memory to the system.

use super::{Block, assert_all_returned, check, spawn};
use crate::heap;

const LARGE: usize = 80 << 10;

#[test]
fn two_claims_never_overlap() {
    check(2, || {
        drop(Block::new(LARGE, 1));
        let other = spawn(|| Block::new(LARGE, 2));
        let blocks = (Block::new(LARGE, 3), other.join().unwrap());
        heap::verify().unwrap();
        drop(blocks);
        assert_all_returned();
    });
}

#[test]
fn a_claim_races_with_the_release_of_its_slices() {
    check(3, || {
        let anchor = Block::new(LARGE, 1);
        drop(Block::new(LARGE, 2));
        let releaser = spawn(crate::reservoir::release_all);
        let block = Block::new(LARGE, 3);
        releaser.join().unwrap();
        drop((anchor, block));
        assert_all_returned();
    });
}
