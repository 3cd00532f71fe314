//! Frees from other threads, sweeps, adoption and thread exit.

use super::{Block, Race, assert_all_returned, check, spawn};
use crate::heap::{self, Sweep};

/// A page holds four of these, and a bin two.
const SIZE: usize = 8000;

#[test]
fn a_remote_free_races_with_allocation() {
    check(2, || {
        // The third overflows the other thread's bin, and so reaches the page.
        let sent = [1, 2, 5].map(|fill| Block::new(SIZE, fill));
        let other = spawn(move || drop(sent));
        let mine = (Block::new(SIZE, 3), Block::new(SIZE, 4));
        other.join().unwrap();
        heap::verify().unwrap();
        drop(mine);
        assert_all_returned();
    });
}

#[test]
fn two_threads_free_the_last_blocks_of_a_page() {
    check(2, || {
        let (first, second) = (Block::new(SIZE, 1), Block::new(SIZE, 2));
        let other = spawn(move || drop(first));
        drop(second);
        heap::exit_thread();
        other.join().unwrap();
        assert_all_returned();
    });
}

#[test]
fn a_page_is_adopted_while_its_thread_exits() {
    check(2, || {
        let kept = Block::new(SIZE, 1);
        // If this thread has gone by then, the other gets its shard and its page.
        let other = spawn(|| Block::new(SIZE, 2));
        heap::exit_thread();
        let adopted = other.join().unwrap();
        heap::verify().unwrap();
        drop((kept, adopted));
        assert_all_returned();
    });
}

#[test]
fn a_remote_free_races_with_adoption() {
    check(2, || {
        let (kept, sent) = spawn(|| (Block::new(SIZE, 1), Block::new(SIZE, 2))).join().unwrap();
        let other = spawn(move || drop((kept, sent)));
        let mine = Block::new(SIZE, 3);
        other.join().unwrap();
        heap::verify().unwrap();
        drop(mine);
        assert_all_returned();
    });
}

#[test]
fn a_sweep_races_with_the_fast_paths() {
    check(3, || {
        drop(Block::new(SIZE, 1));
        let sweeper = spawn(|| heap::sweep(Sweep::All));
        drop(Block::new(SIZE, 2));
        sweeper.join().unwrap();
        assert_all_returned();
    });
}

#[test]
fn an_idle_sweep_races_with_reopening_and_exit() {
    check(2, || {
        drop(Block::new(SIZE, 1));
        heap::sweep(Sweep::Idle);
        let sweeper = spawn(|| heap::sweep(Sweep::Idle));
        // The first reopens the bin, and the second takes the fast paths.
        drop(Block::new(SIZE, 2));
        drop((Block::new(SIZE, 3), Block::new(SIZE, 4)));
        heap::exit_thread();
        sweeper.join().unwrap();
        assert_all_returned();
    });
}

#[test]
fn a_heap_that_wakes_during_a_sweep_is_swept_again() {
    check(3, || {
        let kept = Block::new(SIZE, 1);
        heap::sweep(Sweep::All);
        heap::sweep(Sweep::Idle);
        // The heap sleeps now. It is woken by a free, and perhaps put to sleep and woken once more.
        let sweeper = spawn(|| heap::sweep(Sweep::All));
        drop(kept);
        sweeper.join().unwrap();
        spawn(|| heap::sweep(Sweep::All)).join().unwrap();
        assert_eq!(crate::budget::process().total(), 0);
    });
}

#[test]
fn no_heap_falls_out_of_the_list_when_another_joins_it() {
    check(2, || {
        drop(Block::new(SIZE, 1));
        let sweeper = spawn(|| heap::sweep(Sweep::Idle));
        spawn(|| drop(Block::new(SIZE, 2))).join().unwrap();
        sweeper.join().unwrap();
        spawn(|| heap::sweep(Sweep::All)).join().unwrap();
        assert_eq!(crate::budget::process().total(), 0);
    });
}

/// Both frees may miss the closing of the bin, and the allocation then lowers a top that the sweeper loads.
#[test]
fn a_sweep_races_with_frees_that_miss_the_closing() {
    fn race(allocates: bool) {
        let blocks = (Block::new(SIZE, 1), Block::new(SIZE, 2));
        let sweeper = spawn(|| heap::sweep(Sweep::All));
        drop(blocks);
        let kept = allocates.then(|| Block::new(SIZE, 3));
        sweeper.join().unwrap();
        drop(kept);
    }
    check(2, || race(false));
    check(2, || race(true));
}

/// A refill of this class leaves blocks in the bin, and writes them without the heap's lock.
#[test]
fn a_sweep_races_with_a_refill() {
    Race::check(2, |race| {
        let sweep = |_: &()| heap::sweep(Sweep::All);
        race.run(&().into(), |_| drop(Block::new(SIZE, 1)), |_| std::mem::forget(Block::new(16, 2)), sweep);
    });
}
