//! The system calls for a file that stands behind memory. Every address, offset and length is a multiple of a page.

use std::ffi::c_int;
use std::io;
use std::ops::Range;
use std::os::fd::{AsRawFd, FromRawFd, OwnedFd};
use std::ptr::{self, NonNull};

use super::super::file::IN_MEMORY;
use super::unfit::Unfit;

/// Btrfs, ZFS, bcachefs, F2FS, NILFS, NFS and FUSE. A second write to a block may need new room there, and a write to
/// mapped memory has no way to fail but `SIGBUS`.
const CANNOT_RESERVE: [u32; 7] = [0x9123_683e, 0x2fc1_2fc1, 0xca45_1a4e, 0xf2f5_2010, 0x3434, 0x6969, 0x6573_5546];
const ACCESS: c_int = libc::PROT_READ | libc::PROT_WRITE;

pub(crate) struct BackingFile(OwnedFd);

fn last_error() -> Unfit {
    Unfit::System(io::Error::last_os_error().raw_os_error().unwrap_or(libc::EIO))
}

fn offset_of(offset: u64) -> Result<libc::off_t, Unfit> {
    offset.try_into().map_err(|_| Unfit::System(libc::EFBIG))
}

/// Opens a new file in the folder with this path, and leaves it no name.
fn unnamed(folder: &[u8]) -> Result<OwnedFd, Unfit> {
    const NAME: &[u8] = b"/.granule-XXXXXX\0";
    let mut buffer = [0; libc::PATH_MAX as usize];
    let path = buffer.get_mut(..folder.len() + NAME.len()).ok_or(Unfit::System(libc::ENAMETOOLONG))?;
    if folder.is_empty() || folder.contains(&0) {
        return Err(Unfit::System(libc::ENOENT));
    }
    path[..folder.len()].copy_from_slice(folder);
    // SAFETY: the path ends in a zero at each call, and a descriptor that is returned is new.
    unsafe {
        let flags = libc::O_TMPFILE | libc::O_EXCL | libc::O_RDWR | libc::O_CLOEXEC;
        let mut file = libc::open(path.as_ptr().cast(), flags, 0o600);
        if file < 0 {
            path[folder.len()..].copy_from_slice(NAME);
            file = libc::mkostemp(path.as_mut_ptr().cast(), libc::O_CLOEXEC);
            if file < 0 {
                return Err(last_error());
            }
            libc::unlink(path.as_ptr().cast());
        }
        Ok(OwnedFd::from_raw_fd(file))
    }
}

impl BackingFile {
    /// Makes an empty file in the folder with this path.
    pub(crate) fn create(folder: &[u8]) -> Result<Self, Unfit> {
        let file = Self(unnamed(folder)?);
        let kind = file.about()?.f_type as u32;
        match kind {
            _ if IN_MEMORY.contains(&kind) => Err(Unfit::InMemory),
            _ if CANNOT_RESERVE.contains(&kind) => Err(Unfit::CannotReserve),
            _ => file.punch(0..crate::os::page_size() as u64).map(|()| file),
        }
    }

    fn about(&self) -> Result<libc::statfs, Unfit> {
        // SAFETY: `statfs` is all integers, and the call gets an open descriptor and a pointer to one.
        unsafe {
            let mut about: libc::statfs = std::mem::zeroed();
            (libc::fstatfs(self.0.as_raw_fd(), &mut about) == 0).then_some(about).ok_or_else(last_error)
        }
    }

    fn allocate(&self, mode: c_int, range: Range<u64>) -> Result<(), Unfit> {
        let (start, len) = (offset_of(range.start)?, offset_of(range.end - range.start)?);
        // SAFETY: the call takes no pointer, and the descriptor is this file's.
        while unsafe { libc::fallocate(self.0.as_raw_fd(), mode, start, len) } != 0 {
            match last_error() {
                Unfit::System(libc::EINTR) => {}
                Unfit::System(libc::EOPNOTSUPP) => return Err(Unfit::CannotReserve),
                other => return Err(other),
            }
        }
        Ok(())
    }

