//! The hashes of nodes that were evicted lately, at four bytes each.
//!
//! A ghost has no place in a list. It carries the count of its list's evictions at its death, and
//! is alive while few enough have followed.

use std::alloc::Layout;
use std::ptr::NonNull;

use super::zeroed;
use crate::heap::Owner;

/// A ghost is 16 bits of the hash, the list, and a 15-bit stamp. 0 is none.
type Set = [u32; 8];

const STAMP: u32 = (1 << 15) - 1;

pub(super) struct Ghosts {
    sets: NonNull<[Set]>,
    /// The evictions from the transient and from the recurrent list.
    deaths: [usize; 2],
    /// A stamp counts `1 << shift` evictions.
    shift: u32,
}

// SAFETY: it owns its table.
unsafe impl Send for Ghosts {}

fn fingerprint(hash: u64) -> u32 {
    ((hash.wrapping_mul(0x9e37_79b9_7f4a_7c15 << 24) >> 48) as u32).max(1)
}

impl Ghosts {
    pub(super) fn new() -> Self {
        Self { sets: NonNull::slice_from_raw_parts(NonNull::dangling(), 0), deaths: [0; 2], shift: 0 }
    }

    pub(super) fn bytes(&self) -> usize {
        self.sets.len() * size_of::<Set>()
    }

    /// Suits the table to a clock of `len` nodes. A new table starts empty.
    #[inline]
    pub(super) fn fit(&mut self, len: usize, owner: &Owner) {
        let room = self.sets.len() * 8;
        if room < len || room > len + len * 5 / 8 + 64 {
            self.resize((len + len * 3 / 8) / 8 + 4, owner);
        }
    }

    #[cold]
    fn resize(&mut self, sets: usize, owner: &Owner) {
        if let Some(block) = Layout::array::<Set>(sets).ok().and_then(|layout| zeroed::allocate(owner, layout)) {
            let shift = sets.ilog2().saturating_sub(7);
            *self = Self { sets: NonNull::slice_from_raw_parts(block.cast(), sets), deaths: [0; 2], shift };
        }
    }

    #[inline]
    fn set(&mut self, hash: u64) -> Option<&mut Set> {
        // SAFETY: the table is this value's, and zeros are valid sets.
        let sets = unsafe { self.sets.as_mut() };
        sets.get_mut(((u64::from(hash as u32) * sets.len() as u64) >> 32) as usize)
    }

    /// Gives the stamps that a ghost has left to live, where `spans` says how many evictions a ghost
    /// of each list lasts. It is negative for a dead one.
    #[inline]
    fn life(&self, spans: [usize; 2]) -> impl Fn(u32) -> i32 + use<> {
        let now = self.deaths.map(|deaths| (deaths >> self.shift) as u32);
        let spans = spans.map(|span| (span >> self.shift).min(STAMP as usize) as i32);
        move |ghost| {
            let (now, span) = if ghost & (STAMP + 1) == 0 { (now[0], spans[0]) } else { (now[1], spans[1]) };
            if ghost == 0 { -(2 * STAMP as i32) } else { span - (now.wrapping_sub(ghost) & STAMP) as i32 }
        }
    }

    /// Remembers a node that was evicted from `list`, in place of the ghost with the least life.
    #[inline]
    pub(super) fn add(&mut self, hash: u64, list: usize, spans: [usize; 2]) {
        self.deaths[list] = self.deaths[list].wrapping_add(1);
        let ghost = fingerprint(hash) << 16 | (list as u32) << 15 | (self.deaths[list] >> self.shift) as u32 & STAMP;
        let life = self.life(spans);
        if let Some(set) = self.set(hash) {
            let weakest = (0..8).map(|way| life(set[way]) << 3 | way as i32).fold(i32::MAX, i32::min);
            set[weakest as usize & 7] = ghost;
        }
    }

    /// Forgets the ghost of `hash`, and returns its list if it was alive.
    #[inline]
    pub(super) fn take(&mut self, hash: u64, spans: [usize; 2]) -> Option<usize> {
        let (set, wanted) = (self.set(hash)?, fingerprint(hash));
        let ghost = std::mem::take(set.iter_mut().find(|ghost| **ghost >> 16 == wanted)?);
        (self.life(spans)(ghost) >= 0).then_some((ghost >> 15 & 1) as usize)
    }
}

impl Drop for Ghosts {
    fn drop(&mut self) {
        if !self.sets.is_empty() {
            // SAFETY: the table is this value's, and was allocated as an array of its length.
            unsafe { Owner::free(self.sets.cast(), Layout::for_value(self.sets.as_ref())) };
        }
    }
}
