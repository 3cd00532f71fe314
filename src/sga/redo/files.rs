//! The sink that writes a folder of files.
//!
//! What a crash can leave is kept simple. A file gets its name only once its header is durable. It is
//! synced whole before the next is made, so only the newest can have a torn tail. Old files go one at
//! a time, oldest first, so those that remain have no gap.

use std::collections::VecDeque;
use std::hash::{BuildHasher, RandomState};
use std::io::{self, SeekFrom};
use std::path::{Path, PathBuf};
use std::{fmt, mem};

use super::format::{self, FileHeader, HEADER};
use super::reader::Scan;
use super::sink::{Batch, RedoSink};
use crate::error::Error;
use crate::sga::io::folder::{Access, Exclusive, Folder, Medium};
use crate::units::MIB;

/// Bytes that may not have been synced are written again in steps of this.
const REWRITE_STEP: usize = 64 << 10;
/// The name of a file until its header is durable.
const UNNAMED: &str = "next.tmp";

/// A [`RedoSink`] that writes checksummed files in a folder, for a [`RedoReader`](super::RedoReader)
/// to read back. It holds a lock on the folder until it is dropped.
///
/// ```
/// use granule::storage::FileSink;
///
/// # let folder = std::env::temp_dir().join(format!("granule-sink-{}", std::process::id()));
/// let sink = FileSink::open(&folder)?.file_size(64 * granule::MIB);
/// assert!(FileSink::open(&folder).is_err());
/// let redo = granule::instance().redo_buffer("orders", sink).open()?;
/// # drop(redo); std::fs::remove_dir_all(folder).unwrap();
/// # Ok::<(), granule::Error>(())
/// ```
#[doc(alias = "redo log file")]
pub struct FileSink {
    folder: Box<dyn Folder>,
    /// The first sequence number of each file before the newest.
    older: VecDeque<u64>,
    newest: Newest,
    file_size: u64,
    /// Set during each change of the newest file, so that a failure leaves it set.
    broken: bool,
    lock: Option<(Exclusive, PathBuf)>,
}

/// The file that is being written.
struct Newest {
    file: Box<dyn Medium>,
    header: FileHeader,
    len: u64,
    last: u64,
}

impl Newest {
    fn create(folder: &dyn Folder, first: u64) -> io::Result<Self> {
        let header = FileHeader { first, salt: RandomState::new().hash_one(first) };
        let mut file = folder.open(UNNAMED, Access::Create)?;
        file.write_all(&header.encode())?;
        file.sync()?;
        folder.rename(UNNAMED, &format::file_name(first))?;
        folder.sync()?;
        Ok(Self { file, header, len: HEADER as u64, last: first - 1 })
    }

    /// Cuts off the torn tail, and makes the rest durable.
    fn resume(folder: &dyn Folder, first: u64, failed: impl Fn(io::Error) -> Error) -> Result<Self, Error> {
        let mut file = folder.open(&format::file_name(first), Access::Write).map_err(&failed)?;
        let mut scan = Scan::new(&mut file, Some(first));
        while scan.advance()? {}
        let (header, last, synced, len) = (scan.header, scan.next - 1, scan.synced, scan.end);
        let Some(header) = header else { return Self::create(folder, first).map_err(failed) };
        let mut newest = Self { file, header, len, last };
        newest.settle(synced).map_err(failed)?;
        Ok(newest)
    }

    /// After a failed sync the kernel may hold bytes that it will never write, and report the next
    /// sync as a success. So all that is not known to be synced is written again.
    fn settle(&mut self, synced: u64) -> io::Result<()> {
        self.file.set_len(self.len)?;
        let mut chunk = vec![0; REWRITE_STEP];
        for start in (synced..self.len).step_by(chunk.len()) {
            chunk.truncate((self.len - start).min(chunk.len() as u64) as usize);
            self.file.seek(SeekFrom::Start(start))?;
            self.file.read_exact(&mut chunk)?;
            self.file.seek(SeekFrom::Start(start))?;
            self.file.write_all(&chunk)?;
        }
        self.file.seek(SeekFrom::Start(self.len))?;
        self.sync_and_mark()
    }

    fn append(&mut self, bytes: &[u8]) -> io::Result<()> {
        self.len += bytes.len() as u64;
        self.file.write_all(bytes)
    }

