//! A stream in temp space, for users' own operators.

use std::fmt;
use std::io::{self, BufRead, Read, Seek, SeekFrom, Write};

use super::area::{AreaVec, WorkArea};
use super::spill::Segment;
use crate::budget;
use crate::error::Error;
use crate::units::KIB;

const BUFFER: usize = 32 * KIB - 8;
/// The bytes that a reader has inside itself, which `fill_buf` lends while the area has no room for a buffer.
const FALLBACK: usize = 256;

/// Gives a stream its buffer if the limits leave room. It works without one, since spilling is the
/// way out of a full area.
fn equip(buffer: &mut AreaVec) {
    let area = buffer.allocator();
    if buffer.capacity() == 0 && budget::room(area.owner().tag()) >= 2 * BUFFER {
        let _unbuffered_then = buffer.try_reserve_exact(BUFFER);
    }
}

/// A segment of temp space that is being written, from [`WorkArea::spill`]. Dropping it, or its
/// reader, frees the space.
///
/// ```
/// use std::io::{Read, Write};
///
/// let area = granule::instance().work_area("window").open()?;
/// let mut spill = area.spill();
/// spill.write_all(b"rows")?;
/// let mut text = String::new();
/// spill.finish()?.read_to_string(&mut text)?;
/// assert_eq!(text, "rows");
/// # Ok::<(), Box<dyn std::error::Error>>(())
/// ```
///
/// It has a buffer of 32 KiB inside the area, where there is room for that. A failed write adds
/// nothing, and its `io::Error` wraps an [`Error`].
#[doc(alias = "temporary segment")]
pub struct SpillWriter {
    segment: Segment,
    buffer: AreaVec,
}

/// A segment of temp space that is being read, from [`SpillWriter::finish`]. It can be read again.
///
/// ```
/// use std::io::{Read, Seek, SeekFrom, Write};
///
/// let mut spill = granule::instance().work_area("window").open()?.spill();
/// spill.write_all(b"rows")?;
/// let (mut reader, mut last) = (spill.finish()?, [0]);
/// reader.seek(SeekFrom::End(-1))?;
/// reader.read_exact(&mut last)?;
/// assert_eq!(&last, b"s");
/// # Ok::<(), Box<dyn std::error::Error>>(())
/// ```
///
/// It is a [`BufRead`], so it needs no `BufReader`. Its buffer of 32 KiB counts in the area. While the area has no room
/// for that buffer, the reader still works, with smaller reads.
///
/// ```
/// use std::io::{BufRead, Write};
///
/// let mut spill = granule::instance().work_area("window").open()?.spill();
/// spill.write_all(b"pear\nfig\n")?;
/// let rows: Vec<String> = spill.finish()?.lines().collect::<Result<_, _>>()?;
/// assert_eq!(rows, ["pear", "fig"]);
/// # Ok::<(), Box<dyn std::error::Error>>(())
/// ```
pub struct SpillReader {
    segment: Segment,
    /// The segment's bytes from `buffered_at`, once it has any capacity.
    buffer: AreaVec,
    /// Until then, the first `fallback_len` of these take its place.
    fallback: [u8; FALLBACK],
    fallback_len: usize,
    buffered_at: u64,
    position: u64,
}

static_assertions::assert_impl_all!(SpillWriter: Send, Sync);
static_assertions::assert_impl_all!(SpillReader: Send, Sync);

impl WorkArea {
    /// Starts a stream of bytes in temp space, for an operator of your own to spill to. The stream takes no space until
    /// you write to it. [`SpillWriter`] has an example.
    pub fn spill(&self) -> SpillWriter {
        SpillWriter { segment: self.segment(), buffer: AreaVec::new_in(self.clone()) }
    }
}

impl SpillWriter {
    /// The bytes that have been written.
    pub fn len(&self) -> u64 {
        self.segment.len() + self.buffer.len() as u64
    }

    /// Whether nothing has been written.
    pub fn is_empty(&self) -> bool {
        self.len() == 0
    }

    fn drain(&mut self) -> Result<(), Error> {
        self.segment.append(&self.buffer).map(|()| self.buffer.clear())
    }

