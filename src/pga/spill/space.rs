//! An instance's temp space as its work areas share it: under a lock, and with a count of what each holds.

use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::sync::atomic::Ordering::{Relaxed, SeqCst};
use std::sync::atomic::{AtomicU32, AtomicU64};
use std::time::{Duration, Instant};

use crate::error::Error;
use crate::heap::RecordLock;
use crate::os::Origin;
use crate::pga::stats::{TempFolderStats, TempStats};
use crate::pressure;
use crate::temp::{TempExtent, TempFile, TempSpace, is_in_memory};

/// Free extents keep their room on the disk for this long, since a merge soon fills them again.
const LINGER: Duration = Duration::from_secs(1);

/// No process has this number.
const NOBODY: u32 = 0;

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
    /// The process that has a trim on its background thread's list, or [`NOBODY`]. A forked child schedules its own,
    /// since the parent's may have been under way.
    trimmer: AtomicU32,
}

impl SpillSpace {
    pub(in crate::pga) fn new() -> Self {
        let space = RecordLock::new(TempSpace::default());
        Self {
            space,
            usage: TempUsage::default(),
            written: AtomicU64::new(0),
            origin: Origin::here(),
            trimmer: AtomicU32::new(NOBODY),
        }
    }

    pub(in crate::pga) fn configure(&self, folders: &[PathBuf], quota: Option<u64>, uniform: Option<usize>) {
        self.space.with(|space| space.configure(folders, quota, uniform));
    }

    /// An extent for a segment that has `len` bytes.
    pub(super) fn allocate(&self, len: u64, avoid: &[Arc<TempFile>]) -> Result<TempExtent, Error> {
        self.space.with(|space| space.allocate(len, avoid))
    }

    /// Frees an extent for reuse, and sees to it that its room on the disk goes back if nobody takes it.
    pub(super) fn release(self: &Arc<Self>, extent: TempExtent) {
        self.space.with(|space| space.release(extent));
        let process = std::process::id();
        let has_thread = match self.trimmer.swap(process, SeqCst) == process {
            true => pressure::resume(),
            false => self.schedule_trim(LINGER),
        };
        if !has_thread {
            self.space.with(|space| space.is_unused().then(|| space.trim()));
        }
    }

    /// Has the background thread take a step of the trim after `pause`. Returns whether that thread runs.
    fn schedule_trim(self: &Arc<Self>, pause: Duration) -> bool {
        let temp = Arc::downgrade(self);
        pressure::schedule(Instant::now() + pause, move || {
            let Some(temp) = temp.upgrade() else { return };
            let step = |space: &mut TempSpace| {
                let has_more = space.trim_a_little();
                if !has_more {
                    // Under the lock, so that whoever frees an extent after the last step schedules the next trim.
                    temp.trimmer.store(NOBODY, SeqCst);
                }
                has_more
            };
            if !temp.may_lock() {
                temp.trimmer.store(NOBODY, SeqCst);
            } else if temp.space.with(step) {
                // Relief and the other errands get their turns between the steps.
                temp.schedule_trim(Duration::ZERO);
            }
        })
    }

    pub(super) fn note_failure(&self, file: &Arc<TempFile>, error: &Error) {
        self.space.with(|space| space.note_failure(file, error));
    }

    /// In a forked child, a thread that is not there may hold the lock.
    fn may_lock(&self) -> bool {
        !self.origin.is_parent() || !self.space.is_locked()
    }

    pub(in crate::pga) fn warnings(&self) -> Vec<String> {
        self.space.with(|space| space.faults().map(|fault| format!("a temp folder has failed: {fault}")).collect())
    }

    pub(in crate::pga) fn trim(&self) {
        if self.may_lock() {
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
