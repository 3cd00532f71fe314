//! Merging sorted runs, in memory or in temp space, with a tree of losers.
//!
//! A node's *code* orders its record against others that follow the same *base*: the record that beat
//! it. The winner's way up passes only losers to the last record out, which is its own base too.

use std::hint::select_unpredictable;

use super::key::{self, Order, REPEAT, UNKNOWN};
use crate::error::Error;
use crate::pga::area::{AreaVec, Necessity, WorkArea};
use crate::pga::record::{RunReader, RunWriter};

/// The code of a source that has ended. Its mark is out of range.
const ENDED: u64 = u64::MAX;

/// The later the column in which a record leaves its base, the sooner it comes.
#[inline]
fn code(mark: usize, column: u64) -> u64 {
    ((REPEAT - mark) as u64) << key::BITS | column
}

#[derive(Clone, Copy)]
struct Contender {
    code: u64,
    source: usize,
}

impl Contender {
    #[inline]
    fn mark(self) -> usize {
        REPEAT.wrapping_sub((self.code >> key::BITS) as usize)
    }
}

pub(super) struct Merge {
    /// Of equal records, that of the earlier source comes first.
    sources: AreaVec<RunReader>,
    /// The winner, and then the losers as a heap whose leaves are the sources. Empty before the start.
    tree: AreaVec<Contender>,
}

impl Merge {
    /// What one more source is charged, beside its buffer.
    pub(super) const SOURCE_COST: usize = (size_of::<RunReader>() + size_of::<Contender>()) * 5 / 4;

    pub(super) fn new(area: &WorkArea) -> Self {
        Self { sources: area.no_buffer(), tree: area.no_buffer() }
    }

    pub(super) fn len(&self) -> usize {
        self.sources.len()
    }

    /// Makes room for `more` sources, so that the merge itself needs no memory.
    pub(super) fn reserve(&mut self, area: &WorkArea, more: usize) -> Result<(), Error> {
        area.make_room(&mut self.sources, more, Necessity::Vital)?;
        area.make_room(&mut self.tree, self.sources.capacity(), Necessity::Vital)
    }

    /// How many sources the next [`Merge::reserve`] should be for, if one is to be added.
    pub(super) fn growth(&self) -> usize {
        if self.len() < self.tree.capacity() { 0 } else { self.len().max(2) }
    }

    /// Adds a source, for which there is room.
    pub(super) fn push(&mut self, source: RunReader) {
        self.sources.push(source);
    }

    /// Makes the last `count` sources the first.
    pub(super) fn put_first(&mut self, count: usize) {
        self.sources.rotate_right(count);
    }

    /// The record that [`Merge::advance`] came to.
    #[inline]
    pub(super) fn record(&self) -> &[u8] {
        self.sources[self.tree[0].source].record()
    }

    /// Moves to the next record in order. False at the end.
    #[inline]
    pub(super) fn advance(&mut self, order: &Order) -> Result<bool, Error> {
        let Some(&Contender { source, .. }) = self.tree.first() else { return self.start(order) };
        let mut winner = self.pull(source)?;
        let (tree, sources) = (&mut self.tree[..], &self.sources[..]);
        let mut at = (source + tree.len()) / 2;
        while at != 0 {
            (winner, tree[at]) = play(sources, order, winner, tree[at]);
            at /= 2;
        }
        tree[0] = winner;
        Ok(winner.code != ENDED)
    }

    /// Advances a source, and codes its record against the one before.
    #[inline]
    fn pull(&mut self, source: usize) -> Result<Contender, Error> {
        let reader = &mut self.sources[source];
        let code = match reader.advance()? {
            false => ENDED,
            true if reader.mark >= UNKNOWN => code(reader.mark, 0),
            true => code(reader.mark, key::column(reader.padded(), reader.mark)),
        };
        Ok(Contender { code, source })
    }

    #[cold]
    fn start(&mut self, order: &Order) -> Result<bool, Error> {
        if self.sources.is_empty() {
            return Ok(false);
        }
        self.tree.resize(self.sources.len(), Contender { code: ENDED, source: 0 });
        self.tree[0] = self.build(order, 1)?;
        Ok(self.tree[0].code != ENDED)
    }

    /// Plays the first round under a node, and returns its winner.
    fn build(&mut self, order: &Order, at: usize) -> Result<Contender, Error> {
        if let Some(source) = at.checked_sub(self.tree.len()) {
            return self.pull(source);
        }
        let (left, right) = (self.build(order, 2 * at)?, self.build(order, 2 * at + 1)?);
        let (winner, loser) = play(&self.sources, order, left, right);
        self.tree[at] = loser;
        Ok(winner)
    }

    /// Merges all of the sources into `output`.
    pub(super) fn drain(&mut self, order: &Order, output: &mut RunWriter) -> Result<(), Error> {
        while self.advance(order)? {
            output.push(self.tree[0].mark(), [self.record()])?;
        }
        Ok(())
    }
}

/// Returns the winner and the loser of two nodes with one base. The loser's base is then the winner.
#[inline(always)]
fn play(sources: &[RunReader], order: &Order, one: Contender, other: Contender) -> (Contender, Contender) {
    let (mut one_wins, mut loser_code) = (one.code < other.code, one.code.max(other.code));
    if one.code == other.code {
        (one_wins, loser_code) = break_tie(sources, order, one, other.source);
    }
    let (winner, loser) = select_unpredictable(one_wins, (one.source, other.source), (other.source, one.source));
    (Contender { code: one.code.min(other.code), source: winner }, Contender { code: loser_code, source: loser })
}

/// Looks past the column in which two records agree. Returns whether `one` wins, and the loser's code.
#[inline(never)]
fn break_tie(sources: &[RunReader], order: &Order, one: Contender, other: usize) -> (bool, u64) {
    let (earlier, mut mark) = (one.source < other, one.mark());
    if mark >= REPEAT {
        return (earlier, one.code);
    }
    let (left, right, mut agreed) = (&sources[one.source], &sources[other], one.code);
    while mark != UNKNOWN {
        if key::is_last(agreed) {
            return (earlier, code(REPEAT, 0));
        }
        mark += 1;
        let (left, right) = (key::column(left.padded(), mark), key::column(right.padded(), mark));
        if left != right && mark != UNKNOWN {
            return (left < right, code(mark, left.max(right)));
        }
        agreed = left;
    }
    let ordering = key::compare(order, left.record(), right.record());
    (ordering.is_lt() || ordering.is_eq() && earlier, code(UNKNOWN, 0))
}
