//! A sort's runs: how they are made, when they spill, and in how many passes they are merged.
//!
//! Each full batch becomes a sorted run in memory. When the grant has no room for another, those are
//! merged into one run in temp space. All runs stay in the order of their input, so the sort is stable.

use std::ops::Range;

use super::batch::{BATCH_MAX, SortBatch};
use super::key::Order;
use super::merge::Merge;
use crate::error::Error;
use crate::heap::bookkeeping;
use crate::pga::area::{Necessity, Operator, WorkArea, charged, fitted};
use crate::pga::grants::{Appetite, IO_SIZE};
use crate::pga::record::{self, Run, RunReader, RunWriter};
use crate::units::KIB;

/// A batch takes this part of the area.
const BATCH_PART: usize = 16;
/// The pages of a sort hold about this part more than its blocks.
const GAPS_PART: usize = 24;
/// Even a tiny area reads in steps that let about this many runs be merged at once.
const LEAST_FAN_IN: usize = 8;
/// A merge tries this many sizes of buffer, each half of the one before.
const READ_SIZES: usize = 8;
/// Reads shorter than this cost more than another pass.
const LEAST_READ: usize = 8 * KIB;
/// The runs in memory stay there for the last merge if the others can be read in steps of this.
const FAIR_READ: usize = 32 * KIB;

pub(super) struct Runs {
    pub(super) batch: SortBatch,
    /// The runs in memory, and after [`Runs::finish`] all runs.
    pub(super) merge: Merge,
    spilled: Vec<Run>,
    /// It has its buffer ahead of need, so that a full area can spill.
    output: RunWriter,
    /// The bytes of all runs.
    seen: u64,
    pub(super) order: Order,
    /// It stands last, so that the area goes idle with its memory freed.
    pub(super) area: Operator,
}

/// What reading a run takes, with a buffer of `least` bytes or more.
fn read_cost(run: &Run, least: usize) -> usize {
    charged(buffer_for(run, least)) + Merge::SOURCE_COST
}

fn buffer_for(run: &Run, size: usize) -> usize {
    (run.segment.len().min(size as u64) as usize).max(run.longest)
}

impl Runs {
    pub(super) fn new(area: WorkArea, order: Order) -> Self {
        let (batch, merge, output) = (SortBatch::none(&area), Merge::new(&area), RunWriter::new(area.no_buffer()));
        Self { batch, merge, spilled: Vec::new(), output, seen: 0, order, area: Operator::new(area, Appetite::Sort) }
    }

    /// Makes an empty batch with room for a record of `len`.
    pub(super) fn renew(&mut self, len: usize) -> Result<(), Error> {
        self.seal()?;
        loop {
            let usual = self.usual_batch();
            let (size, output) = (usual.max(record::frame_len(len, 0)), fitted(usual.min(IO_SIZE)));
            if size != self.batch.size() {
                self.batch = SortBatch::none(&self.area);
            }
            // There must be room for the batch's sorted copy too.
            let needed = [
                charged(size),
                if self.batch.size() == 0 { SortBatch::cost(size) } else { 0 },
                if self.output.buffer.capacity() == output { 0 } else { charged(output) },
                2 * self.merge.growth() * Merge::SOURCE_COST,
                // The gaps between its blocks are resident too.
                self.area.used() / GAPS_PART,
            ];
            let fits = self.area.fits(needed.into_iter().fold(0, usize::saturating_add));
            // The look for room may have found less than the buffers were laid out for.
            if !fits && self.merge.len() == 0 && self.usual_batch() < usual {
                continue;
            }
            // With nothing to spill it goes on, since only a limit refuses.
            match (fits || self.merge.len() == 0).then(|| self.equip(size, output)) {
                Some(result) if result.is_ok() || self.merge.len() == 0 => return result,
                _ => self.spill()?,
            }
        }
    }

    fn usual_batch(&self) -> usize {
        fitted((self.area.scale() / BATCH_PART).min(BATCH_MAX))
    }

    /// While there are runs in memory, spilling them is the way to go on without a buffer.
    fn necessity(&self) -> Necessity {
        if self.merge.len() == 0 { Necessity::Vital } else { Necessity::Avoidable }
    }

    fn equip(&mut self, size: usize, output: usize) -> Result<(), Error> {
        if self.output.buffer.capacity() != output {
            self.output.buffer = self.area.buffer_for(output, self.necessity())?;
        }
        if self.batch.size() == 0 {
            self.batch = SortBatch::new(&self.area, size, self.necessity())?;
        }
        Ok(())
    }

    /// Turns the batch into a run in memory.
    fn seal(&mut self) -> Result<(), Error> {
        let bytes = self.batch.bytes();
        if bytes == 0 {
            return Ok(());
        }
        let mut run = loop {
            let reserved = self.merge.reserve(&self.area, self.merge.growth());
            match reserved.and_then(|()| self.area.buffer_for(bytes, self.necessity())) {
                Err(_) if self.merge.len() != 0 => self.spill()?,
                result => break result?,
            }
        };
        self.batch.drain(&self.order, &mut run);
        self.merge.push(RunReader::of_buffer(run));
        self.seen += bytes as u64;
        Ok(())
    }

