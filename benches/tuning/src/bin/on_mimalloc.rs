//! `on_mimalloc LOAD PLANS,ROWS,SORTS`: the service on mimalloc and quick_cache, with sizes in bytes.
//!
//! It has the same sorter, at a fixed size, so that only the management of memory differs.

use std::sync::Arc;

use granule::{Config, Instance, WorkAreaPolicy};
use quick_cache::Weighter;
use quick_cache::sync::Cache;
use tuning::{Lookup, Service};

#[global_allocator]
static ALLOC: mimalloc::MiMalloc = mimalloc::MiMalloc;

#[derive(Clone)]
struct ByLength;

impl Weighter<u64, Arc<Vec<u64>>> for ByLength {
    fn weight(&self, _: &u64, value: &Arc<Vec<u64>>) -> u64 {
        8 * value.len() as u64
    }
}

struct Quick(Cache<u64, Arc<Vec<u64>>, ByLength>);

impl Lookup for Quick {
    fn first_word(&self, key: u64, load: impl FnOnce() -> Vec<u64>) -> u64 {
        self.0.get_or_insert_with(&key, || Ok::<_, ()>(Arc::new(load()))).unwrap()[0]
    }
}

fn main() {
    let (arguments, start): (Vec<_>, _) = (std::env::args().collect(), measure::resident());
    let [plans, rows, size] = tuning::parse(&arguments[2]);
    let caches = [(plans, 4000), (rows, 1000)]
        .map(|(bytes, each)| Quick(Cache::with_weighter(bytes / each, bytes as u64, ByLength)));
    let config = Config::new().work_area_policy(WorkAreaPolicy::Manual { size, retained: size }).advice(false);
    let seconds = Service::new(caches, Instance::new(config).unwrap()).run(tuning::load(&arguments[1]));
    println!("{seconds} {}", measure::peak() - start);
}
