//! Parameters, the sizes of components, the advice and the tuner.

#[path = "../common/mod.rs"]
mod common;

mod advice;
#[cfg(all(target_os = "linux", not(granule_plain_os)))]
mod cost;
mod files;
#[cfg(all(target_os = "linux", not(granule_plain_os)))]
mod locking;
mod modes;
mod parameters;
mod saved;
mod tuner;

use std::time::Duration;

use common::Rng;
use common::folder::Folder;
use granule::report::ComponentSize;
use granule::{Cache, Config, Error, ErrorKind, Instance, KIB};

#[global_allocator]
static ALLOC: granule::Granule = granule::Granule::new();

#[track_caller]
fn assert_refused<T: std::fmt::Debug>(result: Result<T, Error>, words: &[&str]) {
    let error = result.unwrap_err();
    assert_eq!(error.kind(), ErrorKind::InvalidInput, "{error}");
    assert!(words.iter().all(|word| error.to_string().contains(word)), "{words:?} should be in: {error}");
}

/// An instance whose tuner steps only by hand.
fn by_hand(config: Config) -> Instance {
    Instance::new(config.tuning_interval(Duration::ZERO)).unwrap()
}

fn component(memory: &Instance, name: &str) -> ComponentSize {
    memory.report().components.into_iter().find(|one| one.name == name).unwrap()
}

/// A cache whose entries are said to weigh 16 KiB, and take no memory.
struct Weighted(Cache<usize, ()>, Rng);

const WEIGHT: usize = 16 * KIB;

impl Weighted {
    fn open(memory: &Instance, name: &str) -> Self {
        Self(memory.cache(name).weigher(|_, ()| WEIGHT).open().unwrap(), Rng::new(1))
    }

    /// Asks at random among so many bytes of entries. No load is timed, so all misses cost the same.
    fn ask(&mut self, requests: usize, among: usize) {
        for key in (0..requests).map(|_| self.1.below(among / WEIGHT)) {
            if self.0.get(&key).is_none() {
                self.0.insert(key, ()).unwrap();
            }
        }
    }
}