    /// Merges the runs in memory into one in temp space.
    fn spill(&mut self) -> Result<(), Error> {
        self.area.begin_spill(Appetite::SpilledSort, self.seen)?;
        let run = self.write_out()?;
        bookkeeping(|| self.spilled.push(run));
        // Others may be waiting for what has been freed.
        self.area.declare(Appetite::SpilledSort, None, 0);
        Ok(())
    }

    fn write_out(&mut self) -> Result<Run, Error> {
        std::mem::replace(&mut self.merge, Merge::new(&self.area)).drain(&self.order, &mut self.output)?;
        self.output.finish()
    }

    /// Ends the input, and merges until one merge of all that is left fits into the area.
    pub(super) fn finish(&mut self) -> Result<(), Error> {
        self.seal()?;
        self.batch = SortBatch::none(&self.area);
        let fair = self.cost(FAIR_READ);
        let stays = match self.spilled.is_empty() {
            true => self.held() <= self.area.retained(),
            false => fair + self.merge.len() * 2 * Merge::SOURCE_COST <= self.ask_to_merge(fair).1,
        };
        if !stays && self.merge.len() != 0 {
            self.spill()?;
        }
        if !self.spilled.is_empty() {
            let room = self.reduce()?;
            self.output.buffer = self.area.no_buffer();
            self.open(0..self.spilled.len(), room)?;
        }
        self.output.buffer = self.area.no_buffer();
        // From here on it can give nothing back.
        self.area.declare(Appetite::Rigid, Some(self.area.used()), 0);
        Ok(())
    }

    /// Frees all memory and temp space, after the last record or a failure.
    #[cold]
    pub(super) fn release(&mut self) {
        (self.batch, self.merge) = (SortBatch::none(&self.area), Merge::new(&self.area));
        (self.output, self.spilled) = (RunWriter::new(self.area.no_buffer()), Vec::new());
        self.area.rest();
    }

    /// What the area holds, but for the output's buffer.
    fn held(&self) -> usize {
        self.area.used().saturating_sub(self.output.buffer.capacity())
    }

    fn cost(&self, least: usize) -> usize {
        self.spilled.iter().map(|run| read_cost(run, least)).fold(0, usize::saturating_add)
    }

    /// Asks for room to read the spilled runs. Returns what there is for a pass, and for the last one.
    fn ask_to_merge(&self, needed: usize) -> (usize, usize) {
        let used = self.area.used();
        let (optimal, needed) = (used.saturating_add(self.cost(IO_SIZE)), used.saturating_add(needed));
        self.area.declare(Appetite::Hash, Some(optimal), needed.min(self.area.most()));
        let grant = self.area.lasting_grant();
        (grant.saturating_sub(used), grant.min(self.area.retained()).saturating_sub(self.held()))
    }

    /// Merges neighbouring runs, no more of them than it must, and returns the room for the last merge.
    fn reduce(&mut self) -> Result<usize, Error> {
        let mut start = 0;
        loop {
            let least = fitted((self.area.scale() / LEAST_FAN_IN).min(LEAST_READ));
            let cost = self.cost(least);
            let (room, last_room) = self.ask_to_merge(cost);
            // Beside runs in memory there was room for more than this, and it is taken for granted.
            if self.merge.len() != 0 {
                return Ok(last_room.max(cost));
            }
            if cost <= last_room || self.spilled.len() == 1 {
                return Ok(last_room);
            }
            start = if start + 2 <= self.spilled.len() { start } else { 0 };
            let (mut end, mut sum, mut largest) = (start, 0, 0);
            while let Some(next) = self.spilled.get(end).map(|run| read_cost(run, least)) {
                if end - start >= 2 && (sum + next > room || cost - sum + largest <= last_room) {
                    break;
                }
                (end, sum, largest) = (end + 1, sum + next, largest.max(next));
            }
            self.open(start..end, room)?;
            let run = self.write_out()?;
            self.spilled.insert(start, run);
            start += 1;
        }
    }

    /// Moves spilled runs to the front of the merge, with the largest buffers that fit into `room`.
    fn open(&mut self, range: Range<usize>, room: usize) -> Result<(), Error> {
        let (count, runs) = (range.len(), &self.spilled[range.clone()]);
        let room = room.saturating_sub(self.merge.len() * 2 * Merge::SOURCE_COST);
        let fits = |&size: &usize| runs.iter().map(|run| read_cost(run, size)).sum::<usize>() <= room;
        let mut sizes = std::iter::successors(Some(IO_SIZE), |size| Some(size / 2)).map(fitted).take(READ_SIZES);
        let size = sizes.find(fits).unwrap_or(fitted(0));
        self.merge.reserve(&self.area, count)?;
        for run in self.spilled.drain(range) {
            let least = |_| self.area.buffer_for(buffer_for(&run, fitted(0)), Necessity::Vital);
            let buffer = self.area.buffer(buffer_for(&run, size)).or_else(least)?;
            self.merge.push(RunReader::of_run(run, buffer, false));
        }
        self.merge.put_first(count);
        Ok(())
    }
}
