//! Where a redo buffer's entries go.

use std::{fmt, io};

use super::format::{FRAME, field};

/// Takes the entries of a [`RedoBuffer`](super::RedoBuffer), in order. [`FileSink`](super::FileSink)
/// is one.
///
/// Calls come one at a time, from the writer thread or from a thread that would otherwise wait for
/// it. After `write` or `sync` has failed, or any call has panicked, there are no more.
///
/// # What a sink may do
/// A sink may use any cache, pool, work area, block file or other redo buffer. A call that would wait for the sink
/// itself fails with [`ErrorKind::InvalidState`](crate::ErrorKind::InvalidState), and changes nothing. Examples are a
/// commit of its own redo buffer, an append that finds no room there, and a commit of another whose sink is waiting for
/// this one. If the sink returns that error, it ends the redo buffer as any other does.
///
/// ```
/// use granule::storage::{Batch, RedoSink};
/// use std::{io, sync::mpsc};
///
/// struct Replica(mpsc::Sender<(u64, Vec<u8>)>);
///
/// impl RedoSink for Replica {
///     fn write(&mut self, mut batch: Batch<'_>) -> io::Result<()> {
///         batch.try_for_each(|entry| self.0.send((entry.sequence, entry.bytes.to_vec()))).map_err(io::Error::other)
///     }
///     fn sync(&mut self) -> io::Result<()> {
///         Ok(())
///     }
/// }
///
/// let (sender, received) = mpsc::channel();
/// let redo = granule::instance().redo_buffer("replica", Replica(sender)).open()?;
/// redo.commit(redo.append(b"hello")?)?;
/// assert_eq!(received.try_recv(), Ok((1, b"hello".to_vec())));
/// # Ok::<(), granule::Error>(())
/// ```
pub trait RedoSink: Send + 'static {
    /// The sequence number of the last entry that the sink already holds durably. It is asked once,
    /// and numbering goes on from there.
    fn last(&self) -> u64 {
        0
    }

    /// Takes the next entries. They need not be durable yet.
    ///
    /// # Errors
    /// Any error ends the redo buffer.
    fn write(&mut self, batch: Batch<'_>) -> io::Result<()>;

    /// Makes all that was written durable.
    ///
    /// # Errors
    /// Any error ends the redo buffer.
    fn sync(&mut self) -> io::Result<()>;

    /// Says that the entries up to `through`, all of them synced, are no longer needed.
    ///
    /// # Errors
    /// An error goes to the caller of [`RedoBuffer::discard`](super::RedoBuffer::discard) alone.
    fn discard(&mut self, through: u64) -> io::Result<()> {
        let _ = through;
        Ok(())
    }
}

/// An entry of the redo log, from a [`Batch`] or a [`RedoReader`](super::RedoReader).
///
/// ```
/// fn show(entry: granule::storage::RedoEntry<'_>) {
///     println!("{}: {} bytes", entry.sequence, entry.bytes.len());
/// }
/// ```
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
#[doc(alias = "redo record")]
pub struct RedoEntry<'a> {
    /// The number that `append` returned.
    pub sequence: u64,
    /// What was appended.
    pub bytes: &'a [u8],
}

/// An iterator over consecutive entries on their way to a [`RedoSink`].
///
/// ```
/// fn bytes_in(batch: granule::storage::Batch<'_>) -> usize {
///     batch.map(|entry| entry.bytes.len()).sum()
/// }
/// ```
#[derive(Clone)]
pub struct Batch<'a> {
    /// The entries with their frames. No frame, and no entry's bytes, lie across the two parts.
    pub(super) parts: [&'a [u8]; 2],
    pub(super) first: u64,
    pub(super) count: usize,
}

impl<'a> Batch<'a> {
    fn split_off(&mut self, len: usize) -> &'a [u8] {
        let part = &mut self.parts[usize::from(self.parts[0].is_empty())];
        part.split_off(..len).expect("a batch holds whole entries")
    }
}

impl<'a> Iterator for Batch<'a> {
    type Item = RedoEntry<'a>;

    fn next(&mut self) -> Option<RedoEntry<'a>> {
        self.count = self.count.checked_sub(1)?;
        self.first += 1;
        let len = u32::from_le_bytes(field(self.split_off(FRAME), 0));
        Some(RedoEntry { sequence: self.first - 1, bytes: self.split_off(len as usize) })
    }

    fn size_hint(&self) -> (usize, Option<usize>) {
        (self.count, Some(self.count))
    }
}

impl ExactSizeIterator for Batch<'_> {}

impl fmt::Debug for Batch<'_> {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        out.debug_struct("Batch").field("first", &self.first).field("len", &self.count).finish()
    }
}
