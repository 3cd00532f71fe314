//! Random calls on an arena and on a `bumpalo::Bump`, whose blocks must always read the same.

use std::alloc::Layout;
use std::ptr::NonNull;

use bumpalo::Bump;
use granule::allocator_api2::alloc::Allocator;
use granule::{Arena, MIB, instance};

use crate::common::{Rng, isolated};

/// One block in the arena, and its twin in the oracle.
struct Twins {
    blocks: [NonNull<u8>; 2],
    layout: Layout,
}

impl Twins {
    /// Writes the same new bytes into both, from `start` on.
    fn scribble(&self, start: usize, rng: &mut Rng) {
        for block in self.blocks {
            // SAFETY: the range is in the block.
            unsafe { block.add(start).write_bytes(rng.clone().next_u64() as u8, self.layout.size() - start) };
        }
        rng.next_u64();
    }

    fn compare(&self) {
        // SAFETY: both are live and written.
        let [ours, theirs] =
            self.blocks.map(|block| unsafe { NonNull::slice_from_raw_parts(block, self.layout.size()).as_ref() });
        assert!(ours == theirs, "the contents differ for {:?}", self.layout);
        assert!(self.blocks[0].addr().get().is_multiple_of(self.layout.align()));
    }
}

fn any_layout(rng: &mut Rng) -> Layout {
    let size = if rng.below(10) == 0 { rng.size(1, 256 << 10) } else { rng.below(200) };
    let powers = if rng.below(10) == 0 { 14 } else { 5 };
    Layout::from_size_align(size, 1 << rng.below(powers)).unwrap()
}

/// Resizes in both. False if the arena refuses.
fn resize(allocators: [&dyn Allocator; 2], twins: &mut Twins, new: Layout) -> bool {
    let old = twins.layout;
    // SAFETY: each block is its allocator's, with the old layout, and is replaced by the result.
    let resize = |side: usize| unsafe {
        match new.size() >= old.size() {
            true => allocators[side].grow_zeroed(twins.blocks[side], old, new),
            false => allocators[side].shrink(twins.blocks[side], old, new),
        }
    };
    let Ok(ours) = resize(0) else { return false };
    // bumpalo does not shrink to a stricter alignment, so then its block is moved here.
    let theirs = resize(1).unwrap_or_else(|_| {
        let moved = allocators[1].allocate(new).unwrap();
        // SAFETY: the new block is the smaller, and does not overlap the old.
        unsafe { twins.blocks[1].copy_to_nonoverlapping(moved.cast(), new.size()) };
        moved
    });
    *twins = Twins { blocks: [ours.cast(), theirs.cast()], layout: new };
    true
}

fn play(arena: &Arena, root: &Arena, rng: &mut Rng, depth: usize) {
    let (oracle, mut live) = (Bump::new(), Vec::<Twins>::new());
    let allocators: [&dyn Allocator; 2] = [&arena, &&oracle];
    for _ in 0..rng.below(300 >> depth) {
        let layout = any_layout(rng);
        // The newest block is the one with the special cases.
        let chosen = if rng.below(2) == 0 { live.len().wrapping_sub(1) } else { rng.below(live.len()) };
        let mut served = true;
        match rng.below(20) {
            kind @ 0..10 => {
                let ours = match kind {
                    0..4 => arena.try_alloc_layout(layout).ok(),
                    4..8 => arena.allocate(layout).ok().map(NonNull::cast),
                    _ => arena.allocate_zeroed(layout).ok().map(NonNull::cast),
                };
                served = ours.is_some();
                if let Some(ours) = ours {
                    let theirs = allocators[1].allocate_zeroed(layout).unwrap().cast();
                    let twins = Twins { blocks: [ours, theirs], layout };
                    if kind >= 8 {
                        twins.compare();
                    }
                    twins.scribble(0, rng);
                    live.push(twins);
                }
            }
            10..16 if !live.is_empty() => {
                let twins = &mut live[chosen];
                let kept = twins.layout.size().min(layout.size());
                let align = if rng.below(4) == 0 { layout.align() } else { twins.layout.align() };
                served = resize(allocators, twins, Layout::from_size_align(layout.size(), align).unwrap());
                twins.compare();
                twins.scribble(kept, rng);
            }
            16..19 if !live.is_empty() => {
                let twins = live.remove(chosen);
                twins.compare();
                // SAFETY: the block is the arena's, and is not used again.
                unsafe { arena.deallocate(twins.blocks[0], twins.layout) };
            }
            19 if depth < 3 => arena.scope(|inner| play(inner, root, rng, depth + 1)),
            _ => {}
        }
        assert!(served || root.limit().is_some(), "{layout:?} was refused with no limit");
        assert!(root.used() <= root.limit().unwrap_or(usize::MAX));
        assert!(arena.used() >= live.iter().map(|twins| twins.layout.size()).sum());
    }
    live.iter().for_each(Twins::compare);
}

#[test]
fn an_arena_agrees_with_bumpalo() {
    isolated(|| {
        for seed in 0..300 {
            let (mut rng, session) = (Rng::new(seed), instance().session("oracle").open().unwrap());
            let mut arena = if seed % 2 == 0 { Arena::new() } else { session.enter(Arena::new) };
            for _ in 0..4 {
                arena.set_retained(rng.size(512, 4 * MIB));
                arena.set_limit(if rng.below(3) == 0 { rng.size(512, MIB) } else { usize::MAX });
                arena.reset();
                play(&arena, &arena, &mut rng, 0);
                arena.reset();
                assert!(arena.used() <= arena.retained(), "seed {seed}");
            }
            arena.set_retained(0);
            arena.reset();
            assert_eq!(arena.used(), 0, "seed {seed}");
            drop(arena);
            assert_eq!(session.used(), 0, "seed {seed}");
        }
        instance().verify().unwrap();
    });
}
