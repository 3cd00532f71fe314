//! One split of the rows by their keys' hash, into parts that each stay in memory or spill.
//!
//! A row is a frame of its key and value, whose mark is the key's length.

use std::hash::{BuildHasher, Hasher, RandomState};

use super::place::index_cost;
use crate::error::Error;
use crate::heap::bookkeeping;
use crate::pga::area::{AreaVec, Operator, charged, fitted};
use crate::pga::grants::Appetite;
use crate::pga::record::{self, Run, RunWriter};
use crate::units::KIB;

/// The fewest parts that rows are split into.
const PARTS_MIN: usize = 4;
/// The spilled parts' buffers take this part of the area together.
const WRITERS_PART: usize = 4;
/// An area has a part for each of these, which gives each a buffer of 4 KiB.
const ROOM_PER_PART: usize = WRITERS_PART * 4 * KIB;
const PARTS_MAX: usize = 32;
const CHUNK_MAX: usize = 64 * KIB;

/// A part that was spilled, and waits for a level of its own.
pub(super) struct Pending {
    pub(super) rows: Run,
    /// A join's probe rows for this part.
    pub(super) probes: Option<Run>,
    /// Whether all rows have one key, so that no split can make it smaller.
    pub(super) one_key: bool,
}

pub(super) struct Part {
    /// Its full chunks, while it is in memory. The last chunk is the writer's buffer.
    chunks: Vec<AreaVec>,
    /// It takes the rows, and once they have ended a spilled part's probe rows.
    pub(super) writer: RunWriter,
    /// The rows in memory, and their bytes.
    pub(super) rows: usize,
    bytes: usize,
    pub(super) spilled: bool,
    /// The rows of a spilled part, once they have ended.
    pub(super) ended: Option<Run>,
    /// The first row's hash, and whether any row has had another. The hash has a random key and 64
    /// bits, so rows with one hash are taken to have one key.
    hashes: Option<(u64, bool)>,
}

impl Part {
    pub(super) fn chunk(&self, index: usize) -> &[u8] {
        self.chunks.get(index).unwrap_or(&self.writer.buffer)
    }

    /// How many chunks have rows in memory.
    pub(super) fn chunk_count(&self) -> usize {
        if self.spilled { 0 } else { self.chunks.len() + 1 }
    }
}

pub(super) struct Level {
    hasher: RandomState,
    pub(super) parts: Vec<Part>,
    /// The rows in memory, and the bytes of all rows.
    pub(super) rows: usize,
    seen: u64,
}

impl Level {
    pub(super) fn new(area: &Operator) -> Self {
        let part = |_| {
            let writer = RunWriter::new(area.no_buffer());
            Part { chunks: Vec::new(), writer, rows: 0, bytes: 0, spilled: false, ended: None, hashes: None }
        };
        let parts = bookkeeping(|| (0..(area.most() / ROOM_PER_PART).clamp(PARTS_MIN, PARTS_MAX)).map(part).collect());
        Self { hasher: RandomState::new(), parts, rows: 0, seen: 0 }
    }

    #[inline]
    pub(super) fn hash(&self, key: &[u8]) -> u64 {
        let mut hasher = self.hasher.build_hasher();
        hasher.write(key);
        hasher.finish()
    }

    /// The high half of a hash chooses the part, and the low half the place in the table.
    #[inline]
    pub(super) fn part_of(&self, hash: u64) -> usize {
        (((hash >> 32) * self.parts.len() as u64) >> 32) as usize
    }

    fn chunk_size(&self, area: &Operator) -> usize {
        fitted((area.scale() / (WRITERS_PART * self.parts.len())).min(CHUNK_MAX))
    }

    pub(super) fn push(&mut self, area: &Operator, key: &[u8], value: &[u8]) -> Result<(), Error> {
        let (hash, len) = (self.hash(key), record::frame_len(key.len() + value.len(), key.len()));
        let index = self.part_of(hash);
        if !self.parts[index].writer.fits(len) {
            self.make_room(area, index, len)?;
        }
        let part = &mut self.parts[index];
        let (first, mixed) = part.hashes.get_or_insert((hash, false));
        *mixed |= *first != hash;
        if !part.spilled {
            (part.rows, part.bytes, self.rows) = (part.rows + 1, part.bytes + len, self.rows + 1);
        }
        self.seen += len as u64;
        part.writer.push(key.len(), [key, value])
    }

    /// Gives a part a chunk for a frame of `len`. Parts spill, the largest first, until there is room.
    #[cold]
    fn make_room(&mut self, area: &Operator, index: usize, len: usize) -> Result<(), Error> {
        loop {
            let (usual, part) = (self.chunk_size(area), &mut self.parts[index]);
            let size = if part.spilled { usual } else { usual.max(len) };
            let reused = part.spilled && part.writer.buffer.capacity() == size;
            let fits = area.fits(index_cost(self.rows).saturating_add(if reused { 0 } else { charged(size) }));
            if part.spilled && (fits || self.rows == 0) {
                return self.equip(area, index);
            }
            if let Some(Ok(chunk)) = fits.then(|| area.buffer(size)) {
                let full = std::mem::replace(&mut part.writer.buffer, chunk);
                bookkeeping(|| part.chunks.extend((!full.is_empty()).then_some(full)));
                return Ok(());
            }
            self.spill(area, self.largest().unwrap_or(index))?;
        }
    }

    /// Empties a spilled part's buffer, and sizes it for the grant. It can do without one.
    fn equip(&mut self, area: &Operator, index: usize) -> Result<(), Error> {
        let (size, writer) = (self.chunk_size(area), &mut self.parts[index].writer);
        writer.flush()?;
        if writer.buffer.capacity() != size {
            writer.buffer = area.no_buffer();
            let _unbuffered_then = writer.buffer.try_reserve_exact(size);
        }
        Ok(())
    }

    /// The part with the most bytes in memory.
    pub(super) fn largest(&self) -> Option<usize> {
        (0..self.parts.len()).filter(|&index| self.parts[index].rows != 0).max_by_key(|&index| self.parts[index].bytes)
    }

    pub(super) fn spill(&mut self, area: &Operator, index: usize) -> Result<(), Error> {
        area.begin_spill(Appetite::Hash, self.seen)?;
        let part = &mut self.parts[index];
        std::mem::take(&mut part.chunks).into_iter().try_for_each(|chunk| part.writer.write(&chunk))?;
        self.rows -= std::mem::take(&mut part.rows);
        part.spilled = true;
        self.equip(area, index)
    }

    /// Keeps a probe row for a spilled part.
    pub(super) fn defer(&mut self, area: &Operator, index: usize, key: &[u8], value: &[u8]) -> Result<(), Error> {
        let writer = &self.parts[index].writer;
        if writer.buffer.capacity() > self.chunk_size(area) {
            self.equip(area, index)?;
        }
        self.parts[index].writer.push(key.len(), [key, value])
    }

    /// Frees the parts in memory, and hands over the others. [`Level::index`] must have ended them.
    pub(super) fn retire(&mut self, pending: &mut Vec<Pending>) -> Result<(), Error> {
        self.rows = 0;
        for mut part in self.parts.drain(..) {
            if let Some(rows) = part.ended {
                let probes = Some(part.writer.finish()?).filter(|probes| probes.segment.len() != 0);
                let one_key = part.hashes.is_some_and(|(_, mixed)| !mixed);
                bookkeeping(|| pending.push(Pending { rows, probes, one_key }));
            }
        }
        Ok(())
    }
}
