//! An external merge sort of byte records.

mod batch;
mod key;
mod merge;
mod runs;

use std::cmp::Ordering;
use std::fmt;

use self::runs::Runs;
use super::area::{Fuse, WorkArea};
use crate::error::Error;

/// Sorts any amount of byte records inside a [`WorkArea`], in as many passes as its grant requires.
///
/// ```
/// use granule::{MIB, Sorter};
///
/// let mut sorter = Sorter::new(granule::instance().work_area("order by").limit(16 * MIB).open()?);
/// sorter.push(b"pear")?;
/// sorter.push(b"apple")?;
/// let mut sorted = sorter.finish()?;
/// assert_eq!(sorted.next_record()?, Some(&b"apple"[..]));
/// # Ok::<(), granule::Error>(())
/// ```
///
/// If the size of the input is known, pass it to [`WorkArea::expect`] first. A sort that cannot fit in memory then asks
/// only for the memory that it needs in order to spill its data just once.
pub struct Sorter {
    runs: Runs,
    fuse: Fuse,
}

/// The records of a [`Sorter`], in order. Its memory and temp space are freed after the last one.
///
/// ```
/// let mut sorter = granule::Sorter::new(granule::instance().work_area("order by").open()?);
/// sorter.push(b"fig")?;
/// let mut sorted = sorter.finish()?;
/// while let Some(record) = sorted.next_record()? {
///     println!("{}", record.escape_ascii());
/// }
/// # Ok::<(), granule::Error>(())
/// ```
pub struct Sorted(Sorter);

static_assertions::assert_impl_all!(Sorter: Send);
static_assertions::assert_impl_all!(Sorted: Send);

impl Sorter {
    /// Sorts by the records' bytes, as `[u8]` compares. That is the fastest order by far.
    pub fn new(area: WorkArea) -> Self {
        Self { runs: Runs::new(area, None), fuse: Fuse::default() }
    }

    /// Sorts by `compare`. Records that it finds equal stay in the order in which they were pushed.
    /// If it is not a total order, the result's order is unspecified, and a call may panic.
    ///
    /// ```
    /// let area = granule::instance().work_area("longest first").open()?;
    /// let mut sorter = granule::Sorter::by(area, |one, other| other.len().cmp(&one.len()));
    /// sorter.push(b"fig")?;
    /// sorter.push(b"quince")?;
    /// assert_eq!(sorter.finish()?.next_record()?, Some(&b"quince"[..]));
    /// # Ok::<(), granule::Error>(())
    /// ```
    pub fn by(area: WorkArea, compare: impl Fn(&[u8], &[u8]) -> Ordering + Send + 'static) -> Self {
        Self { runs: Runs::new(area, Some(Box::new(compare))), fuse: Fuse::default() }
    }

    /// Adds a copy of a record.
    ///
    /// # Errors
    /// If the record is larger than a third of the area's limit or manual size, which leaves the sorter as it was. Also
    /// if temp space fails or a limit is reached, after which every later call fails too.
    #[inline]
    pub fn push(&mut self, record: &[u8]) -> Result<(), Error> {
        if self.runs.batch.push(record) { Ok(()) } else { self.push_anew(record) }
    }

    #[cold]
    fn push_anew(&mut self, record: &[u8]) -> Result<(), Error> {
        self.runs.area.check_record(record.len())?;
        self.fuse.guard(|| self.runs.renew(record.len())).inspect_err(|_| self.runs.release())?;
        assert!(self.runs.batch.push(record), "a new batch has room");
        Ok(())
    }

    /// Ends the input, and does every merge but the last.
    ///
    /// # Errors
    /// If temp space fails or a limit is reached, in this call or in an earlier one.
    pub fn finish(mut self) -> Result<Sorted, Error> {
        self.fuse.guard(|| self.runs.finish())?;
        Ok(Sorted(self))
    }

    /// The area that it sorts in.
    pub fn area(&self) -> &WorkArea {
        &self.runs.area
    }
}

impl Sorted {
    /// The next record, or `None` after the last.
    ///
    /// # Errors
    /// If temp space cannot be read, in this call or in an earlier one.
    #[inline]
    pub fn next_record(&mut self) -> Result<Option<&[u8]>, Error> {
        let Sorter { runs, fuse } = &mut self.0;
        if fuse.guard(|| runs.merge.advance(&runs.order))? {
            return Ok(Some(runs.merge.record()));
        }
        runs.release();
        Ok(None)
    }

    /// The area that it was sorted in.
    pub fn area(&self) -> &WorkArea {
        self.0.area()
    }
}

impl fmt::Debug for Sorter {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        out.debug_struct("Sorter").field("area", self.area()).finish_non_exhaustive()
    }
}

impl fmt::Debug for Sorted {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        out.debug_struct("Sorted").field("area", self.area()).finish_non_exhaustive()
    }
}
