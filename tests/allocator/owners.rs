//! A block costs an owner what it costs anyone, and owners that share a page are told apart.

use std::alloc::Layout;
use std::hint::black_box;

use granule::allocator_api2::alloc::Allocator;
use granule::{KIB, MIB, Session, instance};

use crate::common::kernel::Baseline;
use crate::common::{Rng, assert_at_most, isolated};

fn session() -> Session {
    instance().session("").open().unwrap()
}

#[test]
fn round_blocks_cost_their_size() {
    const TOTAL: usize = 64 * MIB;
    let sizes = [(16, 8), (64, 64), (4 * KIB, 1), (4 * KIB, 4 * KIB), (16 * KIB, 4 * KIB), (64 * KIB, 1)];
    for ((size, align), owners) in sizes.into_iter().flat_map(|shape| [(shape, 1), (shape, 7)]) {
        isolated(|| {
            let (sessions, layout) =
                (Vec::from_iter((0..owners).map(|_| session())), Layout::from_size_align(size, align));
            let (baseline, count) = (Baseline::now(), TOTAL / size);
            for turn in 0..count {
                let block = sessions[turn % owners].allocate(layout.clone().unwrap()).unwrap().cast::<u8>();
                assert_eq!(block.addr().get() % align, 0);
                // SAFETY: the block has that size.
                unsafe { black_box(block).write_bytes(1, size) };
            }
            assert_eq!(sessions.iter().map(Session::used).sum::<usize>(), TOTAL);
            // Owners that take turns share their pages, and such a page has eight bytes for each block in a table.
            let bound = TOTAL + TOTAL / 16 + if owners == 1 { 0 } else { count * 9 };
            assert_at_most(baseline.peak(), bound, format_args!("{size} bytes aligned to {align}, {owners} owners"));
        });
    }
}

#[test]
fn each_block_of_a_page_that_became_shared_is_credited_to_its_own_owner() {
    isolated(|| {
        let (sessions, mut rng) = ([(); 3].map(|()| session()), Rng::new(1));
        let (mut blocks, mut expected) = (Vec::<(usize, Vec<u8>)>::with_capacity(40_000), [0; 3]);
        for round in 0..60 {
            // Long runs leave private pages, whose holes the next owners fill.
            let (owner, size) = (rng.below(3), [8, 48, 512, 4 * KIB, 32 * KIB][round % 5]);
            for _ in 0..rng.below(MIB / size.max(KIB)) {
                blocks.push((owner, sessions[owner].enter(|| vec![1; size])));
                expected[owner] += size;
            }
            for _ in 0..blocks.len() / 3 {
                let (owner, block) = blocks.swap_remove(rng.below(blocks.len()));
                expected[owner] -= block.len();
                sessions[rng.below(3)].enter(|| drop(block));
            }
            assert_eq!(sessions.each_ref().map(Session::used), expected);
        }
        std::thread::spawn(|| drop(blocks)).join().unwrap();
        assert_eq!(sessions.each_ref().map(Session::used), [0; 3]);
        instance().verify().unwrap();
    });
}

#[test]
fn tag_tables_go_back_with_their_pages() {
    isolated(|| {
        let (sessions, mut blocks) = ([session(), session()], Vec::with_capacity(MIB));
        instance().trim();
        let before = instance().used();
        blocks.extend((0..MIB).map(|turn| sessions[turn % 2].enter(|| Box::new([turn; 2]))));
        assert!(instance().used() >= before + 24 * MIB);
        blocks.clear();
        instance().trim();
        assert_at_most(instance().used().saturating_sub(before), 64 * KIB, "left of shared pages");
    });
}

#[test]
fn a_block_whose_page_can_get_no_tag_table_is_refused_and_costs_nothing() {
    isolated(|| {
        let ([first, second], layout) = ([session(), session()], Layout::new::<[u8; 16]>());
        let mut ballast = Vec::<Vec<u8>>::with_capacity(10_000);
        let _private = first.allocate(layout).unwrap();
        instance().trim();
        instance().set_limit(instance().used() + 4 * MIB).unwrap();
        // These are of the class of that page's table. The reserve for handling a refusal goes too.
        for _ in 0..10_000 {
            let mut block = Vec::new();
            if block.try_reserve_exact(16 * KIB).is_ok() {
                ballast.push(block);
            }
        }
        let refused = second.allocate(layout).is_err();
        drop(ballast);
        instance().remove_limit();
        assert_eq!((refused, second.used()), (true, 0));
        second.allocate(layout).unwrap();
        assert_eq!((first.used(), second.used()), (16, 16));
        instance().verify().unwrap();
    });
}