    fn sync_and_mark(&mut self) -> io::Result<()> {
        self.file.sync()?;
        self.append(&self.header.mark(self.last))
    }
}

impl FileSink {
    /// Opens the folder, or makes it. If it holds a log, a torn tail is cut off, the entries before
    /// that are made durable, and new ones will follow them.
    ///
    /// # Errors
    /// [`ErrorKind::Io`](crate::ErrorKind::Io) if another sink has the folder, or a file operation
    /// fails. [`ErrorKind::Corrupt`](crate::ErrorKind::Corrupt) if the newest file is damaged, which
    /// is then left as it is.
    pub fn open(folder: impl AsRef<Path>) -> Result<Self, Error> {
        let folder = folder.as_ref();
        let failed = |cause| Error::io(format_args!("cannot open the redo folder {}", folder.display()), cause);
        let path = std::path::absolute(folder).map_err(failed)?;
        let lock = Exclusive::open(&path.join("lock")).map_err(failed)?;
        Ok(Self { lock: Some((lock, path.clone())), ..Self::in_folder(Box::new(path), failed)? })
    }

    pub(super) fn in_folder(folder: Box<dyn Folder>, failed: impl Fn(io::Error) -> Error) -> Result<Self, Error> {
        // A process that was killed may have left names that are not durable yet.
        let names = folder.sync().and_then(|()| folder.names()).map_err(&failed)?;
        let mut older = VecDeque::from(format::files_among(&names));
        let newest = match older.pop_back() {
            Some(first) => Newest::resume(&*folder, first, failed)?,
            None => Newest::create(&*folder, 1).map_err(failed)?,
        };
        Ok(Self { folder, older, newest, file_size: 16 * MIB as u64, broken: false, lock: None })
    }

    /// The length past which a new file is started: 16 MiB by default. Redo is discarded by whole
    /// files. A file may pass this by one batch.
    #[must_use]
    pub fn file_size(mut self, bytes: usize) -> Self {
        self.file_size = bytes as u64;
        self
    }

    fn change(&mut self, work: impl FnOnce(&mut Self) -> io::Result<()>) -> io::Result<()> {
        if mem::replace(&mut self.broken, true) {
            return Err(io::Error::other("an earlier write or sync of the redo files failed"));
        }
        work(self).inspect(|()| self.broken = false)
    }

    /// Starts a new file, unless the newest has no entry.
    fn switch(&mut self) -> io::Result<()> {
        if self.newest.last >= self.newest.header.first {
            self.newest.file.sync()?;
            let next = Newest::create(&*self.folder, self.newest.last + 1)?;
            self.older.push_back(mem::replace(&mut self.newest, next).header.first);
        }
        Ok(())
    }
}

impl RedoSink for FileSink {
    fn last(&self) -> u64 {
        self.newest.last
    }

    fn write(&mut self, batch: Batch<'_>) -> io::Result<()> {
        let (first, last) = (batch.first, self.newest.last);
        if first != last + 1 {
            let advice = "a sink that wraps a `FileSink` must pass on `last` and every entry";
            return Err(io::Error::other(format!("entry {first} cannot follow entry {last}; {advice}")));
        }
        self.change(|sink| {
            if sink.newest.len >= sink.file_size {
                sink.switch()?;
            }
            sink.newest.last += batch.count as u64;
            batch.parts.into_iter().try_for_each(|part| sink.newest.append(part))
        })
    }

    fn sync(&mut self) -> io::Result<()> {
        self.change(|sink| sink.newest.sync_and_mark())
    }

    fn discard(&mut self, through: u64) -> io::Result<()> {
        if through >= self.newest.last {
            self.change(Self::switch)?;
        }
        while let Some(&oldest) = self.older.front()
            && self.older.get(1).unwrap_or(&self.newest.header.first) - 1 <= through
        {
            match self.folder.remove(&format::file_name(oldest)) {
                Err(error) if error.kind() != io::ErrorKind::NotFound => return Err(error),
                _ => self.change(|sink| sink.folder.sync())?,
            }
            self.older.pop_front();
        }
        Ok(())
    }
}

impl fmt::Debug for FileSink {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        let folder = self.lock.as_ref().map(|(_, path)| path);
        out.debug_struct("FileSink").field("folder", &folder).field("last", &self.newest.last).finish_non_exhaustive()
    }
}
