//! The buffer cache: hits, misses and overhead.

use std::collections::HashSet;
use std::hint::black_box;
use std::os::unix::fs::FileExt;
use std::path::Path;
use std::{fs, io};

use granule::storage::{BlockFile, BlockStore, FileStore};
use granule::{Config, Instance, KIB, MIB, Tuning};

use crate::on_threads;

const BLOCK: usize = 8 * KIB;

struct Ones;

impl BlockStore for Ones {
    fn read(&self, _: u64, into: &mut [u8]) -> io::Result<usize> {
        into.fill(1);
        Ok(into.len())
    }

    fn write(&self, _: u64, _: &[&[u8]]) -> io::Result<()> {
        Err(io::ErrorKind::ReadOnlyFilesystem.into())
    }

    fn sync(&self) -> io::Result<()> {
        Ok(())
    }
}

fn open(size: usize, store: impl BlockStore) -> BlockFile {
    let memory = Instance::new(Config::new().tuning(Tuning::Manual).buffer_cache_size(size)).unwrap();
    memory.buffer_cache().file("file", store).open().unwrap()
}

fn scatter(at: usize, among: usize) -> u64 {
    ((at as u64).wrapping_mul(0x9e37_79b9_7f4a_7c15) >> 32) % among as u64
}

pub fn hits(folder: &Path) {
    const BLOCKS: usize = 4096;
    const READS: usize = 1 << 20;
    let path = folder.join("blocks");
    fs::write(&path, vec![1; BLOCKS * BLOCK]).unwrap();
    let (plain, file) = (fs::File::open(&path).unwrap(), open(64 * MIB, FileStore::open(&path).unwrap()));
    let cached = |thread| {
        (0..READS).for_each(|at| _ = black_box(file.read(scatter(at + thread * 99, BLOCKS)).unwrap()[at % BLOCK]))
    };
    let pread = |_| {
        let mut block = [0; BLOCK];
        (0..READS / 16)
            .for_each(|at| plain.read_exact_at(black_box(&mut block), scatter(at, BLOCKS) * BLOCK as u64).unwrap());
    };
    let times = measure::interleaved(
        21,
        [&mut || on_threads(1, cached), &mut || on_threads(2, cached), &mut || 16.0 * on_threads(1, pread)],
    );
    let [one, two, pread] = times.map(|seconds| seconds * 1e9 / READS as f64);
    println!(
        "a hit: {one:.1} ns, {:.3} of a pread's {pread:.0} ns; two threads do {:.2} times one",
        one / pread,
        2.0 * one / two
    );
}

pub fn scan() {
    let file = open(32 * MIB, Ones);
    let (buffers, hot) = (32 * MIB / BLOCK, 24 * MIB / BLOCK);
    (0..hot as u64).for_each(|block| drop(file.read(block).unwrap()));
    let before = file.stats();
    for at in 0..10 * buffers {
        drop((file.scan((hot + at) as u64).unwrap(), file.read(scatter(at, hot)).unwrap()));
    }
    let lost = 1.0 - (file.stats().hits - before.hits) as f64 / (10 * buffers) as f64;
    println!("a scan of ten times the cache costs a hot set of three quarters of it {:.2}% of its hits", 100.0 * lost);
}

pub fn overhead() {
    let (file, before) = (open(512 * MIB, Ones), measure::resident());
    (0..200_000).for_each(|block| drop(file.read(block).unwrap()));
    granule::instance().trim();
    let (stats, resident) = (file.stats(), measure::resident() - before);
    let [charged, resident] = [stats.used, resident].map(|bytes| bytes / stats.buffers - BLOCK);
    println!("overhead for a buffer: {charged} B charged, {resident} B resident");
}

pub fn replay(trace: &str) {
    let requests: Vec<u64> = trace.lines().map(|line| line.parse().unwrap()).collect();
    let keys = requests.iter().collect::<HashSet<_>>().len();
    for percent in [2, 10] {
        let file = open(keys * percent / 100 * BLOCK, Ones);
        requests.iter().for_each(|&block| drop(file.read(block).unwrap()));
        let (stats, mut lru) = (file.stats(), lru::LruCache::new(file.stats().buffers.try_into().unwrap()));
        let misses = requests.iter().filter(|&&block| lru.put(block, ()).is_none()).count();
        println!("oltp in {} buffers: {:.3} of LRU's misses", stats.buffers, stats.misses as f64 / misses as f64);
    }
}
