//! One folder's file, and which of its units are free.

use std::ops::Range;
use std::path::PathBuf;
use std::sync::Arc;
use std::time::{Duration, Instant};

use super::file::TempFile;
use crate::bitmap::Bitmap;

/// What one bit of a file's bitmap stands for.
pub(crate) const UNIT: u64 = 64 << 10;

/// The units that one bitmap covers. No extent spans two.
pub(crate) const GROUP: usize = Bitmap::LEN;

/// For this long after an error, a folder gets new extents only if no other can take them.
const REST: Duration = Duration::from_secs(10);

pub(super) struct Stripe {
    pub(super) folder: PathBuf,
    /// Opened at the first spill.
    pub(super) file: Option<Arc<TempFile>>,
    /// The free units. All past the last bitmap are free too.
    free: Vec<Bitmap>,
    /// The free units that may still take room on the disk. It has a bitmap for each of `free`.
    stale: Vec<Bitmap>,
    /// The units that the file has extended to, and those in use.
    pub(super) len: usize,
    pub(super) used: usize,
    /// No longer configured: it takes no new extents, and goes with its last one.
    pub(super) retired: bool,
    /// A write failed, probably on a full disk, so the file shrinks as it empties.
    pub(super) failed: bool,
    /// The last error of the folder or its file, and its time, until the folder is used again.
    pub(super) fault: Option<(String, Instant)>,
}

impl Stripe {
    pub(super) fn new(folder: PathBuf) -> Self {
        Self {
            folder,
            file: None,
            free: Vec::new(),
            stale: Vec::new(),
            len: 0,
            used: 0,
            retired: false,
            failed: false,
            fault: None,
        }
    }

    pub(super) fn is_resting(&self) -> bool {
        self.fault.as_ref().is_some_and(|(_, since)| since.elapsed() < REST)
    }

    pub(super) fn has_file(&self, file: &Arc<TempFile>) -> bool {
        self.file.as_ref().is_some_and(|own| Arc::ptr_eq(own, file))
    }

    /// The lowest `units` free units in a row, if they extend the file by `growth` at most.
    pub(super) fn find(&self, units: usize, growth: usize) -> Option<Range<usize>> {
        let mut groups = self.free.iter().enumerate();
        let found = groups.find_map(|(group, free)| Some(group * GROUP + free.find(units, 1).ok()?));
        let start = found.unwrap_or(self.free.len() * GROUP);
        ((start + units).saturating_sub(self.len) <= growth).then_some(start..start + units)
    }

    /// Takes a result of [`Stripe::find`].
    pub(super) fn take(&mut self, units: Range<usize>) {
        let (group, within) = locate(&units);
        if group == self.free.len() {
            self.free.push(Bitmap::EMPTY);
            self.stale.push(Bitmap::EMPTY);
            self.free[group].insert(0..GROUP);
        }
        self.stale[group].remove(within.clone());
        self.free[group].remove(within);
        (self.used, self.len) = (self.used + units.len(), self.len.max(units.end));
    }

    pub(super) fn give(&mut self, units: Range<usize>) {
        let (group, within) = locate(&units);
        self.stale[group].insert(within.clone());
        self.free[group].insert(within);
        self.used -= units.len();
    }

    /// Cuts the file after its last extent.
    pub(super) fn shrink(&mut self) {
        let last = |(group, free): (usize, &Bitmap)| Some(group * GROUP + free.previous(GROUP, false).checked_sub(1)?);
        let end = self.free.iter().enumerate().rev().find_map(last).map_or(0, |last| last + 1);
        if end < self.len && self.file.as_ref().is_some_and(|file| file.truncate(end as u64 * UNIT)) {
            self.len = end;
            self.free.truncate(end.div_ceil(GROUP));
            self.stale.truncate(end.div_ceil(GROUP));
        }
    }

    /// Frees the disk behind the last run of stale units, or behind `most` of them. False if there are none.
    pub(super) fn punch_last(&mut self, most: usize) -> bool {
        let Some(file) = self.file.as_ref().filter(|file| !file.is_inherited()) else { return false };
        let mut groups = self.stale.iter().enumerate().rev();
        let Some((group, run)) = groups.find_map(|(group, stale)| Some((group, stale.last_run()?))) else {
            return false;
        };
        let (run, offset) =
            (run.start.max(run.end.saturating_sub(most))..run.end, |unit| (group * GROUP + unit) as u64 * UNIT);
        file.punch(offset(run.start)..offset(run.end));
        self.stale[group].remove(run);
        true
    }
}

fn locate(units: &Range<usize>) -> (usize, Range<usize>) {
    (units.start / GROUP, units.start % GROUP..units.start % GROUP + units.len())
}
