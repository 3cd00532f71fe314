//! The overflow file, its quota, and the table of its mappings.
//!
//! A `fork` would leave two processes writing to the same pages. So just before one, each mapping becomes private, and
//! the file is closed and never changes again. Parent and child then each copy the pages that they write to, as they do
//! with all other memory, and each starts a new file when it needs one.

use std::ops::Range;
use std::path::PathBuf;
use std::ptr::NonNull;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicBool, AtomicUsize};
use std::time::{Duration, Instant};

use crate::os;
use crate::os::lock::RawLock;
use crate::temp::{BackingFile, Unfit};

/// The disk is reserved and given back in pieces of this size. The kernel may write that much for one changed byte.
pub(super) const PIECE: usize = 2 << 20;
/// With regions alone, this many mappings hold 64 GiB.
const MAPPINGS_MAX: usize = 2048;
/// After an error of the system, the file is left alone for this long.
const REST: Duration = Duration::from_millis(100);
/// The report warns of a refusal for this long.
const WARNING_LASTS: Duration = Duration::from_secs(600);

/// Whether there is a quota and a folder that suits.
static ON: AtomicBool = AtomicBool::new(false);
/// The bytes that are reserved on the disk. It changes under the lock.
static USED: AtomicUsize = AtomicUsize::new(0);

pub(super) static SPACE: RawLock<OverflowSpace> = RawLock::new(OverflowSpace {
    mappings: [None; _],
    count: 0,
    quota: 0,
    stranded: 0,
    folder: Vec::new(),
    file: None,
    fault: None,
    touched: 0,
    drops: 0,
});

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Sharing {
    /// Shared with the open file. Only such a mapping gets new blocks, drops its pages or gives back pieces.
    Open,
    /// It was made private for a `fork`.
    Private,
    /// The system refused to make it private, so a forked child must not reach it.
    ParentOnly,
}

/// A range of addresses that has a part of the file behind it.
#[derive(Clone, Copy)]
pub(super) struct FileMapping {
    /// The address of the byte at `offset` in the file.
    pub(super) start: NonNull<u8>,
    pub(super) len: usize,
    pub(super) offset: u64,
    /// The bytes at the start that are ordinary memory instead, for a region's header. It is 0 for a huge block.
    pub(super) header: usize,
    /// For a region, a bit for each piece that is reserved.
    pub(super) pieces: u16,
    pub(super) sharing: Sharing,
}

impl FileMapping {
    /// The address, length and offset of the part that the file is behind.
    pub(super) fn backed(&self) -> (NonNull<u8>, usize, u64) {
        // SAFETY: the header is a part of the mapping.
        (unsafe { self.start.add(self.header) }, self.len - self.header, self.offset + self.header as u64)
    }

    pub(super) fn in_file(&self) -> Range<u64> {
        self.offset..self.offset + self.len as u64
    }
}

pub(super) struct OverflowSpace {
    /// The first `count` are in use, in the order of their offsets.
    mappings: [Option<FileMapping>; MAPPINGS_MAX],
    count: usize,
    quota: usize,
    /// The free bytes of closed files. They count against the quota until no such file has a mapping.
    stranded: usize,
    /// The path of the folder for the next file.
    folder: Vec<u8>,
    pub(super) file: Option<BackingFile>,
    /// The last refusal, and its time.
    fault: Option<(Unfit, Instant)>,
    /// The bytes that were allocated or freed since the pages were last dropped.
    pub(super) touched: usize,
    /// How many times they have been.
    pub(super) drops: usize,
}

// SAFETY: it holds addresses of mappings, which any thread may use.
unsafe impl Send for OverflowSpace {}

impl OverflowSpace {
    pub(super) fn mappings(&self) -> impl Iterator<Item = &FileMapping> {
        self.mappings[..self.count].iter().flatten()
    }

    pub(super) fn open_mappings(&self) -> impl Iterator<Item = &FileMapping> {
        self.mappings().filter(|mapping| mapping.sharing == Sharing::Open)
    }

    pub(super) fn mapping_at(&mut self, start: NonNull<u8>) -> Option<&mut FileMapping> {
        self.mappings[..self.count].iter_mut().flatten().find(|mapping| mapping.start == start)
    }

    /// Makes an attempt that needs the disk, unless one has just failed. A refusal is kept for the report.
    pub(super) fn attempt<T>(&mut self, work: impl FnOnce(&mut Self) -> Result<T, Unfit>) -> Option<T> {
        if self.fault.is_some_and(|(cause, since)| cause != Unfit::Quota && since.elapsed() < REST) {
            return None;
        }
        work(self).map_err(|cause| self.fault = Some((cause, Instant::now()))).ok()
    }

    pub(super) fn open_file(&mut self) -> Result<&BackingFile, Unfit> {
        let file = self.file.take().map_or_else(|| BackingFile::create(&self.folder), Ok)?;
        Ok(self.file.insert(file))
    }

    pub(super) fn check_quota(&self, bytes: usize) -> Result<(), Unfit> {
        (used().saturating_add(bytes) <= self.quota).then_some(()).ok_or(Unfit::Quota)
    }

    /// Reserves a range of the file, within the quota. It then reads as zeros.
    pub(super) fn reserve(&mut self, range: Range<u64>) -> Result<(), Unfit> {
        let bytes = (range.end - range.start) as usize;
        self.check_quota(bytes)?;
        let file = self.open_file()?;
        file.punch(range.clone()).and_then(|()| file.reserve(range))?;
        USED.fetch_add(bytes, Relaxed);
        Ok(())
    }

