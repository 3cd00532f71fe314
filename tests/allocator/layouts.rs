//! Every size and alignment that a `Layout` can hold.

use std::alloc::{GlobalAlloc, Layout};
use std::hint::black_box;
use std::slice;

use granule::{KIB, MIB};

use crate::ALLOC;
use crate::common::{Rng, isolated};

/// Both ends of a block, and a byte in each 4 KiB between them.
fn probes(size: usize) -> impl Iterator<Item = usize> {
    (0..size.min(64)).chain((0..size).step_by(4093)).chain(size.saturating_sub(64)..size)
}

fn mark(at: usize) -> u8 {
    (at % 251) as u8 + 1
}

/// A block that is checked for its alignment and its marks.
struct Block {
    start: *mut u8,
    layout: Layout,
}

impl Block {
    fn new(size: usize, align: usize, zeroed: bool) -> Self {
        let layout = Layout::from_size_align(size, align).unwrap();
        // SAFETY: no test asks for zero bytes.
        let start = unsafe { if zeroed { ALLOC.alloc_zeroed(layout) } else { ALLOC.alloc(layout) } };
        let block = Self::granted(start, layout);
        // SAFETY: the probes lie inside the block, which `alloc_zeroed` initialised.
        assert!(!zeroed || probes(size).all(|at| unsafe { *start.add(at) } == 0), "not zero: {layout:?}");
        block.write_marks();
        block
    }

    fn granted(start: *mut u8, layout: Layout) -> Self {
        assert!(!start.is_null(), "refused: {layout:?}");
        assert!(black_box(start).addr().is_multiple_of(layout.align()), "{start:p} for {layout:?}");
        Self { start, layout }
    }

    fn write_marks(&self) {
        // SAFETY: the probes lie inside the block.
        probes(self.layout.size()).for_each(|at| unsafe { self.start.add(at).write(mark(at)) });
    }

    /// Checks the marks that were written when the block had `size` bytes.
    fn check_marks(&self, size: usize) {
        for at in probes(size).filter(|&at| at < self.layout.size()) {
            // SAFETY: the byte lies inside the block, and was written.
            assert_eq!(unsafe { *self.start.add(at) }, mark(at), "byte {at} of {:?}, once {size} bytes", self.layout);
        }
    }

    fn resize(self, size: usize) -> Self {
        let old = std::mem::ManuallyDrop::new(self);
        let layout = Layout::from_size_align(size, old.layout.align()).unwrap();
        // SAFETY: the block is live with its layout, and the new size makes a valid one.
        let block = Self::granted(unsafe { ALLOC.realloc(old.start, old.layout, size) }, layout);
        block.check_marks(old.layout.size());
        block.write_marks();
        block
    }
}

impl Drop for Block {
    fn drop(&mut self) {
        self.check_marks(self.layout.size());
        // SAFETY: the block is live with this layout.
        unsafe { ALLOC.dealloc(self.start, self.layout) };
    }
}

#[test]
fn every_alignment_to_a_gibibyte_holds() {
    isolated(|| {
        for align in (0..=30).map(|power| 1usize << power) {
            let near = align.min(4 * MIB);
            let mut sizes = [1, 24, 56, 1000, 70_000, MIB, 5 * MIB, near.max(2) - 1, near, near + 1, 3 * near];
            sizes.sort_unstable();
            for zeroed in [false, true] {
                // Two at once, because the first block of a page is aligned by luck.
                let _held = sizes.map(|size| [(); 2].map(|()| Block::new(size, align, zeroed)));
            }
            let (least, most) = (sizes[0], sizes[sizes.len() - 1]);
            let steps = sizes.into_iter().chain(sizes.into_iter().rev()).chain([most, least]);
            steps.fold(Block::new(least, align, false), Block::resize);
        }
        granule::instance().verify().unwrap();
    });
}

#[test]
fn every_small_size_holds_at_every_small_alignment() {
    for align in [1, 8, 16, 32, 64] {
        let blocks: Vec<_> = (1..=2 * KIB).map(|size| Block::new(size, align, size % 2 == 0)).collect();
        let _reversed: Vec<_> =
            blocks.into_iter().zip((1..=2 * KIB).rev()).map(|(block, size)| block.resize(size)).collect();
    }
}

/// Code that was written for `malloc` relies on this, such as LLVM's unwinder for the record of a panic.
#[test]
fn a_block_of_more_than_eight_bytes_is_aligned_to_sixteen_whatever_it_asks_for() {
    let check = || {
        for align in [1, 2, 4, 8] {
            let sizes = || (9..=KIB).chain([5000, 70_001, MIB + 8, 11 * MIB + 8]);
            let made = sizes().flat_map(|size| [false, true].map(|zeroed| Block::new(size, align, zeroed)));
            let resized = sizes().flat_map(|size| [8, size + 8].map(|old| Block::new(old, align, false).resize(size)));
            let blocks: Vec<_> = made.chain(resized).collect();
            blocks.iter().for_each(|block| assert_eq!(block.start.addr() % 16, 0, "{:?}", block.layout));
        }
    };
    check();
    granule::instance().session("").open().unwrap().enter(check);
}

#[cfg(target_pointer_width = "64")]
#[test]
fn absurd_sizes_are_null() {
    isolated(|| {
        for align in [1, 16, 4 * KIB, 4 * MIB, granule::GIB] {
            let blocks = [100, MIB, 40 * MIB].map(|size| Block::new(size, align, false));
            let used = granule::instance().used();
            let largest = isize::MAX as usize - (align - 1);
            for size in [largest, largest - 1, largest - 4 * KIB, largest - 4 * MIB, largest / 2 + 1, 1 << 60] {
                let layout = Layout::from_size_align(size, align).unwrap();
                // SAFETY: the layouts are valid and not empty, and a refused `realloc` leaves its block live.
                unsafe {
                    assert!(black_box(ALLOC.alloc(layout)).is_null(), "{layout:?}");
                    assert!(black_box(ALLOC.alloc_zeroed(layout)).is_null(), "{layout:?}");
                    for block in &blocks {
                        assert!(black_box(ALLOC.realloc(block.start, block.layout, size)).is_null(), "{layout:?}");
                    }
                }
            }
            assert!(granule::instance().used() <= used);
        }
        granule::instance().verify().unwrap();
    });
}

#[test]
fn reused_blocks_read_zero() {
    static ZEROES: [u8; 4096] = [0; 4096];

    isolated(|| {
        let mut rng = Rng::new(1);
        let mut held: [Option<Block>; 8] = Default::default();
        for turn in 0..2000 {
            let size = rng.size(1, if turn % 16 == 0 { 64 * MIB } else { 512 * KIB });
            let block = Block::new(size, 1, true);
            // SAFETY: the block is zeroed, and nothing else refers to it.
            let bytes = unsafe { slice::from_raw_parts_mut(block.start, size) };
            probes(size).for_each(|at| bytes[at] = 0);
            assert!(bytes.chunks(4096).all(|chunk| chunk == &ZEROES[..chunk.len()]), "{size} bytes, turn {turn}");
            bytes.fill(0xff);
            block.write_marks();
            // A block that shrinks leaves a dirty tail behind.
            held[rng.below(8)] = Some(if turn % 3 == 0 { block.resize(1 + rng.below(size)) } else { block });
            if turn % 500 == 250 {
                granule::instance().trim();
            }
        }
    });
}
