//! Matching a second set of rows against a partitioner's.

use super::level::Pending;
use super::table::RowIndex;
use super::{Partitioner, Partitioning, row_of};
use crate::error::Error;
use crate::pga::record::RunReader;

/// An inner join on equal keys, against the rows of a [`Partitioner`].
///
/// Each match is passed to `emit` as the key, the pushed value and the probing value. Matches in
/// memory come at once, and those in spilled parts in [`finish`](Self::finish).
///
/// ```
/// let mut colours = granule::Partitioner::new(granule::instance().work_area("join").open()?);
/// colours.push(b"pear", b"green")?;
///
/// let mut matches = Vec::new();
/// let mut emit = |_key: &[u8], colour: &[u8], price: &[u8]| {
///     matches.push([colour, price].join(&b' '));
///     Ok::<(), granule::Error>(())
/// };
/// let mut join = colours.join()?;
/// join.probe(b"pear", b"0.40", &mut emit)?;
/// join.probe(b"fig", b"0.90", &mut emit)?;
/// join.finish(&mut emit)?;
/// assert_eq!(matches, [b"green 0.40"]);
/// # Ok::<(), granule::Error>(())
/// ```
#[derive(Debug)]
#[must_use = "the matches in spilled parts come in `finish`"]
pub struct Join(Partitioner);

impl Partitioning {
    /// Keeps a probe row for later if its part is spilled. Otherwise returns its hash.
    fn route(&mut self, key: &[u8], value: &[u8]) -> Result<Option<u64>, Error> {
        // Earlier probe rows have met all of their matches, so a part can still spill.
        if self.level.rows != 0
            && self.area.is_over_grant()
            && let Some(largest) = self.level.largest()
        {
            self.table = RowIndex::none(&self.area);
            self.level.spill(&self.area, largest)?;
            self.index()?;
        }
        let hash = self.level.hash(key);
        let index = self.level.part_of(hash);
        match self.level.parts[index].spilled {
            true => self.level.defer(&self.area, index, key, value).map(|()| None),
            false => Ok(Some(hash)),
        }
    }
}

impl Join {
    /// Matches one row against the rows that were pushed, and calls `emit` for each match. If the rows of its key have
    /// been spilled, its matches come in [`finish`](Self::finish).
    ///
    /// # Errors
    /// That of `emit`, or as for [`Partitioner::push`].
    pub fn probe<E: From<Error>>(
        &mut self,
        key: &[u8],
        value: &[u8],
        mut emit: impl FnMut(&[u8], &[u8], &[u8]) -> Result<(), E>,
    ) -> Result<(), E> {
        let Partitioner { work, fuse } = &mut self.0;
        work.area.check_record(key.len().saturating_add(value.len()))?;
        let Some(hash) = fuse.guard(|| work.route(key, value))? else { return Ok(()) };
        work.table.values(&work.level, hash, key).try_for_each(|pushed| emit(key, pushed, value))
    }

    /// Ends the probing, and matches the spilled parts.
    ///
    /// # Errors
    /// That of `emit`, or if temp space fails or a limit is reached, in this call or in an earlier one.
    pub fn finish<E: From<Error>>(
        mut self,
        mut emit: impl FnMut(&[u8], &[u8], &[u8]) -> Result<(), E>,
    ) -> Result<(), E> {
        while let Some(Pending { rows, probes, one_key }) = self.0.fuse.guard(|| self.0.work.next_part())? {
            let Some(probes) = probes else { continue };
            let work = &mut self.0.work;
            let mut probes = work.reader(probes, false)?;
            if one_key {
                stream(work.reader(rows, true)?, probes, &mut emit)?;
                continue;
            }
            work.load(rows)?;
            while probes.advance()? {
                let (key, value) = row_of(&probes);
                if let Some(hash) = work.route(key, value)? {
                    work.table.values(&work.level, hash, key).try_for_each(|pushed| emit(key, pushed, value))?;
                }
            }
        }
        Ok(())
    }
}

/// Joins rows that have one key. They are read again for each probe row of that key, and each one that
/// is read is a match, so the work is that of the output.
fn stream<E: From<Error>>(
    mut rows: RunReader,
    mut probes: RunReader,
    emit: &mut impl FnMut(&[u8], &[u8], &[u8]) -> Result<(), E>,
) -> Result<(), E> {
    let mut at_row = rows.advance()?;
    while probes.advance()? {
        let (key, value) = row_of(&probes);
        if at_row && row_of(&rows).0 == key {
            while at_row {
                emit(key, row_of(&rows).1, value)?;
                at_row = rows.advance()?;
            }
            rows.rewind();
            at_row = rows.advance()?;
        }
    }
    Ok(())
}

impl Partitioner {
    /// Ends the input, and returns a [`Join`] that matches other rows against these. The rows that were pushed should
    /// be the smaller side of the join.
    ///
    /// # Errors
    /// If temp space fails or a limit is reached, in this call or in an earlier one.
    pub fn join(self) -> Result<Join, Error> {
        self.end().map(Join)
    }
}
