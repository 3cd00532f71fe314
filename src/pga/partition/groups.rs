//! Reading a partitioner's rows key by key.

use std::fmt;

use super::level::Pending;
use super::{Partitioner, Partitioning, row_of};
use crate::error::Error;
use crate::pga::record::RunReader;

/// The rows of a [`Partitioner`], with those of each key together and in the order in which they were
/// pushed. The keys come in no particular order.
///
/// ```
/// let mut rows = granule::Partitioner::new(granule::instance().work_area("distinct").open()?);
/// for word in ["to", "be", "or", "not", "to", "be"] {
///     rows.push(word.as_bytes(), b"")?;
/// }
/// let (mut groups, mut distinct) = (rows.groups()?, 0);
/// while let Some(row) = groups.next_row()? {
///     distinct += u32::from(row.starts_group);
/// }
/// assert_eq!(distinct, 4);
/// # Ok::<(), granule::Error>(())
/// ```
pub struct Groups {
    source: RowSource,
    rows: Partitioner,
}

/// A row of [`Groups`], which has an example.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct GroupRow<'a> {
    /// Its key.
    pub key: &'a [u8],
    /// Its value.
    pub value: &'a [u8],
    /// Whether it is the first row of its key.
    pub starts_group: bool,
}

/// Where the current row is.
enum RowSource {
    /// In the table, of which so many rows have been reached.
    Table(usize),
    /// In a spilled part with one key, and whether it is the first.
    Stream(RunReader, bool),
}

impl RowSource {
    fn advance(&mut self, work: &mut Partitioning) -> Result<bool, Error> {
        loop {
            match self {
                Self::Table(reached) if *reached < work.table.places.len() => break *reached += 1,
                Self::Table(_) => {}
                Self::Stream(reader, first) => {
                    if reader.advance()? {
                        break *first = false;
                    }
                }
            }
            *self = Self::Table(0);
            let Some(Pending { rows, one_key, .. }) = work.next_part()? else {
                work.area.rest();
                return Ok(false);
            };
            if one_key {
                let mut reader = work.reader(rows, false)?;
                if reader.advance()? {
                    break *self = Self::Stream(reader, true);
                }
            } else {
                work.load(rows)?;
            }
        }
        Ok(true)
    }
}

impl Groups {
    /// The next row, or `None` after the last.
    ///
    /// # Errors
    /// If temp space fails or a limit is reached, in this call or in an earlier one.
    pub fn next_row(&mut self) -> Result<Option<GroupRow<'_>>, Error> {
        let Partitioner { work, fuse } = &mut self.rows;
        if !fuse.guard(|| self.source.advance(work))? {
            return Ok(None);
        }
        let ((key, value), starts_group) = match &self.source {
            RowSource::Stream(reader, first) => (row_of(reader), *first),
            RowSource::Table(reached) => {
                let row = |back: usize| work.table.places[reached - back].row(&work.level);
                (row(1), *reached == 1 || row(1).0 != row(2).0)
            }
        };
        Ok(Some(GroupRow { key, value, starts_group }))
    }
}

impl fmt::Debug for Groups {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        out.debug_tuple("Groups").field(&self.rows).finish()
    }
}

impl Partitioner {
    /// Ends the input, and returns the rows grouped by key. [`Groups`] has an example.
    ///
    /// # Errors
    /// If temp space fails or a limit is reached, in this call or in an earlier one.
    pub fn groups(self) -> Result<Groups, Error> {
        self.end().map(|rows| Groups { source: RowSource::Table(0), rows })
    }
}