    /// Undoes [`OverflowSpace::reserve`]. The disk of a closed file goes back with that file's last mapping.
    pub(super) fn unreserve(&mut self, range: Range<u64>, sharing: Sharing) {
        let bytes = (range.end - range.start) as usize;
        match self.file.as_ref().filter(|_| sharing == Sharing::Open) {
            Some(file) => {
                let _stays_reserved = file.punch(range);
                USED.fetch_sub(bytes, Relaxed);
            }
            None => self.stranded += bytes,
        }
        self.release_stranded();
    }

    fn release_stranded(&mut self) {
        if self.stranded != 0 && self.mappings().all(|mapping| mapping.sharing == Sharing::Open) {
            USED.fetch_sub(std::mem::take(&mut self.stranded), Relaxed);
        }
    }

    /// The lowest offset at which `len` bytes of the open file are in no mapping.
    pub(super) fn find_offset(&self, len: usize) -> Result<u64, Unfit> {
        let past = |offset: u64, other: &FileMapping| match offset + len as u64 <= other.offset {
            true => offset,
            false => other.in_file().end,
        };
        (self.count < MAPPINGS_MAX).then(|| self.open_mappings().fold(0, past)).ok_or(Unfit::Quota)
    }

    /// Puts the file behind a mapping, and enters that into the table.
    ///
    /// # Safety
    /// Its offset must come from [`OverflowSpace::find_offset`] under this hold of the lock. Its addresses must be the
    /// caller's, and hold nothing but the header. After a failure, those past the header must be left alone.
    pub(super) unsafe fn add(&mut self, mapping: FileMapping) -> Result<(), Unfit> {
        let (start, len, offset) = mapping.backed();
        // SAFETY: the caller's promise.
        unsafe { self.open_file()?.share(start, len, offset) }?;
        // One access would make a whole huge page resident, and a program goes back and forth between many pages.
        os::advise_huge_pages(start, len, false);
        let place = self.mappings().take_while(|other| other.offset < mapping.offset).count();
        self.mappings.copy_within(place..self.count, place + 1);
        (self.mappings[place], self.count) = (Some(mapping), self.count + 1);
        Ok(())
    }

    /// Takes the mapping at `start` out of the table. The caller must unmap it.
    pub(super) fn remove(&mut self, start: NonNull<u8>) -> Option<FileMapping> {
        let place = self.mappings().position(|mapping| mapping.start == start)?;
        let removed = self.mappings[place];
        self.mappings.copy_within(place + 1..self.count, place);
        self.count -= 1;
        self.release_stranded();
        removed
    }

    fn close_for_fork(&mut self) {
        let Some(file) = self.file.take() else { return };
        for mapping in self.mappings[..self.count].iter_mut().flatten().filter(|one| one.sharing == Sharing::Open) {
            let (start, len, offset) = mapping.backed();
            // SAFETY: that is how it was shared. The file is closed below, so only this mapping could change this part.
            let is_private = unsafe { file.make_private(start, len, offset) };
            mapping.sharing = if is_private { Sharing::Private } else { Sharing::ParentOnly };
        }
    }
}

#[inline]
pub(crate) fn is_on() -> bool {
    ON.load(Relaxed)
}

/// The bytes that the overflow file has on the disk.
pub(crate) fn used() -> usize {
    USED.load(Relaxed)
}

/// Sets the quota, and chooses the first of `folders` that suits. A file that has blocks stays in use. This allocates.
pub(crate) fn configure(quota: u64, folders: &[PathBuf]) {
    let system = [std::env::temp_dir()];
    let folders = if folders.is_empty() { &system } else { folders };
    let paths = folders.iter().filter(|_| quota != 0).map(|folder| folder.as_os_str().as_encoded_bytes());
    let mut tries: Vec<_> = paths.map(|path| (path.to_vec(), BackingFile::create(path))).collect();
    let best = tries.iter().position(|(_, file)| file.is_ok()).unwrap_or(0);
    let (mut folder, made) = tries.drain(..).nth(best).unzip();
    let fault = made.as_ref().and_then(|made| made.as_ref().err().copied());
    let file = made.and_then(Result::ok);

    let mut space = SPACE.lock();
    ON.store(file.is_some(), Relaxed);
    if space.open_mappings().next().is_none() {
        space.file = file;
    }
    std::mem::swap(&mut space.folder, folder.get_or_insert_default());
    space.quota = quota.try_into().unwrap_or(usize::MAX);
    space.fault = fault.map(|cause| (cause, Instant::now()));
    drop(space);
    warning().inspect(|warning| os::warn(format_args!("{warning}")));
}

/// Says why blocks could not go to the file, if that is so now or was so lately. This allocates.
pub(crate) fn warning() -> Option<String> {
    let (cause, since) = SPACE.lock().fault?;
    match is_on() {
        true => (since.elapsed() < WARNING_LASTS)
            .then(|| format!("a session past its limit took memory, and not the overflow file: {cause}")),
        false => Some(format!("overflow_quota has no effect, since no temp folder suits the overflow file: {cause}")),
    }
}

/// # Safety
/// As for `RawLock::hold_for_fork`.
pub(crate) unsafe fn hold_for_fork(held: bool) {
    if held {
        let mut space = SPACE.lock();
        space.close_for_fork();
        // The lock stays held, as `hold_for_fork` would leave it.
        std::mem::forget(space);
    } else {
        // SAFETY: the caller's promise.
        unsafe { SPACE.hold_for_fork(false) }
    }
}

/// Keeps a forked child from writing to its parent's memory.
pub(crate) fn fence_off_parent() {
    for (start, len, _) in
        SPACE.lock().mappings().filter(|one| one.sharing == Sharing::ParentOnly).map(|one| one.backed())
    {
        // SAFETY: the range was shared, and is still mapped.
        unsafe { BackingFile::forbid(start, len) };
    }
}
