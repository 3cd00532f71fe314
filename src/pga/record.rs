//! Records as the operators keep them, alike in memory and in temp space.
//!
//! A *frame* is the record's length, a *mark* whose meaning is the operator's, and the record. The two
//! numbers have seven bits to a byte, low bits first. Frames never outlive their process.

use std::ops::Range;

use super::area::{AreaVec, append};
use super::spill::Segment;
use crate::error::{Error, ErrorKind};

const HEADER_MAX: usize = 20;

/// The bytes of a frame.
#[inline]
pub(super) fn frame_len(len: usize, mark: usize) -> usize {
    let digits = |number: usize| (number | 1).ilog2() as usize / 7 + 1;
    if len | mark < 0x80 { len + 2 } else { len + digits(len) + digits(mark) }
}

fn header(len: usize, mark: usize, into: &mut [u8; HEADER_MAX]) -> &[u8] {
    let mut end = 0;
    for mut number in [len, mark] {
        while number >= 0x80 {
            (into[end], end, number) = (number as u8 | 0x80, end + 1, number >> 7);
        }
        (into[end], end) = (number as u8, end + 1);
    }
    &into[..end]
}

/// Appends a frame of the parts together, within the buffer's capacity.
#[inline]
pub(super) fn put<const N: usize>(buffer: &mut AreaVec, mark: usize, parts: [&[u8]; N]) {
    let len = parts.iter().map(|part| part.len()).sum::<usize>();
    match len | mark {
        ..0x80 => append(buffer, &[len as u8, mark as u8]),
        _ => append(buffer, header(len, mark, &mut [0; HEADER_MAX])),
    }
    parts.iter().for_each(|part| append(buffer, part));
}

/// Where the record of the frame at `at` lies, and its mark. `None` if the header is cut short.
#[inline]
pub(super) fn parse(bytes: &[u8], at: usize) -> Option<(Range<usize>, usize)> {
    match *bytes.get(at..)?.first_chunk()? {
        [len @ ..0x80, mark @ ..0x80] => Some((at + 2..at + 2 + usize::from(len), mark.into())),
        _ => parse_long(bytes, at),
    }
}

fn parse_long(bytes: &[u8], mut at: usize) -> Option<(Range<usize>, usize)> {
    let mut number = || {
        let mut number = 0;
        for shift in (0..usize::BITS).step_by(7) {
            let digit = *bytes.get(at)?;
            (number, at) = (number | usize::from(digit & 0x7f) << shift, at + 1);
            if digit < 0x80 {
                return Some(number);
            }
        }
        None
    };
    let (len, mark) = (number()?, number()?);
    Some((at..at.checked_add(len)?, mark))
}

/// [`parse`] for a frame that is known to be whole.
#[inline]
pub(super) fn frame_at(bytes: &[u8], at: usize) -> (Range<usize>, usize) {
    parse(bytes, at).expect("a frame starts here")
}

/// Frames in temp space.
pub(super) struct Run {
    pub(super) segment: Segment,
    /// The bytes of its longest frame, which a reader's buffer must hold.
    pub(super) longest: usize,
}

/// Writes a run through a buffer, which may have any capacity.
pub(super) struct RunWriter {
    pub(super) buffer: AreaVec,
    run: Run,
}

impl RunWriter {
    pub(super) fn new(buffer: AreaVec) -> Self {
        Self { run: Run { segment: buffer.allocator().segment(), longest: 0 }, buffer }
    }

    #[inline]
    pub(super) fn fits(&self, frame_len: usize) -> bool {
        frame_len <= self.buffer.capacity() - self.buffer.len()
    }

    #[inline]
    pub(super) fn push<const N: usize>(&mut self, mark: usize, parts: [&[u8]; N]) -> Result<(), Error> {
        let len = parts.iter().map(|part| part.len()).sum();
        let frame_len = frame_len(len, mark);
        self.run.longest = self.run.longest.max(frame_len);
        if !self.fits(frame_len) {
            self.flush()?;
            if !self.fits(frame_len) {
                self.write(header(len, mark, &mut [0; HEADER_MAX]))?;
                return parts.iter().try_for_each(|part| self.write(part));
            }
        }
        put(&mut self.buffer, mark, parts);
        Ok(())
    }

    /// Writes frames that were pushed, and taken out of the buffer, before those that it holds.
    pub(super) fn write(&mut self, frames: &[u8]) -> Result<(), Error> {
        self.run.segment.append(frames)
    }

    pub(super) fn flush(&mut self) -> Result<(), Error> {
        self.run.segment.append(&self.buffer).map(|()| self.buffer.clear())
    }

    /// Returns the run, and starts another with the same buffer.
    pub(super) fn finish(&mut self) -> Result<Run, Error> {
        self.flush()?;
        self.run.segment.seal();
        Ok(std::mem::replace(&mut self.run, Run { segment: self.buffer.allocator().segment(), longest: 0 }))
    }
}

/// Steps through frames. It starts before the first.
pub(super) struct RunReader {
    buffer: AreaVec,
    record: Range<usize>,
    pub(super) mark: usize,
    rest: Option<Rest>,
}

/// The part of a run that is not in the buffer yet.
struct Rest {
    segment: Segment,
    position: u64,
    /// Whether it may be rewound. If not, temp space is freed as it is read.
    kept: bool,
}

impl RunReader {
    pub(super) fn of_buffer(buffer: AreaVec) -> Self {
        Self { buffer, record: 0..0, mark: 0, rest: None }
    }

    /// The buffer must have room for the run's longest frame.
    pub(super) fn of_run(run: Run, buffer: AreaVec, kept: bool) -> Self {
        Self { rest: Some(Rest { segment: run.segment, position: 0, kept }), ..Self::of_buffer(buffer) }
    }

    #[inline]
    pub(super) fn record(&self) -> &[u8] {
        &self.buffer[self.record.clone()]
    }

    /// The record and whatever follows it, so that whole words can be loaded, and the record's length.
    #[inline]
    pub(super) fn padded(&self) -> (&[u8], usize) {
        (&self.buffer[self.record.start..], self.record.end - self.record.start)
    }

    /// Moves to the next record. False at the end.
    #[inline]
    pub(super) fn advance(&mut self) -> Result<bool, Error> {
        Ok(self.step() || self.refill()?)
    }

    #[inline]
    fn step(&mut self) -> bool {
        let next = parse(&self.buffer, self.record.end).filter(|(record, _)| record.end <= self.buffer.len());
        next.map(|next| (self.record, self.mark) = next).is_some()
    }

    #[cold]
    fn refill(&mut self) -> Result<bool, Error> {
        let Some(rest) = self.rest.as_mut().filter(|rest| rest.position < rest.segment.len()) else { return Ok(false) };
        let left = self.buffer.len() - self.record.end;
        self.buffer.copy_within(self.record.end.., 0);
        self.buffer.resize(self.buffer.capacity(), 0);
        let read = rest.segment.read(rest.position, &mut self.buffer[left..])?;
        self.buffer.truncate(left + read);
        (rest.position, self.record) = (rest.position + read as u64, 0..0);
        if !rest.kept {
            rest.segment.discard_before(rest.position);
        }
        self.step().then_some(true).ok_or_else(|| Error::new(ErrorKind::Corrupt, "a temp file has been damaged"))
    }

    /// Goes back before the first record of a kept run.
    pub(super) fn rewind(&mut self) {
        self.record = 0..0;
        if let Some(rest) = self.rest.as_mut().filter(|rest| rest.position != self.buffer.len() as u64) {
            rest.position = 0;
            self.buffer.clear();
        }
    }
}