    /// Ends the writing, and returns a reader that stands at the first byte. The reader allocates no buffer until it is
    /// first read.
    ///
    /// # Errors
    /// If the last bytes cannot be written: the quota or the disk is full, or a folder is missing.
    pub fn finish(mut self) -> Result<SpillReader, Error> {
        self.drain()?;
        self.segment.seal();
        let buffer = AreaVec::new_in(self.buffer.allocator().clone());
        Ok(SpillReader {
            segment: self.segment,
            buffer,
            fallback: [0; FALLBACK],
            fallback_len: 0,
            buffered_at: 0,
            position: 0,
        })
    }
}

impl Write for SpillWriter {
    #[inline]
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        if bytes.len() > self.buffer.capacity() - self.buffer.len() {
            self.drain()?;
            if bytes.len() < BUFFER {
                equip(&mut self.buffer);
            }
            if bytes.len() > self.buffer.capacity() {
                self.segment.append(bytes)?;
                return Ok(bytes.len());
            }
        }
        super::area::append(&mut self.buffer, bytes);
        Ok(bytes.len())
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(self.drain()?)
    }
}

impl SpillReader {
    /// The bytes in the segment.
    pub fn len(&self) -> u64 {
        self.segment.len()
    }

    /// Whether the segment has no bytes.
    pub fn is_empty(&self) -> bool {
        self.len() == 0
    }

    fn buffered(&self) -> &[u8] {
        let offset = self.position.checked_sub(self.buffered_at).and_then(|offset| usize::try_from(offset).ok());
        let bytes = if self.buffer.capacity() == 0 { &self.fallback[..self.fallback_len] } else { &self.buffer[..] };
        offset.and_then(|offset| bytes.get(offset..)).unwrap_or_default()
    }

    /// Whether the next byte is in the segment, but not in memory.
    fn must_load(&self) -> bool {
        self.buffered().is_empty() && self.position < self.len()
    }

    /// Reads from the position into the buffer, or into the fallback if there is no buffer. A failure leaves it empty.
    fn load(&mut self) -> Result<(), Error> {
        self.buffer.resize(self.buffer.capacity(), 0);
        let into = if self.buffer.is_empty() { &mut self.fallback[..] } else { &mut self.buffer[..] };
        let read = self.segment.read(self.position, into);
        let len = *read.as_ref().unwrap_or(&0);
        match self.buffer.is_empty() {
            true => self.fallback_len = len,
            false => self.buffer.truncate(len),
        }
        self.buffered_at = self.position;
        read.map(drop)
    }
}

impl Read for SpillReader {
    #[inline]
    fn read(&mut self, into: &mut [u8]) -> io::Result<usize> {
        if into.len() < BUFFER && self.must_load() {
            equip(&mut self.buffer);
            if self.buffer.capacity() != 0 {
                self.load()?;
            }
        }
        let count = match self.buffered() {
            [] => self.segment.read(self.position, into)?,
            mut buffered => buffered.read(into)?,
        };
        self.position += count as u64;
        Ok(count)
    }
}

impl BufRead for SpillReader {
    #[inline]
    fn fill_buf(&mut self) -> io::Result<&[u8]> {
        if self.must_load() {
            equip(&mut self.buffer);
            self.load()?;
        }
        Ok(self.buffered())
    }

    #[inline]
    fn consume(&mut self, amount: usize) {
        self.position += amount.min(self.buffered().len()) as u64;
    }
}

impl Seek for SpillReader {
    fn seek(&mut self, to: SeekFrom) -> io::Result<u64> {
        let position = match to {
            SeekFrom::Start(position) => Some(position),
            SeekFrom::End(offset) => self.len().checked_add_signed(offset),
            SeekFrom::Current(offset) => self.position.checked_add_signed(offset),
        };
        self.position = position.ok_or_else(|| io::Error::new(io::ErrorKind::InvalidInput, "a seek out of range"))?;
        Ok(self.position)
    }
}

impl fmt::Debug for SpillWriter {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        out.debug_struct("SpillWriter").field("len", &self.len()).finish_non_exhaustive()
    }
}

impl fmt::Debug for SpillReader {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        out.debug_struct("SpillReader").field("len", &self.len()).field("position", &self.position).finish()
    }
}
