//! Random calls from several threads, checked against a shadow model.
//!
//! `MODEL_SEED=7 cargo test --test allocator model` runs another seed. A seed fixes each thread's
//! random numbers, but not how the threads interleave.

use std::alloc::{GlobalAlloc, Layout};
use std::collections::BTreeMap;
use std::sync::Mutex;
use std::{slice, thread};

use granule::{KIB, MIB, instance};

use crate::ALLOC;
use crate::common::{Rng, isolated};

const SLOTS: usize = 4096;
const THREADS: usize = 4;
const GENERATIONS: usize = 4;
const STEPS: usize = 10_000;

/// A live block, and the byte that fills it.
struct Block {
    start: *mut u8,
    layout: Layout,
    fill: u8,
}

// SAFETY: a `Block` owns its memory, and any thread may free it.
unsafe impl Send for Block {}

impl Block {
    /// Checks that the first `length` bytes still hold the fill.
    fn check(&self, length: usize) {
        // SAFETY: callers pass no more than the block's initialised length.
        let bytes = unsafe { slice::from_raw_parts(self.start, length) };
        let intact = bytes[0] == self.fill && bytes[1..] == bytes[..length - 1];
        assert!(intact, "the first {length} bytes at {:p} are not all {}: {:?}", self.start, self.fill, self.layout);
    }

    fn refill(&mut self, rng: &mut Rng) {
        self.fill = 1 + rng.below(255) as u8;
        // SAFETY: the block is live and has this size.
        unsafe { self.start.write_bytes(self.fill, self.layout.size()) };
    }
}

struct Model {
    /// Every thread uses every slot, so most blocks die on another thread than they were born on.
    slots: Vec<Mutex<Option<Block>>>,
    /// The start and end of each live block.
    ranges: Mutex<BTreeMap<usize, usize>>,
}

fn random_size(rng: &mut Rng) -> usize {
    match rng.below(2000) {
        0 => rng.size(MIB, 32 * MIB),
        1..40 => rng.size(16 * KIB, MIB),
        // Edges of size classes and pages.
        40..200 => (4 + rng.below(4)) * (2 << rng.below(14)) + rng.below(3) - 1,
        200..600 => rng.size(256, 16 * KIB),
        _ => 1 + rng.below(256),
    }
}

impl Model {
    fn enter(&self, start: *mut u8, layout: Layout, fill: u8) -> Block {
        assert!(!start.is_null() && start.addr().is_multiple_of(layout.align()), "{start:p} for {layout:?}");
        let end = start.addr() + layout.size();
        let mut ranges = self.ranges.lock().unwrap();
        if let Some((other, &other_end)) = ranges.range(..end).next_back() {
            assert!(other_end <= start.addr(), "{start:p} for {layout:?} overlaps {other:#x}..{other_end:#x}");
        }
        ranges.insert(start.addr(), end);
        Block { start, layout, fill }
    }

    fn leave(&self, block: &Block) {
        block.check(block.layout.size());
        self.ranges.lock().unwrap().remove(&block.start.addr()).unwrap();
    }

    fn allocate(&self, rng: &mut Rng) -> Block {
        let powers = match rng.below(200) {
            0 => 24,
            1..20 => 13,
            _ => 5,
        };
        let layout = Layout::from_size_align(random_size(rng), 1 << rng.below(powers)).unwrap();
        let zeroed = rng.below(3) == 0;
        // SAFETY: the size is not zero.
        let start = unsafe { if zeroed { ALLOC.alloc_zeroed(layout) } else { ALLOC.alloc(layout) } };
        let mut block = self.enter(start, layout, 0);
        if zeroed {
            block.check(layout.size());
        }
        block.refill(rng);
        block
    }

    fn reallocate(&self, old: Block, rng: &mut Rng) -> Block {
        let size = match rng.below(4) {
            0 => old.layout.size() + rng.below(old.layout.size() + 16),
            1 => old.layout.size() - rng.below(old.layout.size()),
            _ => random_size(rng),
        };
        let layout = Layout::from_size_align(size, old.layout.align()).unwrap();
        self.leave(&old);
        // SAFETY: the block is live with its layout, and the new size makes a valid one that is not empty.
        let mut block = self.enter(unsafe { ALLOC.realloc(old.start, old.layout, size) }, layout, old.fill);
        block.check(size.min(old.layout.size()));
        block.refill(rng);
        block
    }

    fn free(&self, block: Block) {
        self.leave(&block);
        // SAFETY: the block is live with this layout.
        unsafe { ALLOC.dealloc(block.start, block.layout) };
    }

    /// `births` in 8 of the visits to an empty slot fill it.
    fn step(&self, rng: &mut Rng, births: usize) {
        if rng.below(4000) == 0 {
            instance().trim();
        }
        let mut slot = self.slots[rng.below(SLOTS)].lock().unwrap();
        match slot.take() {
            None => *slot = (rng.below(8) < births).then(|| self.allocate(rng)),
            Some(block) if rng.below(3) == 0 => *slot = Some(self.reallocate(block, rng)),
            Some(block) => self.free(block),
        }
    }
}

fn check_seed(seed: u64) {
    eprintln!("MODEL_SEED={seed}");
    let before = instance().used();
    let mut rng = Rng::new(seed);
    let model = Model { slots: (0..SLOTS).map(|_| Mutex::new(None)).collect(), ranges: Mutex::default() };
    for generation in 0..GENERATIONS {
        // The heap swells and drains in turn, and each generation inherits from threads that are gone.
        let (model, births) = (&model, if generation % 2 == 0 { 8 } else { 1 });
        thread::scope(|scope| {
            let threads = [(); THREADS].map(|()| {
                let mut rng = Rng::new(rng.next_u64());
                scope.spawn(move || (0..STEPS).for_each(|_| model.step(&mut rng, births)))
            });
            // Unlike the end of the scope, a join waits for the thread's destructors too.
            threads.into_iter().for_each(|thread| thread.join().unwrap());
        });
        let live: usize = model.ranges.lock().unwrap().iter().map(|(start, end)| end - start).sum();
        assert!(instance().used() >= live, "{live} bytes are live and {} are charged", instance().used());
        instance().verify().unwrap();
    }
    model.slots.iter().filter_map(|slot| slot.lock().unwrap().take()).for_each(|block| model.free(block));
    drop(model);
    instance().trim();
    assert!(instance().used() <= before + MIB, "{before} bytes became {}", instance().used());
    instance().verify().unwrap();
}

#[test]
fn random_calls_agree_with_the_model() {
    let seeds = std::env::var("MODEL_SEED").map_or(vec![1, 2, 3], |seed| vec![seed.parse().unwrap()]);
    for seed in seeds {
        isolated(|| check_seed(seed));
    }
}
