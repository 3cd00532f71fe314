//! Owners that take blocks of one page, against each other and against a free.

use std::sync::Arc;

use super::{Block, assert_all_returned, check, spawn};
use crate::budget::{Account, Kind, NO_LIMIT};
use crate::heap::{self, Owner};

/// A page holds four of these, two in each of its slices.
const SIZE: usize = 8 << 10;

fn owners<const N: usize>() -> [Arc<Owner>; N] {
    [(); N].map(|()| Arc::new(Owner::open(&Account::process(), Kind::Session, "", NO_LIMIT).unwrap()))
}

fn block_of(owner: &Owner, fill: u8) -> Block {
    owner.enter(|| Block::new(SIZE, fill))
}

fn assert_all_credited(owners: &[Arc<Owner>]) {
    owners.iter().for_each(|owner| assert_eq!(owner.used(), 0));
    assert_all_returned();
}

#[test]
fn a_page_becomes_shared_while_its_first_owner_frees() {
    check(2, || {
        let owners = owners::<2>();
        let sent = [1, 2, 3].map(|fill| block_of(&owners[0], fill));
        let other = spawn(move || drop(sent));
        drop(block_of(&owners[1], 4));
        other.join().unwrap();
        assert_all_credited(&owners);
    });
}

#[test]
fn two_owners_share_a_page_at_once() {
    check(2, || {
        let owners = owners::<3>();
        let [kept, sent, spare] = [1, 2, 3].map(|fill| block_of(&owners[0], fill));
        // Each thread gets a block of the private page into its bin, and the two lie in different slices.
        let theirs = Arc::clone(&owners[1]);
        let other = spawn(move || {
            drop(sent);
            block_of(&theirs, 4)
        });
        drop(spare);
        let mine = block_of(&owners[2], 5);
        let taken = other.join().unwrap();
        owners.iter().for_each(|owner| assert_eq!(owner.used(), SIZE));
        drop((kept, taken, mine));
        heap::flush();
        assert_all_credited(&owners);
    });
}
