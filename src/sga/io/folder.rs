//! The file system, as far as the redo files use it. The tests put one in its place that forgets.

use std::fs::{self, File, TryLockError};
use std::io::{self, ErrorKind, Read, Seek, Write};
use std::path::{Path, PathBuf};

/// An open file. Nothing that is done to it lasts before `sync`.
pub(in crate::sga) trait Medium: Read + Write + Seek + Send {
    fn set_len(&mut self, len: u64) -> io::Result<()>;
    fn sync(&mut self) -> io::Result<()>;
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub(in crate::sga) enum Access {
    Read,
    Write,
    /// Makes the file, or empties it.
    Create,
}

/// A folder. No change of its names lasts before `sync`.
pub(in crate::sga) trait Folder: Send {
    fn names(&self) -> io::Result<Vec<String>>;
    fn open(&self, name: &str, access: Access) -> io::Result<Box<dyn Medium>>;
    fn rename(&self, from: &str, to: &str) -> io::Result<()>;
    fn remove(&self, name: &str) -> io::Result<()>;
    fn sync(&self) -> io::Result<()>;
}

impl Medium for File {
    fn set_len(&mut self, len: u64) -> io::Result<()> {
        File::set_len(self, len)
    }

    fn sync(&mut self) -> io::Result<()> {
        self.sync_data()
    }
}

impl Folder for PathBuf {
    fn names(&self) -> io::Result<Vec<String>> {
        fs::read_dir(self)?.map(|entry| Ok(entry?.file_name().to_string_lossy().into_owned())).collect()
    }

    fn open(&self, name: &str, access: Access) -> io::Result<Box<dyn Medium>> {
        let (write, create) = (access != Access::Read, access == Access::Create);
        Ok(Box::new(File::options().read(true).write(write).create(create).truncate(create).open(self.join(name))?))
    }

    fn rename(&self, from: &str, to: &str) -> io::Result<()> {
        fs::rename(self.join(from), self.join(to))
    }

    fn remove(&self, name: &str) -> io::Result<()> {
        fs::remove_file(self.join(name))
    }

    fn sync(&self) -> io::Result<()> {
        sync_folder(self)
    }
}

fn sync_folder(path: &Path) -> io::Result<()> {
    // Other systems have no such call, and some file systems say that they need none.
    match if cfg!(unix) { File::open(path)?.sync_all() } else { Ok(()) } {
        Err(error) if matches!(error.kind(), ErrorKind::InvalidInput | ErrorKind::Unsupported) => Ok(()),
        outcome => outcome,
    }
}

/// A file that no other `Exclusive` has open, in this process or another.
#[derive(Debug)]
pub(in crate::sga) struct Exclusive(pub(in crate::sga) File, crate::os::Origin);

impl Exclusive {
    /// Opens or makes the file, and the folders above it, and makes the whole path durable. That is
    /// done each time: the process that made it may have been killed before it could.
    pub(in crate::sga) fn open(path: &Path) -> io::Result<Self> {
        path.parent().map_or(Ok(()), fs::create_dir_all)?;
        let file = File::options().read(true).write(true).create(true).truncate(false).open(path)?;
        file.try_lock().map_err(|error| match error {
            TryLockError::WouldBlock => {
                io::Error::new(ErrorKind::ResourceBusy, "it is in use, by this process or another; close that first")
            }
            TryLockError::Error(error) => error,
        })?;
        let file = Self(file, crate::os::Origin::here());
        for (height, folder) in path.canonicalize()?.ancestors().skip(1).enumerate() {
            match sync_folder(folder).map_err(|error| (error.kind(), error)) {
                // Such a folder is not one that this user has made.
                Err((ErrorKind::PermissionDenied | ErrorKind::ReadOnlyFilesystem, _)) if height > 0 => break,
                outcome => outcome.map_err(|(_, error)| error)?,
            }
        }
        Ok(file)
    }
}

impl Drop for Exclusive {
    fn drop(&mut self) {
        // Closing is not enough while a child that another thread is starting shares the descriptor.
        if !self.1.is_parent() {
            drop(self.0.unlock());
        }
    }
}
