//! Where a buffer cache's blocks live.

use std::io::{self, IoSlice, Seek, SeekFrom, Write};
use std::path::Path;
use std::sync::{Mutex, MutexGuard, PoisonError};

use crate::error::Error;
use crate::sga::io::folder::Exclusive;

/// Holds numbered blocks of one size. [`FileStore`] is one.
///
/// Calls come from any thread, several at once, but never two for the same block. A panic counts as an
/// error.
///
/// # What a store may do
/// A store may use any cache, pool, work area, redo buffer or other block file, even one in the same buffer pool. Of
/// its own file it gets only the blocks that are cached and that it need not wait for. Any other call on that file,
/// and any call that would wait for the store itself, fails with
/// [`ErrorKind::InvalidState`](crate::ErrorKind::InvalidState) and changes nothing.
///
/// ```
/// use granule::storage::BlockStore;
/// use std::io;
///
/// /// Each block is filled with the low byte of its number.
/// struct Pattern;
///
/// impl BlockStore for Pattern {
///     fn read(&self, block: u64, into: &mut [u8]) -> io::Result<usize> {
///         into.fill(block as u8);
///         Ok(into.len())
///     }
///     fn write(&self, _: u64, _: &[&[u8]]) -> io::Result<()> {
///         Err(io::ErrorKind::ReadOnlyFilesystem.into())
///     }
///     fn sync(&self) -> io::Result<()> {
///         Ok(())
///     }
/// }
///
/// let file = granule::instance().buffer_cache().file("pattern", Pattern).open()?;
/// assert_eq!(file.read(3)?[0], 3);
/// # Ok::<(), granule::Error>(())
/// ```
pub trait BlockStore: Send + Sync + 'static {
    /// Reads a block, and returns how many bytes of it there are. The length of `into` is the block
    /// size, and the cache takes anything less for an error.
    ///
    /// # Errors
    /// An error goes to the caller that wanted the block.
    fn read(&self, block: u64, into: &mut [u8]) -> io::Result<usize>;

    /// Writes one or more consecutive blocks, from number `first`. They need not be durable yet.
    ///
    /// # Errors
    /// After an error all of them stay dirty, and are written again.
    fn write(&self, first: u64, blocks: &[&[u8]]) -> io::Result<()>;

    /// Makes all that was written durable.
    ///
    /// # Errors
    /// After an error the store is not called again.
    fn sync(&self) -> io::Result<()>;
}

/// A [`BlockStore`] in one file, which it holds a lock on until it is dropped. Block `n` is at `n`
/// times the block size, and the file has no bytes but the blocks'.
///
/// ```
/// use granule::storage::FileStore;
///
/// # let path = std::env::temp_dir().join(format!("granule-store-{}", std::process::id()));
/// let store = FileStore::open(&path)?;
/// store.grow(100 * 8192)?;
/// let file = granule::instance().buffer_cache().file("orders", store).open()?;
/// assert_eq!(file.read(99)?[..], [0; 8192]);
/// assert!(file.read(100).is_err());
/// # drop(file); std::fs::remove_file(path).unwrap();
/// # Ok::<(), granule::Error>(())
/// ```
#[derive(Debug)]
#[doc(alias = "datafile")]
pub struct FileStore {
    file: Exclusive,
    /// Held while the file's position or length is relied on.
    position: Mutex<()>,
}

fn offset(block: u64, size: usize) -> io::Result<u64> {
    block.checked_mul(size as u64).ok_or(io::ErrorKind::FileTooLarge.into())
}

impl FileStore {
    /// Opens the file, or makes it and the folders above it, durably.
    ///
    /// # Errors
    /// If another store has the file, or it cannot be opened for writing.
    pub fn open(path: impl AsRef<Path>) -> Result<Self, Error> {
        let path = path.as_ref();
        let file = Exclusive::open(path);
        let file = file.map_err(|cause| Error::io(format_args!("cannot open {}", path.display()), cause))?;
        Ok(Self { file, position: Mutex::new(()) })
    }

    /// The length of the file in bytes.
    ///
    /// # Errors
    /// If the system cannot tell.
    pub fn size(&self) -> Result<u64, Error> {
        Ok(self.file.0.metadata().map_err(|cause| Error::io("cannot get a block file's length", cause))?.len())
    }

    /// Makes the file at least `bytes` long. The new blocks read as zeros, and on most file systems
    /// take no space. It is durable at the next checkpoint.
    ///
    /// # Errors
    /// If the system refuses.
    pub fn grow(&self, bytes: u64) -> Result<(), Error> {
        let _position = self.hold_position();
        let grown = if self.size()? < bytes { self.file.0.set_len(bytes) } else { Ok(()) };
        grown.map_err(|cause| Error::io("cannot lengthen a block file", cause))
    }

    fn hold_position(&self) -> MutexGuard<'_, ()> {
        self.position.lock().unwrap_or_else(PoisonError::into_inner)
    }

    #[cfg(unix)]
    fn read_at(&self, into: &mut [u8], offset: u64) -> io::Result<usize> {
        std::os::unix::fs::FileExt::read_at(&self.file.0, into, offset)
    }

    #[cfg(not(unix))]
    fn read_at(&self, into: &mut [u8], offset: u64) -> io::Result<usize> {
        let (_position, mut file) = (self.hold_position(), &self.file.0);
        file.seek(SeekFrom::Start(offset))?;
        io::Read::read(&mut file, into)
    }
}

impl BlockStore for FileStore {
    fn read(&self, block: u64, into: &mut [u8]) -> io::Result<usize> {
        let (start, mut done) = (offset(block, into.len())?, 0);
        while done < into.len() {
            match self.read_at(&mut into[done..], start + done as u64) {
                Ok(0) => break,
                Ok(read) => done += read,
                Err(error) if error.kind() == io::ErrorKind::Interrupted => {}
                Err(error) => return Err(error),
            }
        }
        Ok(done)
    }

    fn write(&self, first: u64, blocks: &[&[u8]]) -> io::Result<()> {
        let mut slices: Vec<_> = blocks.iter().map(|block| IoSlice::new(block)).collect();
        let (_position, mut file, mut left) = (self.hold_position(), &self.file.0, &mut slices[..]);
        file.seek(SeekFrom::Start(offset(first, blocks.first().map_or(0, |block| block.len()))?))?;
        while !left.is_empty() {
            match file.write_vectored(left) {
                Ok(0) => return Err(io::ErrorKind::WriteZero.into()),
                Ok(written) => IoSlice::advance_slices(&mut left, written),
                Err(error) if error.kind() == io::ErrorKind::Interrupted => {}
                Err(error) => return Err(error),
            }
        }
        Ok(())
    }

    fn sync(&self) -> io::Result<()> {
        self.file.0.sync_data()
    }
}
