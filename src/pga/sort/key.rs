//! Records as rows of five-byte *columns*, which compare as integers.
//!
//! In a sorted run, a record's mark is the first column in which it differs from the record before.
//! With that a merge compares most records by one integer, however long their common prefix is, and
//! looks at no column twice (offset-value coding).

use std::cmp::Ordering;

pub(super) const WIDTH: usize = 5;
/// A column's bytes, and three bits for how many of them there are.
pub(super) const BITS: u32 = 8 * WIDTH as u32 + 3;

/// The mark of a record whose columns settle nothing: too many are equal, or the order is the user's.
pub(super) const UNKNOWN: usize = 126;
/// The mark of a record that equals the one before.
pub(super) const REPEAT: usize = 127;

/// A user's order. `None` stands for that of the bytes.
pub(super) type Order = Option<Box<dyn Fn(&[u8], &[u8]) -> Ordering + Send>>;

pub(super) fn compare(order: &Order, one: &[u8], other: &[u8]) -> Ordering {
    order.as_ref().map_or_else(|| one.cmp(other), |order| order(one, other))
}

/// A column of the record that is the first `len` of `bytes`. The record must reach that column.
#[inline]
pub(super) fn column((bytes, len): (&[u8], usize), index: usize) -> u64 {
    let (bytes, left) = (&bytes[index * WIDTH..], len - index * WIDTH);
    let word = match bytes.first_chunk() {
        Some(word) => u64::from_be_bytes(*word),
        None => bytes.iter().zip((0..64).step_by(8).rev()).map(|(&byte, shift)| u64::from(byte) << shift).sum(),
    };
    (word & !(u64::MAX >> (8 * left.min(WIDTH)))) >> (64 - BITS) | left.min(WIDTH + 1) as u64
}

/// Whether the record ends in this column.
#[inline]
pub(super) fn is_last(column: u64) -> bool {
    column & 7 <= WIDTH as u64
}
