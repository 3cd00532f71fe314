//! The target holds by the kernel's figures, whoever causes a shortage pays for it, and the least used gives way.
#![cfg(target_os = "linux")]

#[path = "../common/mod.rs"]
mod common;

mod donors;
mod forks;
#[cfg(not(granule_plain_os))]
mod kernel;
mod pages;
#[cfg(not(granule_plain_os))]
mod refusals;
mod waiting;

use std::hint::black_box;

use granule::{Cache, MIB, instance};

#[global_allocator]
static ALLOC: granule::Granule = granule::Granule::new();

type Blobs = Cache<usize, Vec<u8>>;

fn request(cache: &Blobs, keys: impl IntoIterator<Item = usize>, len: usize) {
    keys.into_iter().for_each(|key| drop(cache.get_or_insert_with(&key, || vec![1; len]).unwrap()));
}

/// Sets the process's target, and fills it with values of `len` bytes.
fn full_cache(target: usize, len: usize) -> Blobs {
    instance().set_target(target).unwrap();
    let cache = instance().cache("rows").open().unwrap();
    request(&cache, 0..target / len, len);
    assert!(cache.used() > target / 4 * 3, "{cache:?}");
    cache
}

/// Plain vectors of 1 MiB, all written.
fn vectors(bytes: usize) -> Vec<Vec<u8>> {
    black_box((0..bytes / MIB).map(|_| vec![1; MIB]).collect())
}

/// Only a hang should take this long.
const PATIENCE: std::time::Duration = std::time::Duration::from_secs(60);
