//! Work areas, temp space, and the operators on them.

#[path = "../common/mod.rs"]
mod common;

mod grants;
mod limits;
mod partitions;
mod sorts;
mod temp;

use std::hash::{DefaultHasher, Hash, Hasher};

use common::Rng;
use granule::report::WorkAreaStats;
use granule::{Config, Error, Granule, Instance, Sorter, WorkArea};

#[global_allocator]
static ALLOC: Granule = Granule::new();

/// An instance whose figures no other test moves.
fn tenant(config: Config) -> Instance {
    Instance::new(config).unwrap()
}

fn area_of(limit: usize) -> WorkArea {
    tenant(Config::new()).work_area("area").limit(limit).open().unwrap()
}

/// The count of some records and a sum of their hashes, which is the same in any order.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
struct Digest(usize, u64);

impl Digest {
    fn add(&mut self, record: impl Hash) {
        let mut hasher = DefaultHasher::new();
        record.hash(&mut hasher);
        *self = Self(self.0 + 1, self.1.wrapping_add(hasher.finish()));
    }
}

/// Sorts `bytes` of random records, checks the result, and returns the area's figures.
fn sort(area: &WorkArea, bytes: usize, seed: u64) -> Result<WorkAreaStats, Error> {
    let (mut sorter, mut rng, mut record) = (Sorter::new(area.clone()), Rng::new(seed), Vec::new());
    let (mut pushed, mut left) = (Digest::default(), bytes);
    while left != 0 {
        record.clear();
        record.extend(rng.next_u64().to_be_bytes());
        record.resize((8 + rng.below(200)).min(left), b'.');
        left -= record.len();
        pushed.add(&record);
        sorter.push(&record)?;
    }
    let (mut sorted, mut read) = (sorter.finish()?, Digest::default());
    record.clear();
    while let Some(next) = sorted.next_record()? {
        assert!(*record <= *next, "out of order after {} records", read.0);
        next.clone_into(&mut record);
        read.add(&record);
    }
    assert_eq!(read, pushed);
    Ok(area.stats())
}
