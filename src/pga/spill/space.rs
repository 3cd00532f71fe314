//! An instance's temp space as its work areas share it: under a lock, and with a count of what each holds.

use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;

use crate::error::Error;
use crate::heap::RecordLock;
use crate::os::Origin;
use crate::pga::stats::{TempFolderStats, TempStats};
use crate::temp::{TempExtent, TempFile, TempSpace, is_in_memory};

/// The temp space that an area, a session or an instance holds.
#[derive(Debug, Default)]
pub(crate) struct TempUsage {
    used: AtomicU64,
    peak: AtomicU64,
}

impl TempUsage {
    pub(crate) fn used(&self) -> u64 {
        self.used.load(Relaxed)
    }

    pub(crate) fn peak(&self) -> u64 {
        self.peak.load(Relaxed)
    }

    pub(super) fn change(&self, bytes: i64) {
        let used = self.used.fetch_add(bytes as u64, Relaxed).wrapping_add_signed(bytes);
        self.peak.fetch_max(used, Relaxed);
    }
}

/// An instance's temp space. Reads and writes take no lock.
pub(in crate::pga) struct SpillSpace {
    space: RecordLock<TempSpace>,
    pub(super) usage: TempUsage,
    pub(super) written: AtomicU64,
    origin: Origin,
}

impl SpillSpace {
    pub(in crate::pga) fn new() -> Self {
        let space = RecordLock::new(TempSpace::default());
        Self { space, usage: TempUsage::default(), written: AtomicU64::new(0), origin: Origin::here() }
    }

    pub(in crate::pga) fn configure(&self, folders: &[PathBuf], quota: Option<u64>, uniform: Option<usize>) {
        self.space.with(|space| space.configure(folders, quota, uniform));
    }

    /// An extent for a segment that has `len` bytes.
    pub(super) fn allocate(&self, len: u64) -> Result<TempExtent, Error> {
        self.space.with(|space| space.allocate(len))
    }

    pub(super) fn release(&self, extent: TempExtent) {
        self.space.with(|space| space.release(extent));
    }

    pub(super) fn note_failure(&self, file: &Arc<TempFile>) {
        self.space.with(|space| space.note_failure(file));
    }

    pub(in crate::pga) fn trim(&self) {
        // In a forked child, a thread that is not there may hold the lock.
        if !self.origin.is_parent() || !self.space.is_locked() {
            self.space.with(TempSpace::trim);
        }
    }

    pub(in crate::pga) fn stats(&self) -> TempStats {
        let row =
            |(path, used, size): (&Path, _, _)| TempFolderStats { path: path.into(), used, size, in_memory: false };
        let (quota, mut folders): (_, Vec<_>) =
            self.space.with(|space| (space.quota(), space.folders().map(row).collect()));
        folders.iter_mut().for_each(|folder| folder.in_memory = is_in_memory(&folder.path));
        let used = folders.iter().map(|folder| folder.used).sum();
        TempStats { used, peak: self.usage.peak().max(used), quota, spilled: self.written.load(Relaxed), folders }
    }
}
