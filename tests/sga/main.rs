//! Caches and pools, used as a program would use them.

#[path = "../common/mod.rs"]
mod common;

mod chunks;
mod entries;
mod eviction;
mod expiry;
#[cfg(target_os = "linux")]
mod footprint;
mod loading;
mod model;
mod pools;
mod races;
mod running;
#[cfg(target_os = "linux")]
mod weights;
mod writing;

use std::sync::Arc;
use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::SeqCst;
use std::sync::mpsc::{Receiver, channel};
use std::time::Duration;

use granule::{Cache, Config, Granule, Instance, RemovalCause};

#[global_allocator]
static ALLOC: Granule = Granule::new();

/// An instance whose figures no other test moves.
fn tenant() -> Instance {
    Instance::new(Config::new()).unwrap()
}

/// An instance whose shared pool has this size, and cannot grow.
fn with_shared_pool(bytes: usize) -> Instance {
    Instance::new(Config::new().set("tuning", "manual").unwrap().shared_pool_size(bytes)).unwrap()
}

type Blobs = Cache<usize, Vec<u8>>;

fn blobs(memory: &Instance, max_size: usize) -> Blobs {
    memory.cache("blobs").max_size(max_size).open().unwrap()
}

/// Asks for each key, and loads `len` bytes for those that are missing. Returns how many were.
fn request(cache: &Blobs, keys: impl IntoIterator<Item = usize>, len: usize) -> usize {
    let mut misses = 0;
    for key in keys {
        let load = || {
            misses += 1;
            vec![key as u8 | 1; len]
        };
        assert_eq!(cache.get_or_insert_with(&key, load).unwrap()[0], key as u8 | 1);
    }
    misses
}

/// Only a hang should take this long.
const PATIENCE: Duration = Duration::from_secs(100);

type Heard<K, V> = Receiver<(K, V, RemovalCause)>;

/// A listener for removals, and what it has heard.
fn listener<K: Clone + Send, V: Clone + Send>() -> (impl Fn(&K, &V, RemovalCause) + Send + Sync, Heard<K, V>) {
    let (sender, heard) = channel();
    (move |key: &K, value: &V, cause| _ = sender.send((key.clone(), value.clone(), cause)), heard)
}

/// Counts the values that it has made and that are not dropped yet.
#[derive(Clone, Default)]
struct Census(Arc<AtomicUsize>);

struct Counted(usize, Census);

impl Census {
    fn value(&self, number: usize) -> Counted {
        self.0.fetch_add(1, SeqCst);
        Counted(number, self.clone())
    }

    fn alive(&self) -> usize {
        self.0.load(SeqCst)
    }
}

impl Drop for Counted {
    fn drop(&mut self) {
        assert_ne!(std::mem::replace(&mut self.0, usize::MAX), usize::MAX, "dropped twice");
        self.1.0.fetch_sub(1, SeqCst);
    }
}
