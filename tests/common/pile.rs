//! Touched blocks that are linked through themselves, so that holding them costs no memory.

use std::alloc::{self, Layout};
use std::{fmt, ptr};

use super::Rng;

/// The sizes of a pile's blocks, and the order in which they are freed.
#[derive(Clone, Copy)]
pub struct Shape {
    least: usize,
    most: usize,
    lanes: usize,
}

impl Shape {
    /// Blocks of one size, 16 bytes or more, freed last first.
    pub const fn fixed(size: usize) -> Self {
        Self::mixed(size, size)
    }

    /// Sizes as from [`Rng::size`], freed last first.
    pub const fn mixed(least: usize, most: usize) -> Self {
        Self { least, most, lanes: 1 }
    }

    /// Frees the blocks in 256 random sweeps over the whole pile, so that no page empties early.
    pub const fn shuffled(self) -> Self {
        Self { lanes: 256, ..self }
    }

    pub fn size(self, rng: &mut Rng) -> usize {
        if self.least == self.most { self.least } else { rng.size(self.least, self.most) }
    }
}

impl fmt::Display for Shape {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(out, "blocks of {}", self.least)?;
        if self.most != self.least {
            write!(out, " to {}", self.most)?;
        }
        out.write_str(if self.lanes == 1 { " bytes" } else { " bytes, shuffled" })
    }
}

struct Header {
    next: *mut Header,
    size: usize,
}

/// Blocks from the global allocator, which are freed when the pile is dropped.
pub struct Pile {
    lanes: Vec<*mut Header>,
    shape: Shape,
    rng: Rng,
    bytes: usize,
}

// SAFETY: a pile owns its blocks, and any thread may free them.
unsafe impl Send for Pile {}

fn layout(size: usize) -> Layout {
    Layout::from_size_align(size, align_of::<Header>()).unwrap()
}

impl Pile {
    /// A pile of at least `bytes`.
    pub fn new(shape: Shape, bytes: usize, seed: u64) -> Self {
        assert!(shape.least >= size_of::<Header>());
        let mut pile = Self { lanes: vec![ptr::null_mut(); shape.lanes], shape, rng: Rng::new(seed), bytes: 0 };
        assert!(pile.grow(bytes), "refused after {} of {bytes} bytes in {shape}", pile.bytes);
        pile
    }

    /// Adds at least `bytes`, or stops at the first refusal and returns false.
    pub fn grow(&mut self, bytes: usize) -> bool {
        let goal = self.bytes.saturating_add(bytes);
        while self.bytes < goal {
            let size = self.shape.size(&mut self.rng);
            let lane = &mut self.lanes[self.rng.below(self.shape.lanes)];
            // SAFETY: the size is not zero.
            let block = unsafe { alloc::alloc(layout(size)) };
            if block.is_null() {
                return false;
            }
            // SAFETY: the block has `size` bytes, and the room and alignment for a header.
            unsafe {
                (0..size).step_by(4096).chain([size - 1]).for_each(|at| block.add(at).write_volatile(0xa5));
                block.cast::<Header>().write(Header { next: *lane, size });
            }
            *lane = block.cast();
            self.bytes += size;
        }
        true
    }

    pub fn bytes(&self) -> usize {
        self.bytes
    }
}

impl Drop for Pile {
    fn drop(&mut self) {
        for &(mut block) in &self.lanes {
            while !block.is_null() {
                // SAFETY: `grow` allocated the block with this layout, wrote its header and linked it once.
                unsafe {
                    let Header { next, size } = block.read();
                    alloc::dealloc(block.cast(), layout(size));
                    block = next;
                }
            }
        }
    }
}
