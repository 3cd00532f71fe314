//! A sequence of bytes in temp space, which is appended to and then read.

use std::collections::VecDeque;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicBool, AtomicU64};
use std::time::{Duration, Instant};

use super::space::{SpillSpace, TempUsage};
use crate::error::{Error, ErrorKind};
use crate::heap::bookkeeping;
use crate::pga::stats::Passes;
use crate::temp::{GROUP, TempExtent, TempFile, UNIT};

/// One area's way into temp space, and the record of what went through it.
pub(in crate::pga) struct Spiller {
    temp: Arc<SpillSpace>,
    session: Option<Arc<TempUsage>>,
    pub(in crate::pga) usage: TempUsage,
    /// The bytes that were written before any were read back, and those after.
    written: [AtomicU64; 2],
    has_read: AtomicBool,
    nanoseconds: AtomicU64,
}

impl Spiller {
    pub(in crate::pga) fn new(temp: Arc<SpillSpace>, session: Option<Arc<TempUsage>>) -> Self {
        let (usage, written, has_read, nanoseconds) = Default::default();
        Self { temp, session, usage, written, has_read, nanoseconds }
    }

    pub(in crate::pga) fn first_pass(&self) -> u64 {
        self.written[0].load(Relaxed)
    }

    pub(in crate::pga) fn spilled(&self) -> u64 {
        self.first_pass() + self.written[1].load(Relaxed)
    }

    pub(in crate::pga) fn passes(&self) -> Passes {
        match (self.first_pass(), self.written[1].load(Relaxed)) {
            (0, 0) => Passes::Optimal,
            (_, 0) => Passes::OnePass,
            _ => Passes::MultiPass,
        }
    }

    /// The time of all reads and writes.
    pub(in crate::pga) fn time(&self) -> Duration {
        Duration::from_nanos(self.nanoseconds.load(Relaxed))
    }

    fn count(&self, bytes: i64) {
        [&self.usage, &self.temp.usage].into_iter().chain(self.session.as_deref()).for_each(|sum| sum.change(bytes));
    }

    fn release(&self, extent: TempExtent) {
        self.count(-(extent.bytes() as i64));
        self.temp.release(extent);
    }

    fn timed<R>(&self, transfer: impl FnOnce() -> R) -> R {
        let (start, result) = (Instant::now(), transfer());
        self.nanoseconds.fetch_add(start.elapsed().as_nanos() as u64, Relaxed);
        result
    }
}

/// It has no buffer: each call goes to the files. Dropping it frees its extents.
pub(in crate::pga) struct Segment {
    spiller: Arc<Spiller>,
    /// Each with the position in the segment at which it starts. An extent in which a write has failed ends early, where
    /// the next one starts.
    extents: VecDeque<(u64, TempExtent)>,
    len: u64,
}

impl Segment {
    pub(in crate::pga) fn new(spiller: &Arc<Spiller>) -> Self {
        Self { spiller: spiller.clone(), extents: VecDeque::new(), len: 0 }
    }

    pub(in crate::pga) fn len(&self) -> u64 {
        self.len
    }

    fn capacity(&self) -> u64 {
        self.extents.back().map_or(self.len, |(start, extent)| start + extent.bytes())
    }

    /// Adds all of `bytes`, or after an error none.
    pub(in crate::pga) fn append(&mut self, bytes: &[u8]) -> Result<(), Error> {
        let end = self.len + bytes.len() as u64;
        let (mut done, mut failed) = (0, Vec::new());
        while done < bytes.len() {
            while self.capacity() < end {
                self.extend(&failed)?;
            }
            let position = self.len + done as u64;
            let (extent, offset, len) = self.locate(position, bytes.len() - done);
            match self.spiller.timed(|| extent.file.write(&bytes[done..done + len], offset)) {
                Ok(()) => done += len,
                // A forked child does not go on with its parent's segment.
                Err(error) if error.kind() != ErrorKind::Io => return Err(error),
                Err(error) => {
                    self.spiller.temp.note_failure(&extent.file, &error);
                    bookkeeping(|| failed.push(extent.file.clone()));
                    self.divert(position, &failed).map_err(|_| error)?;
                }
            }
        }
        self.len = end;
        self.spiller.written[usize::from(self.spiller.has_read.load(Relaxed))].fetch_add(done as u64, Relaxed);
        self.spiller.temp.written.fetch_add(done as u64, Relaxed);
        Ok(())
    }

