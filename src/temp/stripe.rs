//! One folder's file, and which of its units are free.

use std::ops::Range;
use std::path::PathBuf;
use std::sync::Arc;

use super::file::TempFile;
use crate::bitmap::Bitmap;

/// What one bit of a file's bitmap stands for.
pub(crate) const UNIT: u64 = 64 << 10;

/// The units that one bitmap covers. No extent spans two.
pub(crate) const GROUP: usize = Bitmap::LEN;

pub(super) struct Stripe {
    pub(super) folder: PathBuf,
    /// Opened at the first spill.
    pub(super) file: Option<Arc<TempFile>>,
    /// The free units. All past the last bitmap are free too.
    free: Vec<Bitmap>,
    /// The units that the file has extended to, and those in use.
    pub(super) len: usize,
    pub(super) used: usize,
    /// No longer configured: it takes no new extents, and goes with its last one.
    pub(super) retired: bool,
    /// A write failed, probably on a full disk, so the file shrinks as it empties.
    pub(super) failed: bool,
}

impl Stripe {
    pub(super) fn new(folder: PathBuf) -> Self {
        Self { folder, file: None, free: Vec::new(), len: 0, used: 0, retired: false, failed: false }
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
            self.free[group].insert(0..GROUP);
        }
        self.free[group].remove(within);
        (self.used, self.len) = (self.used + units.len(), self.len.max(units.end));
    }

    pub(super) fn give(&mut self, units: Range<usize>) {
        let (group, within) = locate(&units);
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
        }
    }

    /// Frees the disk behind the gaps between extents.
    pub(super) fn punch_gaps(&self) {
        let Some(file) = self.file.as_ref().filter(|file| !file.is_inherited()) else { return };
        for (group, free) in self.free.iter().enumerate() {
            let (offset, mut end) = (|unit: usize| (group * GROUP + unit) as u64 * UNIT, 0);
            while let start @ ..GROUP = free.next(end, GROUP, true) {
                end = free.next(start, GROUP, false);
                file.punch(offset(start)..offset(end));
            }
        }
    }
}

fn locate(units: &Range<usize>) -> (usize, Range<usize>) {
    (units.start / GROUP, units.start % GROUP..units.start % GROUP + units.len())
}
