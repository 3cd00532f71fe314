//! A reader or writer that stops the code which uses it.

use std::io::{self, BufRead, IoSlice, IoSliceMut, Read, Seek, SeekFrom, Write};

use super::reach::check;

/// A reader or writer that calls [`check`] before each read or write, and fails if that does.
///
/// It stops a parser or a serializer that knows nothing of sessions. The error has the kind
/// [`OutOfMemory`](io::ErrorKind::OutOfMemory), and holds the session's [`Error`](crate::Error). Put it inside a
/// `BufReader` or `BufWriter`, so that it checks once for each buffer.
///
/// ```
/// # #[global_allocator] static ALLOC: granule::Granule = granule::Granule::new();
/// # fn main() -> Result<(), granule::Error> {
/// use std::io::BufReader;
///
/// let text = format!("[{}0]", "[1],".repeat(500_000));
/// let session = granule::instance().session("import").limit(granule::MIB).open()?;
/// let parse = || serde_json::from_reader(BufReader::new(granule::Checked::new(text.as_bytes())));
/// let parsed: Result<serde_json::Value, _> = session.enter(parse);
/// assert!(parsed.is_err() && session.peak() < 4 * granule::MIB);
/// # Ok(()) }
/// ```
#[derive(Clone, Debug, Default)]
pub struct Checked<T>(T);

impl<T> Checked<T> {
    /// Wraps a reader or a writer. The session that is checked is the current one at each call.
    pub fn new(inner: T) -> Self {
        Self(inner)
    }

    /// The reader or writer inside.
    pub fn get_ref(&self) -> &T {
        &self.0
    }

    /// The reader or writer inside, which can then be used with no check.
    pub fn get_mut(&mut self) -> &mut T {
        &mut self.0
    }

    /// Unwraps the reader or writer.
    pub fn into_inner(self) -> T {
        self.0
    }

    #[inline]
    fn checked(&mut self) -> io::Result<&mut T> {
        check()?;
        Ok(&mut self.0)
    }
}

impl<T: Read> Read for Checked<T> {
    #[inline]
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        self.checked()?.read(buffer)
    }

    fn read_vectored(&mut self, buffers: &mut [IoSliceMut<'_>]) -> io::Result<usize> {
        self.checked()?.read_vectored(buffers)
    }
}

impl<T: BufRead> BufRead for Checked<T> {
    #[inline]
    fn fill_buf(&mut self) -> io::Result<&[u8]> {
        self.checked()?.fill_buf()
    }

    #[inline]
    fn consume(&mut self, len: usize) {
        self.0.consume(len);
    }
}

impl<T: Write> Write for Checked<T> {
    #[inline]
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        self.checked()?.write(bytes)
    }

    fn write_vectored(&mut self, buffers: &[IoSlice<'_>]) -> io::Result<usize> {
        self.checked()?.write_vectored(buffers)
    }

    fn flush(&mut self) -> io::Result<()> {
        self.0.flush()
    }
}

impl<T: Seek> Seek for Checked<T> {
    fn seek(&mut self, position: SeekFrom) -> io::Result<u64> {
        self.0.seek(position)
    }
}
