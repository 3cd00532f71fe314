//! Hybrid hashing, for joins and grouping: keep what fits, spill the rest, and split that again.

mod groups;
mod join;
mod level;
mod place;
mod table;

use std::fmt;

pub use groups::{GroupRow, Groups};
pub use join::Join;

use self::level::{Level, Pending};
use self::table::RowIndex;
use super::area::{Fuse, Necessity, Operator, WorkArea, fitted};
use super::grants::{Appetite, IO_SIZE};
use super::record::{Run, RunReader};
use crate::error::Error;

/// The buffer that reads a spilled part back takes this part of the area.
const READER_PART: usize = 16;

/// Takes any amount of keyed rows inside a [`WorkArea`], to [group](Self::groups) or [join](Self::join)
/// them by key.
///
/// It splits the rows by a hash of their keys. Parts stay in memory while the grant has room, and the
/// others go to temp space, to be split again as they come back. The rows of one key cannot be split,
/// so they are streamed, however many they are.
///
/// ```
/// let mut rows = granule::Partitioner::new(granule::instance().work_area("group by").open()?);
/// rows.push(b"fruit", b"pear")?;
/// rows.push(b"fruit", b"apple")?;
/// let mut groups = rows.groups()?;
/// assert_eq!(groups.next_row()?.unwrap().value, b"pear");
/// # Ok::<(), granule::Error>(())
/// ```
#[doc(alias = "hash area")]
pub struct Partitioner {
    work: Partitioning,
    fuse: Fuse,
}

static_assertions::assert_impl_all!(Partitioner: Send, Sync);

struct Partitioning {
    level: Level,
    /// Empty until the level's rows have ended.
    table: RowIndex,
    pending: Vec<Pending>,
    /// It stands last, so that the area goes idle with its memory freed.
    area: Operator,
}

/// The key and the value that a reader is at.
fn row_of(reader: &RunReader) -> (&[u8], &[u8]) {
    reader.record().split_at(reader.mark)
}

impl Partitioning {
    fn index(&mut self) -> Result<(), Error> {
        self.table = self.level.index(&self.area)?;
        Ok(())
    }

    /// Frees the level, and returns a spilled part to go on with.
    fn next_part(&mut self) -> Result<Option<Pending>, Error> {
        self.table = RowIndex::none(&self.area);
        self.level.retire(&mut self.pending)?;
        Ok(self.pending.pop())
    }

    fn reader(&self, run: Run, kept: bool) -> Result<RunReader, Error> {
        let least = |_| self.area.buffer_for(fitted(0).max(run.longest), Necessity::Vital);
        let usual = fitted((self.area.scale() / READER_PART).min(IO_SIZE));
        let buffer = self.area.buffer(usual.max(run.longest)).or_else(least)?;
        Ok(RunReader::of_run(run, buffer, kept))
    }

    /// Makes a spilled part's rows the level.
    fn load(&mut self, rows: Run) -> Result<(), Error> {
        let mut rows = self.reader(rows, false)?;
        self.level = Level::new(&self.area);
        while rows.advance()? {
            let (key, value) = row_of(&rows);
            self.level.push(&self.area, key, value)?;
        }
        drop(rows);
        self.index()
    }
}

impl Partitioner {
    /// Starts with no rows.
    pub fn new(area: WorkArea) -> Self {
        let area = Operator::new(area, Appetite::Hash);
        let work = Partitioning { level: Level::new(&area), table: RowIndex::none(&area), pending: Vec::new(), area };
        Self { work, fuse: Fuse::default() }
    }

    /// Adds a copy of a row.
    ///
    /// # Errors
    /// If the row is larger than a third of the area's limit or manual size, which leaves the partitioner as it was.
    /// Also if temp space fails or a limit is reached, after which every later call fails too.
    pub fn push(&mut self, key: &[u8], value: &[u8]) -> Result<(), Error> {
        let Partitioning { level, area, .. } = &mut self.work;
        area.check_record(key.len().saturating_add(value.len()))?;
        self.fuse.guard(|| level.push(area, key, value))
    }

    fn end(mut self) -> Result<Self, Error> {
        self.fuse.guard(|| self.work.index())?;
        Ok(self)
    }

    /// The area that it works in.
    pub fn area(&self) -> &WorkArea {
        &self.work.area
    }
}

impl fmt::Debug for Partitioner {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        out.debug_struct("Partitioner").field("area", self.area()).finish_non_exhaustive()
    }
}
