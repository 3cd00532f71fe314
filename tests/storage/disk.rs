//! A store and a sink in memory, which fail on demand and forget what was not synced.

use std::collections::BTreeMap;
use std::io;
use std::sync::{Arc, Mutex, MutexGuard};

use granule::storage::{Batch, BlockStore, RedoSink};

use crate::common::Rng;

const SECTOR: usize = 512;

#[derive(Default)]
pub struct State {
    /// Blocks that were never written read as zeros.
    pub synced: BTreeMap<u64, Vec<u8>>,
    pub unsynced: BTreeMap<u64, Vec<u8>>,
    pub log: Vec<Vec<u8>>,
    pub log_synced: usize,
    pub discarded: usize,
    /// The operations so far, and the numbers of those that are to fail.
    pub operations: usize,
    pub failing: std::ops::Range<usize>,
    /// Writes whose first eight bytes named a redo entry that was not durable.
    pub early_writes: usize,
    pub longest_write: usize,
}

#[derive(Clone, Default)]
pub struct Disk(Arc<Mutex<State>>);

impl State {
    fn step(&mut self) -> io::Result<()> {
        self.operations += 1;
        if self.failing.contains(&(self.operations - 1)) { Err(io::Error::other("the disk broke")) } else { Ok(()) }
    }
}

impl Disk {
    pub fn state(&self) -> MutexGuard<'_, State> {
        self.0.lock().unwrap()
    }

    /// Has the next `count` operations fail.
    pub fn fail(&self, count: usize) {
        let mut state = self.state();
        state.failing = state.operations..state.operations.saturating_add(count);
    }

    /// What is left: of what was not synced, some sectors and the start of the log.
    pub fn after_power_loss(&self, rng: &mut Rng) -> Self {
        let state = self.state();
        let mut synced = state.synced.clone();
        for (number, new) in &state.unsynced {
            let old = synced.entry(*number).or_insert_with(|| vec![0; new.len()]);
            let sectors = old.chunks_mut(SECTOR).zip(new.chunks(SECTOR));
            sectors.filter(|_| rng.below(2) == 0).for_each(|(old, new)| old.copy_from_slice(new));
        }
        let log = state.log[..state.log_synced + rng.below(state.log.len() - state.log_synced + 1)].to_vec();
        Self(Arc::new(Mutex::new(State {
            synced,
            log_synced: log.len(),
            log,
            discarded: state.discarded,
            ..State::default()
        })))
    }
}

impl BlockStore for Disk {
    fn read(&self, block: u64, into: &mut [u8]) -> io::Result<usize> {
        let mut state = self.state();
        state.step()?;
        let Some(bytes) = state.unsynced.get(&block).or(state.synced.get(&block)) else {
            into.fill(0);
            return Ok(into.len());
        };
        into[..bytes.len()].copy_from_slice(bytes);
        Ok(bytes.len())
    }

    fn write(&self, first: u64, blocks: &[&[u8]]) -> io::Result<()> {
        let mut state = self.state();
        state.step()?;
        state.longest_write = state.longest_write.max(blocks.len());
        for (number, block) in (first..).zip(blocks) {
            state.early_writes +=
                usize::from(u64::from_le_bytes(*block.first_chunk().unwrap()) > state.log_synced as u64);
            state.unsynced.insert(number, block.to_vec());
        }
        Ok(())
    }

    /// As on Linux, a failed sync drops the writes, and the next one succeeds.
    fn sync(&self) -> io::Result<()> {
        let mut state = self.state();
        let mut written = std::mem::take(&mut state.unsynced);
        state.step().map(|()| state.synced.append(&mut written))
    }
}

impl RedoSink for Disk {
    fn last(&self) -> u64 {
        self.state().log.len() as u64
    }

    fn write(&mut self, batch: Batch<'_>) -> io::Result<()> {
        let mut state = self.state();
        state.step()?;
        for entry in batch {
            state.log.push(entry.bytes.to_vec());
            assert_eq!(entry.sequence, state.log.len() as u64);
        }
        Ok(())
    }

    fn sync(&mut self) -> io::Result<()> {
        let mut state = self.state();
        state.step().map(|()| state.log_synced = state.log.len())
    }

    fn discard(&mut self, through: u64) -> io::Result<()> {
        let mut state = self.state();
        state.step().map(|()| state.discarded = through as usize)
    }
}
