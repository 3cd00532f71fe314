//! Reading redo files back.

use std::io::{self, BufReader, Read};
use std::path::Path;
use std::{fmt, vec};

use super::format::{self, FRAME, FileHeader, Frame, HEADER, MAGIC, MARK, MARK_TAG, VERSION};
use super::sink::RedoEntry;
use crate::error::{Error, ErrorKind};
use crate::sga::io::folder::{Access, Folder};

/// Reads and allocations go in steps of this.
const STEP: usize = 64 << 10;

/// Reads the entries that a [`FileSink`](super::FileSink) wrote, oldest first.
///
/// It ends cleanly at a *torn tail*: what a crash left of entries that were never synced. Bad bytes
/// among entries that were synced are *damage*, and an error. Memory grows only with bytes that were
/// really read, whatever a length in the file claims.
///
/// ```
/// use granule::storage::{FileSink, RedoReader};
///
/// # let folder = std::env::temp_dir().join(format!("granule-reader-{}", std::process::id()));
/// let redo = granule::instance().redo_buffer("orders", FileSink::open(&folder)?).open()?;
/// redo.commit(redo.append(b"one pear")?)?;
///
/// let mut reader = RedoReader::open(&folder)?;
/// while let Some(entry) = reader.next_entry()? {
///     assert_eq!((entry.sequence, entry.bytes), (1, &b"one pear"[..]));
/// }
/// # drop(redo); std::fs::remove_dir_all(folder).unwrap();
/// # Ok::<(), granule::Error>(())
/// ```
#[doc(alias = "LogMiner")]
pub struct RedoReader<R = Box<dyn Read + Send>> {
    file: Option<Scan<R>>,
    /// The files that are yet to be opened, and how.
    later: vec::IntoIter<u64>,
    open: Box<dyn FnMut(u64) -> Result<Scan<R>, Error> + Send>,
    failure: Option<Error>,
}

impl RedoReader {
    /// Reads all the files in a sink's folder. It changes nothing and takes no lock, so to recover,
    /// open the [`FileSink`](super::FileSink) first: that makes all that will be read durable.
    ///
    /// # Errors
    /// If the folder cannot be listed.
    pub fn open(folder: impl AsRef<Path>) -> Result<Self, Error> {
        let folder = folder.as_ref();
        let opened = std::path::absolute(folder).and_then(|folder| Self::in_folder(Box::new(folder)));
        opened.map_err(|cause| Error::io(format_args!("cannot read the redo folder {}", folder.display()), cause))
    }

    pub(super) fn in_folder(folder: Box<dyn Folder>) -> io::Result<Self> {
        let later = format::files_among(&folder.names()?).into_iter();
        let open = move |first| {
            let name = format::file_name(first);
            let file = folder.open(&name, Access::Read);
            let file = file.map_err(|cause| Error::io(format_args!("cannot open the redo file {name}"), cause))?;
            Ok(Scan::new(file as Box<dyn Read + Send>, Some(first)))
        };
        Ok(Self { file: None, later, open: Box::new(open), failure: None })
    }
}

impl<R: Read> RedoReader<R> {
    /// Reads the bytes of one file, from a slice or any other source.
    ///
    /// ```
    /// let mut reader = granule::storage::RedoReader::new(&b"something else"[..]);
    /// assert_eq!(reader.next_entry().unwrap_err().kind(), granule::ErrorKind::Corrupt);
    /// ```
    pub fn new(source: R) -> Self {
        let open = Box::new(|_| unreachable!("there are no later files"));
        Self { file: Some(Scan::new(source, None)), later: Vec::new().into_iter(), open, failure: None }
    }

    /// The next entry, or `None` at the end or at a torn tail.
    ///
    /// # Errors
    /// [`ErrorKind::Corrupt`] for damage, a missing file or an unknown version, with the place.
    /// [`ErrorKind::Io`] if reading fails. Each later call gives the same error.
    pub fn next_entry(&mut self) -> Result<Option<RedoEntry<'_>>, Error> {
        if let Some(failure) = &self.failure {
            return Err(failure.clone());
        }
        let found = self.advance().inspect_err(|failure| self.failure = Some(failure.clone()))?;
        let file = self.file.as_ref().filter(|_| found);
        Ok(file.map(|file| RedoEntry { sequence: file.next - 1, bytes: &file.bytes[FRAME..] }))
    }

    /// The length of the torn tail, once [`next_entry`](Self::next_entry) has returned `None`.
    pub fn torn_bytes(&self) -> u64 {
        self.file.as_ref().and_then(|file| file.torn).unwrap_or(0)
    }

    fn advance(&mut self) -> Result<bool, Error> {
        loop {
            if let Some(file) = &mut self.file
                && file.advance()?
            {
                return Ok(true);
            }
            let Some(first) = self.later.next() else { return Ok(false) };
            // A file is synced whole before the next is made.
            match &self.file {
                Some(file) if file.torn != Some(0) => return Err(file.damage("a later file follows bad bytes.")),
                Some(file) if file.next != first => {
                    return Err(file.damage(format_args!("the next file starts at entry {first}; is one missing?")));
                }
                _ => self.file = Some((self.open)(first)?),
            }
        }
    }
}

impl<R> fmt::Debug for RedoReader<R> {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        out.debug_struct("RedoReader").field("next", &self.file.as_ref().map(|file| file.next)).finish_non_exhaustive()
    }
}

