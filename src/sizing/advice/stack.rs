//! The sampled keys in the order of their last use, and the bytes between two uses of one key.
//!
//! At level `n`, a key is sampled if its hash starts with `n` zeros, and stands for `2^n` keys. Each
//! entry keeps the level at which it was last used, so estimates stay unbiased when the level changes.

/// The log is compacted when it is full, to at most half of this.
const CAPACITY: usize = 2048;
const BLOCK: usize = 32;
/// Enough for a billion keys, and low enough that no sum overflows.
const MAX_LEVEL: u8 = 20;
const VACANT: u16 = u16::MAX;

#[derive(Clone, Copy)]
struct SampledKey {
    key: u32,
    /// 0 once the key has been used again, or forgotten.
    weight: u32,
    /// The leading zeros of the hash: the highest level at which the key is sampled.
    rank: u8,
    level: u8,
}

impl SampledKey {
    fn bytes(self) -> u64 {
        u64::from(self.weight) << self.level
    }
}

/// A sampled key that was used again.
pub(super) struct Reuse {
    /// The least size at which an LRU cache would have kept it.
    pub(super) distance: u64,
    /// How many reuses this one stands for.
    pub(super) count: u64,
}

#[derive(Default)]
pub(super) struct ReuseStack {
    /// Oldest first.
    log: Vec<SampledKey>,
    /// The bytes of each [`BLOCK`] entries of the log.
    sums: Vec<u64>,
    /// Positions in the log, by key, with linear probing. It is at most half full.
    index: Vec<u16>,
    level: u8,
}

fn key_of(hash: u64) -> u32 {
    (hash.wrapping_mul(0x9e37_79b9_7f4a_7c15) >> 32) as u32
}

impl ReuseStack {
    pub(super) fn level(&self) -> u8 {
        self.level
    }

    /// Whether [`ReuseStack::compact`] must come before the next [`ReuseStack::touch`].
    pub(super) fn is_full(&self) -> bool {
        self.log.len() * 2 >= self.index.len()
    }

    /// Whether twice as many keys could be followed.
    pub(super) fn has_room(&self) -> bool {
        self.log.iter().filter(|entry| entry.weight != 0).count() < CAPACITY / 5
    }

    /// The place in the index that has the key, or would.
    fn place(&self, key: u32) -> usize {
        let mask = self.index.len() - 1;
        let mut place = key as usize & mask;
        while self.index[place] != VACANT && self.log[usize::from(self.index[place])].key != key {
            place = (place + 1) & mask;
        }
        place
    }

    /// Empties the entry that a place in the index names, and returns it with its position.
    fn take(&mut self, place: usize) -> Option<(usize, SampledKey)> {
        let position = usize::from(self.index[place]);
        let entry = *self.log.get(position).filter(|entry| entry.weight != 0)?;
        self.log[position].weight = 0;
        self.sums[position / BLOCK] -= entry.bytes();
        Some((position, entry))
    }

    fn push(&mut self, place: usize, entry: SampledKey) {
        self.index[place] = self.log.len() as u16;
        self.sums[self.log.len() / BLOCK] += entry.bytes();
        self.log.push(entry);
    }

    /// Makes the key the newest. This does not allocate.
    pub(super) fn touch(&mut self, hash: u64, weight: usize) -> Option<Reuse> {
        let (key, weight) = (key_of(hash), u32::try_from(weight).unwrap_or(u32::MAX).max(1));
        let place = self.place(key);
        let reuse = self.take(place).map(|(position, old)| {
            let (block, end) = (position / BLOCK, self.log.len());
            let near: u64 = self.log[position..end.min((block + 1) * BLOCK)].iter().map(|entry| entry.bytes()).sum();
            let far: u64 = self.sums[block + 1..end.div_ceil(BLOCK)].iter().sum();
            // The unsampled keys next to it are half of those that it stands for, on average.
            Reuse { distance: near + far + (old.bytes() + u64::from(old.weight)) / 2, count: 1 << old.level }
        });
        self.push(place, SampledKey { key, weight, rank: hash.leading_zeros() as u8, level: self.level });
        reuse
    }