    /// Has the segment go on from `position` in a file that has not `failed`. After an error it is as it was.
    fn divert(&mut self, position: u64, failed: &[Arc<TempFile>]) -> Result<(), Error> {
        let extent = self.spiller.temp.allocate(position, failed)?;
        self.spiller.count(extent.bytes() as i64);
        self.free_from(position);
        bookkeeping(|| self.extents.push_back((position, extent)));
        Ok(())
    }

    fn extend(&mut self, failed: &[Arc<TempFile>]) -> Result<(), Error> {
        let start = self.capacity();
        let extent = self.spiller.temp.allocate(start, failed)?;
        self.spiller.count(extent.bytes() as i64);
        let follows = |last: &TempExtent| Arc::ptr_eq(&last.file, &extent.file) && last.units.end == extent.units.start;
        match self.extents.back_mut() {
            Some((_, last)) if follows(last) && !last.units.end.is_multiple_of(GROUP) => {
                last.units.end = extent.units.end;
            }
            _ => bookkeeping(|| self.extents.push_back((start, extent))),
        }
        Ok(())
    }

    /// The extent that has `position`, its offset in the file, and how much of `len` lies there.
    fn locate(&self, position: u64, len: usize) -> (&TempExtent, u64, usize) {
        let next = self.extents.partition_point(|(start, _)| *start <= position);
        let (start, extent) = &self.extents[next - 1];
        let end = self.extents.get(next).map_or(start + extent.bytes(), |(next_start, _)| *next_start);
        (extent, extent.units.start as u64 * UNIT + position - start, (end - position).min(len as u64) as usize)
    }

    /// Reads from `position` until `into` is full or the segment ends, and returns the count.
    pub(in crate::pga) fn read(&self, position: u64, into: &mut [u8]) -> Result<usize, Error> {
        let (mut done, total) = (0, self.len.saturating_sub(position).min(into.len() as u64) as usize);
        while done < total {
            self.spiller.has_read.store(true, Relaxed);
            let (extent, offset, len) = self.locate(position + done as u64, total - done);
            self.spiller.timed(|| extent.file.read(&mut into[done..done + len], offset))?;
            done += len;
        }
        Ok(total)
    }

    /// Frees the units past the end, once no more is to be written.
    pub(in crate::pga) fn seal(&mut self) {
        self.free_from(self.len);
    }

    /// Frees the units that hold nothing before `position`.
    fn free_from(&mut self, position: u64) {
        while let Some((start, mut extent)) = self.extents.pop_back() {
            let kept = position.saturating_sub(start).div_ceil(UNIT) as usize;
            let cut = extent.units.end.min(extent.units.start + kept);
            if cut != extent.units.end {
                self.spiller.release(TempExtent { file: extent.file.clone(), units: cut..extent.units.end });
            }
            if kept != 0 {
                extent.units.end = cut;
                return self.extents.push_back((start, extent));
            }
        }
    }

    /// Frees the units before `position`, which must not be read again.
    pub(in crate::pga) fn discard_before(&mut self, position: u64) {
        while let Some((start, extent)) = self.extents.front_mut() {
            let passed = ((position.saturating_sub(*start) / UNIT) as usize).min(extent.units.len());
            if passed == 0 {
                break;
            }
            let cut = extent.units.start + passed;
            self.spiller.release(TempExtent { file: extent.file.clone(), units: extent.units.start..cut });
            (*start, extent.units.start) = (*start + passed as u64 * UNIT, cut);
            if extent.units.is_empty() {
                self.extents.pop_front();
            }
        }
    }
}

impl Drop for Segment {
    fn drop(&mut self) {
        self.extents.drain(..).for_each(|(_, extent)| self.spiller.release(extent));
    }
}
