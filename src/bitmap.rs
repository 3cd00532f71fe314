//! A set of slices in one region, or of units in a stretch of a temp file.

use std::ops::Range;

/// The positions in a bitmap.
const LEN: usize = 2048;
const WORDS: usize = LEN / 64;

/// All zeros is the empty set.
#[derive(Clone, PartialEq, Eq)]
pub(crate) struct Bitmap([u64; WORDS]);

/// The words that a range touches, each with the range's bits in it.
#[inline]
fn masks(range: Range<usize>) -> impl Iterator<Item = (usize, u64)> {
    let (first, last) = (range.start / 64, range.end.saturating_sub(1) / 64);
    (first..if range.is_empty() { first } else { last + 1 }).map(move |word| {
        let low = if word == first { !0 << (range.start % 64) } else { !0 };
        let high = if word == last { !0 >> (63 - (range.end - 1) % 64) } else { !0 };
        (word % WORDS, low & high)
    })
}

impl Bitmap {
    pub(crate) const LEN: usize = LEN;
    pub(crate) const EMPTY: Self = Self([0; WORDS]);

    #[inline]
    pub(crate) fn insert(&mut self, range: Range<usize>) {
        masks(range).for_each(|(word, mask)| self.0[word] |= mask);
    }

    #[inline]
    pub(crate) fn remove(&mut self, range: Range<usize>) {
        masks(range).for_each(|(word, mask)| self.0[word] &= !mask);
    }

    /// Adds the members of `other` that lie in `range`.
    pub(crate) fn insert_from(&mut self, other: &Self, range: Range<usize>) {
        masks(range).for_each(|(word, mask)| self.0[word] |= other.0[word] & mask);
    }

    #[inline]
    pub(crate) fn count(&self, range: Range<usize>) -> usize {
        let count = |(word, mask): (usize, u64)| (self.0[word] & mask).count_ones() as usize;
        masks(range).map(count).sum()
    }

    /// The first position in `from..end` that is a member, or is not; else `end`.
    #[inline]
    pub(crate) fn next(&self, from: usize, end: usize, member: bool) -> usize {
        let flip = if member { 0 } else { !0 };
        let (mut word, mut mask) = (from / 64, !0 << (from % 64));
        while word * 64 < end {
            let bits = (self.0[word % WORDS] ^ flip) & mask;
            if bits != 0 {
                return end.min(word * 64 + bits.trailing_zeros() as usize);
            }
            (word, mask) = (word + 1, !0);
        }
        end
    }

    /// The position after the last one before `end` that is a member, or is not; else 0.
    #[inline]
    pub(crate) fn previous(&self, mut end: usize, member: bool) -> usize {
        let flip = if member { 0 } else { !0 };
        while end != 0 {
            let bits = (self.0[(end - 1) / 64 % WORDS] ^ flip) << (63 - (end - 1) % 64);
            if bits != 0 {
                return end - bits.leading_zeros() as usize;
            }
            end = (end - 1) / 64 * 64;
        }
        0
    }

    /// The whole run of members that includes `range`.
    #[inline]
    pub(crate) fn run_around(&self, range: Range<usize>) -> Range<usize> {
        self.previous(range.start, false)..self.next(range.end, LEN, false)
    }

    pub(crate) fn last_run(&self) -> Option<Range<usize>> {
        let end = self.previous(LEN, true);
        (end != 0).then(|| self.previous(end, false)..end)
    }

    /// The lowest start of `len` members in a row at a multiple of `align`; else the longest run.
    #[inline]
    pub(crate) fn find(&self, len: usize, align: usize) -> Result<usize, usize> {
        let (mut end, mut longest) = (0, 0);
        while end < LEN {
            let start = self.next(end, LEN, true);
            let aligned = (start + align - 1) & !(align - 1);
            end = self.next(start, LEN.min(aligned + len), false);
            if end == aligned + len {
                return Ok(aligned);
            }
            longest = longest.max(end - start);
        }
        Err(longest)
    }
}

#[cfg(all(test, not(granule_loom)))]
mod tests {
    use super::*;

    #[test]
    fn it_agrees_with_a_vector_of_bools() {
        let (mut map, mut model, mut seed) = (Bitmap::EMPTY, vec![false; LEN], 7u64);
        let mut random = |below: usize| {
            seed = seed.wrapping_mul(6_364_136_223_846_793_005).wrapping_add(1);
            (seed >> 33) as usize % below
        };
        for _ in 0..3000 {
            let start = random(LEN + 1);
            let (range, member) = (start..LEN.min(start + random(150)), random(2) == 0);
            assert_eq!(map.count(range.clone()), model[range.clone()].iter().filter(|&&bit| bit).count());
            model[range.clone()].fill(member);
            if member {
                map.insert(range)
            } else {
                map.remove(range)
            }
            let (len, align) = (1 + random(200), 1 << random(4));
            let expected = (0..=LEN - len).step_by(align).find(|&at| !model[at..at + len].contains(&false));
            let longest = model.split(|&bit| !bit).map(<[bool]>::len).max().unwrap();
            assert_eq!(map.find(len, align), expected.ok_or(longest));
            assert_eq!(
                map.previous(start, member),
                model[..start].iter().rposition(|&bit| bit == member).map_or(0, |at| at + 1)
            );
        }
    }
}
