//! A file that has no name, so that nothing is left however the process ends.

use std::fs::{File, OpenOptions};
use std::hash::{BuildHasher, RandomState};
use std::io;
use std::ops::Range;
use std::path::{Path, PathBuf};

use crate::error::{Error, ErrorKind};
use crate::os::Origin;

pub(crate) struct TempFile {
    file: File,
    folder: PathBuf,
    /// A forked child shares the file, but not the record of what is in use.
    origin: Origin,
}

impl TempFile {
    pub(super) fn create(folder: &Path) -> Result<Self, Error> {
        let failed = |cause| Error::io(format_args!("cannot make a temp file in {}", folder.display()), cause);
        let file = unnamed(folder).map_err(failed)?;
        Ok(Self { file, folder: folder.into(), origin: Origin::here() })
    }

    pub(super) fn is_inherited(&self) -> bool {
        self.origin.is_parent()
    }

    fn access(&self, verb: &str, call: impl FnOnce(&File) -> io::Result<()>) -> Result<(), Error> {
        if self.is_inherited() {
            return Err(Error::new(ErrorKind::InvalidState, "what was spilled before a fork is the parent's alone"));
        }
        let folder = self.folder.display();
        call(&self.file).map_err(|cause| Error::io(format_args!("cannot {verb} temp space in {folder}"), cause))
    }

    pub(crate) fn write(&self, bytes: &[u8], offset: u64) -> Result<(), Error> {
        self.access("write to", |file| file.write_all_at(bytes, offset))
    }

    pub(crate) fn read(&self, bytes: &mut [u8], offset: u64) -> Result<(), Error> {
        self.access("read from", |file| file.read_exact_at(bytes, offset))
    }

    /// Cuts the file to `len` at most. False if it could not.
    pub(super) fn truncate(&self, len: u64) -> bool {
        self.access("shrink", |file| file.set_len(len.min(file.metadata()?.len()))).is_ok()
    }

    /// Frees the disk behind a range, where the file system can.
    pub(super) fn punch(&self, range: Range<u64>) {
        #[cfg(target_os = "linux")]
        if let (Ok(start), Ok(len)) = (range.start.try_into(), (range.end - range.start).try_into()) {
            let mode = libc::FALLOC_FL_PUNCH_HOLE | libc::FALLOC_FL_KEEP_SIZE;
            // SAFETY: the call takes no pointer, and the descriptor is this file's.
            unsafe { libc::fallocate(std::os::fd::AsRawFd::as_raw_fd(&self.file), mode, start, len) };
        }
        #[cfg(not(target_os = "linux"))]
        let _ = range;
    }
}

fn unnamed(folder: &Path) -> io::Result<File> {
    let mut options = OpenOptions::new();
    options.read(true).write(true);
    #[cfg(unix)]
    options.mode(0o600);
    #[cfg(target_os = "linux")]
    if let Ok(file) = options.clone().custom_flags(libc::O_TMPFILE | libc::O_EXCL).open(folder) {
        return Ok(file);
    }
    #[cfg(windows)]
    options.custom_flags(DELETE_ON_CLOSE);
    let path = folder.join(format!(".granule-{:016x}", RandomState::new().hash_one(std::process::id())));
    let file = options.create_new(true).open(&path)?;
    if cfg!(unix) {
        std::fs::remove_file(path)?;
    }
    Ok(file)
}

/// The numbers by which `statfs` names tmpfs and ramfs.
#[cfg(target_os = "linux")]
pub(super) const IN_MEMORY: [u32; 2] = [0x0102_1994, 0x8584_58f6];

/// Whether a folder is known to be in RAM.
pub(crate) fn is_in_memory(folder: &Path) -> bool {
    #[cfg(target_os = "linux")]
    if let Ok(path) = std::ffi::CString::new(folder.as_os_str().as_encoded_bytes()) {
        // SAFETY: `statfs` is all integers, and the call gets a C string and a pointer to one.
        return unsafe {
            let mut about: libc::statfs = std::mem::zeroed();
            libc::statfs(path.as_ptr(), &mut about) == 0 && IN_MEMORY.contains(&(about.f_type as u32))
        };
    }
    let _ = folder;
    false
}

#[cfg(unix)]
use std::os::unix::fs::FileExt;
#[cfg(unix)]
use std::os::unix::fs::OpenOptionsExt;
#[cfg(windows)]
use std::os::windows::fs::FileExt;
#[cfg(windows)]
use std::os::windows::fs::OpenOptionsExt;

#[cfg(windows)]
const DELETE_ON_CLOSE: u32 = 0x0400_0000;

/// The positioned calls of Unix, where the standard library lacks them.
#[cfg(not(unix))]
trait Positioned {
    fn write_all_at(&self, bytes: &[u8], offset: u64) -> io::Result<()>;
    fn read_exact_at(&self, bytes: &mut [u8], offset: u64) -> io::Result<()>;
}

#[cfg(windows)]
impl Positioned for File {
    fn write_all_at(&self, bytes: &[u8], offset: u64) -> io::Result<()> {
        until_done(bytes.len(), |done| self.seek_write(&bytes[done..], offset + done as u64))
    }

    fn read_exact_at(&self, bytes: &mut [u8], offset: u64) -> io::Result<()> {
        until_done(bytes.len(), |done| self.seek_read(&mut bytes[done..], offset + done as u64))
    }
}

#[cfg(windows)]
fn until_done(len: usize, mut step: impl FnMut(usize) -> io::Result<usize>) -> io::Result<()> {
    let mut done = 0;
    while done < len {
        done += Some(step(done)?).filter(|&moved| moved != 0).ok_or(io::ErrorKind::UnexpectedEof)?;
    }
    Ok(())
}

#[cfg(not(any(unix, windows)))]
impl Positioned for File {
    fn write_all_at(&self, _: &[u8], _: u64) -> io::Result<()> {
        Err(io::ErrorKind::Unsupported.into())
    }

    fn read_exact_at(&self, _: &mut [u8], _: u64) -> io::Result<()> {
        Err(io::ErrorKind::Unsupported.into())
    }
}
