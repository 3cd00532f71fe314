//! The buffer cache and the redo buffer.

#[path = "../common/mod.rs"]
mod common;

mod buffers;
mod disk;
mod failures;
mod files;
mod kills;
mod redo;
mod sizes;
/// It also installs the allocator.
#[path = "../../examples/store.rs"]
#[allow(dead_code, reason = "its `main` is not used")]
mod store;

use disk::Disk;
use granule::storage::BlockFile;
use granule::{Config, Instance, KIB, Tuning};

const BLOCK: usize = 8 * KIB;

/// An instance whose default pool has this size, and cannot grow.
fn with_buffers(bytes: usize) -> Instance {
    Instance::new(Config::new().tuning(Tuning::Manual).buffer_cache_size(bytes)).unwrap()
}

fn open(memory: &Instance) -> (Disk, BlockFile) {
    let disk = Disk::default();
    (disk.clone(), memory.buffer_cache().file("file", disk).open().unwrap())
}

/// Reads each block, and returns how many were not cached.
fn misses(file: &BlockFile, blocks: impl IntoIterator<Item = u64>) -> u64 {
    let before = file.stats().misses;
    blocks.into_iter().for_each(|block| drop(file.read(block).unwrap()));
    file.stats().misses - before
}
