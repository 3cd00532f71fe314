//! The records that were pushed last. A batch is small enough to be sorted in the processor's cache.

use super::key::{self, Order, REPEAT, UNKNOWN};
use crate::error::Error;
use crate::pga::area::{AreaVec, Necessity, WorkArea, append, charged};
use crate::pga::record;

/// An entry is a column, or in the end a mark, above the offset of a frame.
const OFFSET_BITS: u32 = 64 - key::BITS;
const OFFSET: u64 = (1 << OFFSET_BITS) - 1;
/// Only a batch of one record is larger.
pub(super) const BATCH_MAX: usize = 1 << 20;
/// A batch of shorter frames than this is full early.
const BYTES_PER_ENTRY: usize = 16;

static_assertions::const_assert!(BATCH_MAX as u64 <= OFFSET);

pub(super) struct SortBatch {
    frames: AreaVec,
    entries: AreaVec<u64>,
}

fn entries_for(size: usize) -> usize {
    if size > BATCH_MAX { 1 } else { size / BYTES_PER_ENTRY }
}

impl SortBatch {
    pub(super) fn none(area: &WorkArea) -> Self {
        Self { frames: area.no_buffer(), entries: area.no_buffer() }
    }

    pub(super) fn new(area: &WorkArea, size: usize, necessity: Necessity) -> Result<Self, Error> {
        Ok(Self { frames: area.buffer_for(size, necessity)?, entries: area.buffer_for(entries_for(size), necessity)? })
    }

    /// What a batch of this size is charged.
    pub(super) fn cost(size: usize) -> usize {
        charged(size).saturating_add(charged(entries_for(size) * size_of::<u64>()))
    }

    pub(super) fn size(&self) -> usize {
        self.frames.capacity()
    }

    pub(super) fn bytes(&self) -> usize {
        self.frames.len()
    }

    /// False if there is no room for the record.
    #[inline]
    pub(super) fn push(&mut self, record: &[u8]) -> bool {
        let at = self.frames.len();
        let fits =
            record::frame_len(record.len(), 0) <= self.size() - at && self.entries.len() < self.entries.capacity();
        if fits {
            self.entries.push(key::column((record, record.len()), 0) << OFFSET_BITS | at as u64);
            record::put(&mut self.frames, 0, [record]);
        }
        fits
    }

    /// Moves the frames into `run`, in order and with their marks.
    pub(super) fn drain(&mut self, order: &Order, run: &mut AreaVec) {
        let frames = &mut self.frames[..];
        match order {
            None => sort_by_columns(frames, &mut self.entries, 0, 0),
            Some(_) => sort_by_records(frames, &mut self.entries, order, UNKNOWN),
        }
        for &entry in &self.entries {
            let at = (entry & OFFSET) as usize;
            let (record, _) = record::frame_at(frames, at);
            let mark_at = run.len() + record.start - at - 1;
            append(run, &frames[at..record.end]);
            run[mark_at] = (entry >> OFFSET_BITS) as u8;
        }
        self.frames.clear();
        self.entries.clear();
    }
}

#[inline]
fn replace_key(entry: &mut u64, key: u64) {
    *entry = key << OFFSET_BITS | *entry & OFFSET;
}

/// Sorts entries that hold column `index` and agree before it, and leaves them their marks. The first
/// one's is `mark`. The depth of the recursion is under `UNKNOWN`.
fn sort_by_columns(frames: &[u8], entries: &mut [u64], index: usize, mut mark: usize) {
    entries.sort_unstable();
    for group in entries.chunk_by_mut(|one, next| one ^ next <= OFFSET) {
        if group.len() == 1 || key::is_last(group[0] >> OFFSET_BITS) {
            replace_key(&mut group[0], mark as u64);
            group[1..].iter_mut().for_each(|entry| replace_key(entry, REPEAT as u64));
        } else if index + 1 == UNKNOWN {
            sort_by_records(frames, group, &None, mark);
        } else {
            for entry in &mut *group {
                let (record, _) = record::frame_at(frames, (*entry & OFFSET) as usize);
                replace_key(entry, key::column((&frames[record.start..], record.len()), index + 1));
            }
            sort_by_columns(frames, group, index + 1, mark);
        }
        mark = index;
    }
}

/// A stable sort of whole records. The first one's mark is `mark`.
fn sort_by_records(frames: &[u8], entries: &mut [u64], order: &Order, mark: usize) {
    let record = |entry: &u64| &frames[record::frame_at(frames, (entry & OFFSET) as usize).0];
    entries.iter_mut().for_each(|entry| replace_key(entry, UNKNOWN as u64));
    entries.sort_unstable_by(|one, other| key::compare(order, record(one), record(other)).then(one.cmp(other)));
    if let Some(first) = entries.first_mut() {
        replace_key(first, mark as u64);
    }
}
