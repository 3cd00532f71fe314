//! Random numbers, blocks and checksums for the workloads.

use std::hint::black_box;
use std::mem::MaybeUninit;

/// The workers of rayon and tokio: fixed, so that every machine does the same work.
pub const WORKERS: usize = 4;

/// A seeded xorshift generator, cheap enough not to hide the allocator.
pub struct Rng(u64);

impl Rng {
    pub fn new(seed: u64) -> Self {
        Self((seed + 1).wrapping_mul(0x9e37_79b9_7f4a_7c15))
    }

    /// A number in `0..bound`, for a bound below 2^32.
    pub fn below(&mut self, bound: usize) -> usize {
        self.0 ^= self.0 << 13;
        self.0 ^= self.0 >> 7;
        self.0 ^= self.0 << 17;
        (((self.0 >> 32) * bound as u64) >> 32) as usize
    }

    /// A size in `least..least << doublings`. Each doubling is as likely as the next, so that
    /// small sizes are the common ones, as in real programs.
    pub fn size(&mut self, least: usize, doublings: usize) -> usize {
        let base = least << self.below(doublings);
        base + self.below(base)
    }
}

/// An allocation with every 64th byte written.
pub struct Block(Box<[MaybeUninit<u8>]>);

impl Block {
    #[inline(always)]
    pub fn new(size: usize) -> Self {
        let mut bytes = Box::<[u8]>::new_uninit_slice(size);
        let mut at = 0;
        while at < size {
            // SAFETY: the pointer comes from a reference. The write is volatile so that the
            // compiler keeps it, and does not unroll the loop.
            unsafe { bytes[at].as_mut_ptr().write_volatile(size as u8) };
            at += 64;
        }
        black_box(bytes.as_mut_ptr());
        Self(bytes)
    }

    /// Reads the block and frees it.
    #[inline(always)]
    pub fn consume(self) -> u64 {
        // SAFETY: `new` wrote the first byte.
        u64::from(unsafe { self.0[0].as_ptr().read_volatile() })
    }

    /// Puts a new block in this one's place and consumes the old one.
    #[inline(always)]
    pub fn replace(&mut self, size: usize) -> u64 {
        std::mem::replace(self, Self::new(size)).consume()
    }
}

/// Folds a count into a checksum.
pub fn mix(sum: u64, value: usize) -> u64 {
    (sum ^ value as u64).wrapping_mul(0x0100_0000_01b3)
}