    /// Makes the key's next use its first.
    pub(super) fn forget(&mut self, hash: u64) {
        if !self.index.is_empty() {
            self.take(self.place(key_of(hash)));
        }
    }

    /// Goes to `level`, or higher if the keys would not fit, and drops the keys that are more than
    /// `horizon` bytes from the newest. This may allocate.
    pub(super) fn compact(&mut self, level: u8, horizon: u64) {
        let mut log = std::mem::take(&mut self.log);
        for level in level.min(MAX_LEVEL)..=MAX_LEVEL {
            self.level = level;
            log.retain_mut(|entry| {
                entry.level = entry.level.max(level);
                entry.weight != 0 && entry.rank >= level
            });
            let mut distance = 0;
            let beyond = log.iter().rposition(|entry| {
                distance += entry.bytes();
                distance > horizon
            });
            let surplus = if level == MAX_LEVEL { log.len().saturating_sub(CAPACITY / 2) } else { 0 };
            log.drain(..beyond.unwrap_or(0).max(surplus));
            if log.len() <= CAPACITY / 2 {
                break;
            }
        }
        let capacity = (4 * log.len()).next_power_of_two().clamp(4 * BLOCK, CAPACITY);
        log.reserve_exact(capacity - log.len());
        self.sums.clear();
        self.sums.resize(capacity / BLOCK, 0);
        self.index.clear();
        self.index.resize(2 * capacity, VACANT);
        self.log = log;
        for position in 0..self.log.len() {
            let entry = self.log[position];
            let place = self.place(entry.key);
            self.index[place] = position as u16;
            self.sums[position / BLOCK] += entry.bytes();
        }
    }
}

#[cfg(all(test, not(granule_loom)))]
mod tests {
    use super::*;

    fn touch(stack: &mut ReuseStack, hash: u64, weight: usize, horizon: u64) -> Option<Reuse> {
        if stack.is_full() {
            stack.compact(stack.level(), horizon);
        }
        (hash.leading_zeros() >= stack.level().into()).then(|| stack.touch(hash, weight))?
    }

    /// Spreads keys evenly, so that the size of a sample owes nothing to luck.
    fn hash(key: u64) -> u64 {
        (key + 1).wrapping_mul(0x9e37_79b9_7f4a_7c15)
    }

    #[test]
    fn distances_are_exact_while_every_key_is_sampled() {
        let (mut stack, mut order) = (ReuseStack::default(), Vec::new());
        for turn in 0..20_000 {
            let key = (hash(turn * turn) >> 32) % 700;
            let at = order.iter().position(|&other| other == key);
            let expected = at.map(|at| order[at..].iter().map(|key| key + 1).sum::<u64>());
            assert_eq!(touch(&mut stack, hash(key), key as usize + 1, u64::MAX).map(|reuse| reuse.distance), expected);
            order.retain(|&other| other != key);
            match turn % 50 {
                0 => stack.forget(hash(key)),
                _ => order.push(key),
            }
        }
    }

    #[test]
    fn a_long_loop_is_measured_in_bounded_memory() {
        let mut stack = ReuseStack::default();
        let mut pass =
            || -> Vec<_> { (0..100_000).filter_map(|key| touch(&mut stack, hash(key), 100, u64::MAX)).collect() };
        assert!(pass().is_empty());
        let reuses = pass();
        assert!(reuses.iter().all(|reuse| reuse.distance.abs_diff(10_000_000) < 200_000));
        assert!(reuses.iter().map(|reuse| reuse.count).sum::<u64>().abs_diff(100_000) < 2000);
        assert!(stack.log.capacity() <= CAPACITY && stack.index.len() <= 2 * CAPACITY);
    }

    #[test]
    fn hashes_that_are_not_mixed_overflow_nothing() {
        let mut stack = ReuseStack::default();
        (0..10_000).for_each(|key| _ = touch(&mut stack, key % 5000, usize::MAX, u64::MAX));
        assert_eq!(stack.level(), MAX_LEVEL);
    }
}