    /// Sets room on the disk aside for a range, so that no write to it can find the disk full.
    pub(crate) fn reserve(&self, range: Range<u64>) -> Result<(), Unfit> {
        let mut limit = libc::rlimit { rlim_cur: libc::RLIM_INFINITY, rlim_max: 0 };
        // SAFETY: the pointer is to a valid `rlimit`.
        unsafe { libc::getrlimit(libc::RLIMIT_FSIZE, &mut limit) };
        // The kernel would answer a file that passes this limit with `SIGXFSZ`.
        if limit.rlim_cur != libc::RLIM_INFINITY && u128::from(range.end) > u128::from(limit.rlim_cur) {
            return Err(Unfit::System(libc::EFBIG));
        }
        // A call that is bound to fail would first fill the disk for everyone.
        let about = self.about()?;
        if u128::from(range.end - range.start) > u128::from(about.f_bavail) * about.f_bsize as u128 {
            return Err(Unfit::System(libc::ENOSPC));
        }
        self.allocate(0, range.clone()).inspect_err(|_| _ = self.punch(range))
    }

    /// Gives back the disk and the page cache behind a range, which then reads as zeros.
    pub(crate) fn punch(&self, range: Range<u64>) -> Result<(), Unfit> {
        self.allocate(libc::FALLOC_FL_PUNCH_HOLE | libc::FALLOC_FL_KEEP_SIZE, range)
    }

    /// Has the kernel start to write the changed pages, which it cannot drop before that.
    pub(crate) fn start_writing(&self) {
        // SAFETY: the call takes no pointer, and the descriptor is this file's. A length of 0 reaches to the end.
        unsafe { libc::sync_file_range(self.0.as_raw_fd(), 0, 0, libc::SYNC_FILE_RANGE_WRITE) };
    }

    /// Puts the file, from `offset` on, behind a range of addresses.
    ///
    /// # Safety
    /// The range must be the caller's, and hold nothing. After a failure it may be unmapped, and so be anyone's.
    pub(crate) unsafe fn share(&self, start: NonNull<u8>, len: usize, offset: u64) -> Result<(), Unfit> {
        let (start, flags) = (start.as_ptr().cast(), libc::MAP_SHARED | libc::MAP_FIXED);
        // SAFETY: the caller's promise.
        match unsafe { libc::mmap(start, len, ACCESS, flags, self.0.as_raw_fd(), offset_of(offset)?) } {
            libc::MAP_FAILED => Err(last_error()),
            _ => Ok(()),
        }
    }

    /// Has later writes to a [shared](Self::share) range go to private copies of its pages. Other threads may be using
    /// it: they see one mapping or the other, and both have the same contents. False if the range is still shared.
    ///
    /// # Safety
    /// The arguments must be those of the call that shared it. That part of the file must never change afterwards.
    pub(crate) unsafe fn make_private(&self, start: NonNull<u8>, len: usize, offset: u64) -> bool {
        let Ok(offset) = offset_of(offset) else { return false };
        // SAFETY: the caller's promise. A `MAP_FIXED` that is refused can leave a hole, so the new mapping is made
        // elsewhere first. `mremap` checks its own limits before it unmaps the destination.
        unsafe {
            let flags = libc::MAP_PRIVATE | libc::MAP_NORESERVE;
            let private = libc::mmap(ptr::null_mut(), len, ACCESS, flags, self.0.as_raw_fd(), offset);
            if private == libc::MAP_FAILED {
                return false;
            }
            let flags = libc::MREMAP_MAYMOVE | libc::MREMAP_FIXED;
            let moved = libc::mremap(private, len, len, flags, start.as_ptr()) != libc::MAP_FAILED;
            if !moved {
                libc::munmap(private, len);
            }
            moved
        }
    }

    /// Makes each access to a range end the process.
    ///
    /// # Safety
    /// The range must be one that was [shared](Self::share).
    pub(crate) unsafe fn forbid(start: NonNull<u8>, len: usize) {
        // SAFETY: the caller's promise. A fault is safe.
        unsafe { libc::mprotect(start.as_ptr().cast(), len, libc::PROT_NONE) };
    }

    /// Takes a range's pages out of the process's resident memory. Their contents stay in the file.
    ///
    /// # Safety
    /// The range must be [shared](Self::share) with this file. A private one would lose its contents.
    pub(crate) unsafe fn drop_pages(&self, start: NonNull<u8>, len: usize) {
        // SAFETY: the caller's promise.
        unsafe { libc::madvise(start.as_ptr().cast(), len, libc::MADV_DONTNEED) };
    }
}
