//! Where the tuner moves memory, and when it leaves it.

use std::io;
use std::time::{Duration, Instant};

use granule::report::ResizeReason;
use granule::storage::{BlockFile, BlockStore};
use granule::{Config, Instance, KIB, MIB, Sorter, Tuning};

use crate::common::{Rng, within};
use crate::{Weighted, by_hand, component};

struct Zeros;

impl BlockStore for Zeros {
    /// It takes as long as a miss that is not timed is taken to.
    fn read(&self, _: u64, into: &mut [u8]) -> io::Result<usize> {
        spin(Duration::from_micros(10));
        Ok(into.len())
    }

    fn write(&self, _: u64, _: &[&[u8]]) -> io::Result<()> {
        Ok(())
    }

    fn sync(&self) -> io::Result<()> {
        Ok(())
    }
}

fn spin(time: Duration) {
    let start = Instant::now();
    while start.elapsed() < time {}
}

/// The shared pool and the buffer cache, each with a floor of 8 MiB under a target of 64.
struct Rivals {
    memory: Instance,
    cache: Weighted,
    file: BlockFile,
    rng: Rng,
}

impl Rivals {
    fn open(config: Config) -> Self {
        let memory =
            by_hand(config.target(64 * MIB).block_size(16 * KIB).shared_pool_size(8 * MIB).buffer_cache_size(8 * MIB));
        let file = memory.buffer_cache().file("zeros", Zeros).open().unwrap();
        Self { cache: Weighted::open(&memory, "cache"), file, memory, rng: Rng::new(2) }
    }

    /// One of them wants 48 MiB and the other 2. Returns both sizes after the tuner's step.
    fn tick(&mut self, pool_is_busy: bool) -> [usize; 2] {
        let [pool, buffers] = if pool_is_busy { [48, 2] } else { [2, 48] };
        self.cache.ask(100 * pool, pool * MIB);
        (0..100 * buffers).for_each(|_| drop(self.file.read(self.rng.below(buffers * 64) as u64).unwrap()));
        self.memory.tune();
        let sizes = ["shared pool", "default buffer cache"].map(|name| component(&self.memory, name).size);
        assert!(sizes.iter().all(|&size| size >= 8 * MIB) && sizes[0] + sizes[1] <= 64 * MIB, "{sizes:?}");
        sizes
    }
}

#[test]
fn demand_that_swaps_at_every_tick_is_not_chased_and_then_the_sizes_settle() {
    let mut rivals = Rivals::open(Config::new());
    let mut sizes: Vec<_> = (0..200).map(|tick| rivals.tick(tick % 2 == 0)[0]).collect();
    sizes.dedup();
    let reversals = sizes.windows(3).filter(|three| (three[0] < three[1]) != (three[1] < three[2])).count();
    assert!(reversals <= 20, "{reversals} reversals: {sizes:?}");

    for (busy, pool_is_busy) in [(0, true), (1, false)] {
        let held: Vec<_> = (0..40).map(|_| rivals.tick(pool_is_busy)).collect();
        assert!(held[19][busy] >= 48 * MIB && held[19..].iter().all(|sizes| *sizes == held[19]), "{held:?}");
    }
    assert!(rivals.memory.report().resizes.iter().any(|resize| resize.reason == ResizeReason::Tuned));
}

#[test]
fn with_tuning_off_nothing_is_ever_resized() {
    let mut rivals = Rivals::open(Config::new().tuning(Tuning::Manual));
    assert!((0..30).all(|tick| rivals.tick(tick < 15) == [8 * MIB; 2]));
    assert_eq!(rivals.memory.report().resizes, []);
}

#[test]
fn the_cache_whose_misses_cost_more_gets_the_memory() {
    let memory = by_hand(Config::new().target(32 * MIB));
    let ([cheap, dear], mut rng) = (["cheap", "dear"].map(|name| Weighted::open(&memory, name).0), Rng::new(3));
    for _ in 0..25 {
        for _ in 0..2000 {
            cheap.get_or_insert_with(&rng.below(1500), || spin(Duration::from_micros(2))).unwrap();
            dear.get_or_insert_with(&rng.below(1500), || spin(Duration::from_micros(200))).unwrap();
        }
        memory.tune();
    }
    assert!(dear.used() > 20 * MIB && cheap.used() < 10 * MIB, "{}", memory.report());
}

#[test]
fn sorts_that_spill_take_memory_from_a_cache_that_has_no_use_for_it() {
    let memory = by_hand(Config::new().target(32 * MIB));
    let mut cache = Weighted::open(&memory, "once");
    cache.ask(4000, 1 << 40);
    let mut spills = |_| {
        let mut sorter = Sorter::new(memory.work_area("sort").open().unwrap());
        (0..14 * KIB).for_each(|number| sorter.push(&[number as u8; KIB]).unwrap());
        let spilled = sorter.finish().unwrap().area().stats().spilled;
        cache.ask(1000, 1 << 40);
        memory.tune();
        spilled != 0
    };
    let spilled: Vec<_> = (0..12).map(&mut spills).collect();
    assert!(spilled[0] && !spilled[11], "{spilled:?}\n{}", memory.report());
}

#[test]
fn the_background_thread_tunes_by_itself() {
    let memory = Instance::new(Config::new().target(32 * MIB).tuning_interval(Duration::from_millis(5))).unwrap();
    let [mut scans, mut reuses] = ["scans", "reuses"].map(|name| Weighted::open(&memory, name));
    let tuned = within(Duration::from_secs(60), || {
        scans.ask(2000, 1 << 40);
        reuses.ask(2000, 26 * MIB);
        reuses.0.used() > 25 * MIB
    });
    assert!(tuned, "{}", memory.report());
}