/// A pass over one file.
pub(super) struct Scan<R> {
    source: BufReader<R>,
    /// The first sequence number, as the file's name has it.
    named: Option<u64>,
    /// What is being looked at: it starts at `end`, or is the entry before it.
    bytes: Vec<u8>,
    /// The bytes after `end`, once the pass is over.
    torn: Option<u64>,
    pub(super) header: Option<FileHeader>,
    pub(super) next: u64,
    /// Where the valid bytes end, and those that are known to have been synced.
    pub(super) end: u64,
    pub(super) synced: u64,
}

impl<R: Read> Scan<R> {
    pub(super) fn new(source: R, named: Option<u64>) -> Self {
        let (source, next) = (BufReader::with_capacity(STEP, source), named.unwrap_or(1));
        Self { source, named, bytes: Vec::new(), torn: None, header: None, next, end: 0, synced: 0 }
    }

    fn name(&self) -> String {
        self.named.map_or("the redo file".into(), |first| format!("the redo file {}", format::file_name(first)))
    }

    fn damage(&self, what: impl fmt::Display) -> Error {
        let (name, end, next) = (self.name(), self.end, self.next);
        let message = format_args!("{name} is damaged at byte {end}, entry {next}: {what} Restore it from a copy");
        Error::new(ErrorKind::Corrupt, message)
    }

    /// Reads until `len` bytes are held. False if the file ends first.
    fn fill(&mut self, len: usize) -> Result<bool, Error> {
        while self.bytes.len() < len {
            let step = (len - self.bytes.len()).min(STEP);
            let read = self.bytes.try_reserve(step).map_err(io::Error::from);
            match read.and_then(|()| self.source.by_ref().take(step as u64).read_to_end(&mut self.bytes)) {
                Ok(read) if read < step => return Ok(false),
                Ok(_) => {}
                Err(cause) => return Err(Error::io(format_args!("cannot read {}", self.name()), cause)),
            }
        }
        Ok(true)
    }

    /// `None` if the file ends inside it.
    fn read_header(&mut self) -> Result<Option<FileHeader>, Error> {
        let whole = self.fill(HEADER)?;
        if self.bytes.iter().zip(MAGIC).any(|(found, wanted)| found != wanted) {
            return Err(self.damage("it does not start as a redo file does."));
        } else if !whole {
            self.torn = Some(self.bytes.len() as u64);
            return Ok(None);
        }
        let version = u32::from_le_bytes(format::field(&self.bytes, MAGIC.len()));
        if version != VERSION {
            let name = self.name();
            let message =
                format_args!("{name} has version {version}, and this granule reads {VERSION}; use a newer one");
            return Err(Error::new(ErrorKind::Corrupt, message));
        }
        let header = FileHeader::decode(&format::field(&self.bytes, 0));
        let header = header.filter(|header| self.named.is_none_or(|first| first == header.first));
        let header = header.ok_or_else(|| self.damage("its header is bad, or does not fit its name."))?;
        (self.header, self.next, self.end, self.synced) = (Some(header), header.first, HEADER as u64, HEADER as u64);
        Ok(self.header)
    }

    /// Moves to the next entry. False at the end of the valid ones.
    pub(super) fn advance(&mut self) -> Result<bool, Error> {
        if self.torn.is_some() || (self.header.is_none() && self.read_header()?.is_none()) {
            return Ok(false);
        }
        let header = self.header.expect("it has been read");
        loop {
            self.bytes.clear();
            self.fill(FRAME)?;
            if !self.bytes.starts_with(&MARK_TAG) {
                break;
            }
            self.fill(MARK)?;
            if header.read_mark(&self.bytes) != Some(self.next - 1) {
                break;
            }
            (self.synced, self.end) = (self.end, self.end + MARK as u64);
        }
        if let Some(frame) = Frame::decode(&self.bytes, self.next)
            && self.fill(FRAME + frame.len as usize)?
            && crc32fast::hash(&self.bytes[FRAME..]) == frame.sum
        {
            (self.next, self.end) = (self.next + 1, self.end + self.bytes.len() as u64);
            return Ok(true);
        }
        self.torn = Some(self.judge_rest(header)?);
        Ok(false)
    }

    /// Searches the rest of the file for a mark that covers the next entry. If there is none, the
    /// rest is a torn tail, and this is its length.
    fn judge_rest(&mut self, header: FileHeader) -> Result<u64, Error> {
        // A file that a sink is still writing must not be read past the end that was seen.
        let wanted = Frame::decode(&self.bytes, self.next).map_or(FRAME, |frame| FRAME + frame.len as usize);
        let wanted = if self.bytes.starts_with(&MARK_TAG) { MARK } else { wanted };
        let (mut passed, mut more) = (0, self.bytes.len() >= wanted);
        loop {
            let marks = self.bytes.windows(MARK).filter_map(|window| header.read_mark(window));
            if let Some(durable) = marks.max().filter(|&durable| durable >= self.next) {
                return Err(self.damage(format_args!("the bytes are bad, but entries up to {durable} were synced.")));
            } else if !more {
                return Ok(passed + self.bytes.len() as u64);
            }
            passed += self.bytes.drain(..self.bytes.len().saturating_sub(MARK - 1)).len() as u64;
            more = self.fill(STEP)?;
        }
    }
}
