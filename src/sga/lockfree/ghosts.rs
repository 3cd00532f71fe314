//! The hashes of nodes that were evicted lately, at four bytes each.
//!
//! A ghost has no place in a list. It carries the count of its list's evictions at its death, which
//! later tells its age.

use std::alloc::Layout;
use std::ptr::NonNull;

use super::room::{self, prefetch};
use crate::heap::Owner;

/// Ghosts, newest first. One is 16 bits of the hash, the list, and a 15-bit stamp. 0 is none.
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

#[inline(always)]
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
        if room < len - len / 8 || room > len + len / 2 + 64 {
            self.resize((len + len / 8) / 8 + 4, owner);
        }
    }

    #[cold]
    fn resize(&mut self, sets: usize, owner: &Owner) {
        if let Some(block) = Layout::array::<Set>(sets).ok().and_then(|layout| room::allocate(owner, layout, true)) {
            let shift = sets.ilog2().saturating_sub(7);
            *self = Self { sets: NonNull::slice_from_raw_parts(block.cast(), sets), deaths: [0; 2], shift };
        }
    }

    #[inline]
    fn set(&mut self, hash: u64) -> Option<&mut Set> {
        // SAFETY: the table is this value's, and zeros are valid sets.
        unsafe { self.sets.as_mut() }.get_mut(self.number(hash))
    }

    #[inline(always)]
    fn number(&self, hash: u64) -> usize {
        ((u64::from(hash as u32) * self.sets.len() as u64) >> 32) as usize
    }

    #[inline(always)]
    pub(super) fn prefetch(&self, hash: u64) {
        prefetch(self.sets.cast::<Set>().as_ptr().wrapping_add(self.number(hash)));
    }

    #[inline]
    fn now(&self, list: usize) -> u32 {
        (self.deaths[list] >> self.shift) as u32 & STAMP
    }

    /// Remembers a node that was evicted from `list`, in place of its set's oldest ghost.
    #[inline]
    pub(super) fn add(&mut self, hash: u64, list: usize) {
        self.deaths[list] = self.deaths[list].wrapping_add(1);
        let ghost = fingerprint(hash) << 16 | (list as u32) << 15 | self.now(list);
        if let Some(set) = self.set(hash) {
            set.copy_within(..7, 1);
            set[0] = ghost;
        }
    }

    /// Forgets the ghost of `hash`, and returns its list and about how many evictions from that have followed.
    #[inline(always)]
    pub(super) fn take(&mut self, hash: u64) -> Option<(usize, usize)> {
        let (set, wanted) = (self.set(hash)?, fingerprint(hash));
        if !set.iter().fold(false, |any, ghost| any | (ghost >> 16 == wanted)) {
            return None;
        }
        let way = set.iter().position(|ghost| ghost >> 16 == wanted)?;
        set[way..].rotate_left(1);
        let ghost = std::mem::take(&mut set[7]);
        let list = (ghost >> 15 & 1) as usize;
        Some((list, ((self.now(list).wrapping_sub(ghost) & STAMP) as usize) << self.shift))
    }
}

impl Drop for Ghosts {
    fn drop(&mut self) {
        if !self.sets.is_empty() {
            // SAFETY: the table is this value's, and was allocated as an array of its length.
            unsafe { room::free(self.sets.cast(), Layout::for_value(self.sets.as_ref())) };
        }
    }
}
