//! A service with two caches and sorts. Every miss and every spill is real work.

use std::hint::black_box;

use granule::{Cache, Config, Instance, KIB, MIB, Sorter, Tuning};

pub const TARGET: usize = 64 * MIB;

/// MiB for the plans, the rows and the sorts.
pub type Split = [usize; 3];

/// The requests to one cache in a round, and the MiB that all their keys would take.
#[derive(Clone, Copy)]
struct Requests(usize, usize);

/// A round has the requests, and then sorts a number of KiB in a range.
pub struct Phase {
    pub rounds: usize,
    plans: Requests,
    rows: Requests,
    sort: (usize, usize),
}

pub struct Load {
    pub name: &'static str,
    /// The rounds of the first phase that run before the clock starts.
    pub warm_up: usize,
    pub phases: &'static [Phase],
}

pub static LOADS: [Load; 2] = [
    Load {
        name: "steady",
        warm_up: 24,
        phases: &[Phase { rounds: 32, plans: Requests(6000, 36), rows: Requests(16_000, 96), sort: (1024, 8192) }],
    },
    Load {
        name: "shifting",
        warm_up: 0,
        phases: &[
            Phase { rounds: 48, plans: Requests(12_000, 48), rows: Requests(1000, 2), sort: (256, 512) },
            Phase { rounds: 48, plans: Requests(500, 2), rows: Requests(40_000, 48), sort: (256, 512) },
            Phase { rounds: 16, plans: Requests(500, 2), rows: Requests(1000, 2), sort: (16_384, 32_768) },
        ],
    },
];

/// The bytes of a value, and the rounds of mixing for each of its words.
const PLAN: (usize, usize) = (4000, 16);
const ROW: (usize, usize) = (1000, 8);
const RECORD: usize = 200;

pub fn mix(value: u64) -> u64 {
    let mixed = (value ^ (value >> 30)).wrapping_mul(0xbf58_476d_1ce4_e5b9);
    let mixed = (mixed ^ (mixed >> 27)).wrapping_mul(0x94d0_49bb_1331_11eb);
    mixed ^ (mixed >> 31)
}

/// A cache of the service.
pub trait Lookup {
    /// The first word of a key's value.
    fn first_word(&self, key: u64, load: impl FnOnce() -> Vec<u64>) -> u64;
}

impl Lookup for Cache<u64, Vec<u64>> {
    fn first_word(&self, key: u64, load: impl FnOnce() -> Vec<u64>) -> u64 {
        self.get_or_insert_with(&key, load).unwrap()[0]
    }
}

pub fn parse(text: &str) -> Split {
    let parts: Option<Vec<_>> = text.split(',').map(|part| part.parse().ok()).collect();
    parts.and_then(|parts| parts.try_into().ok()).expect("a split is written as 32,24,4")
}

pub fn load(name: &str) -> &'static Load {
    LOADS.iter().find(|load| load.name == name).expect("the load is steady or shifting")
}

pub struct Service<C = Cache<u64, Vec<u64>>> {
    pub memory: Instance,
    pub caches: [C; 2],
    draws: u64,
}

impl Service {
    /// One target, and nothing else.
    pub fn tuned() -> Self {
        Self::open(Instance::new(Config::new().target(TARGET)).unwrap())
    }

    /// Only the split bounds it, and it pays nothing for advice.
    pub fn fixed(split: Split) -> Self {
        let config = Config::new().target(4 * TARGET).shared_pool_size(2 * TARGET);
        let service = Self::open(Instance::new(config.tuning(Tuning::Manual).advice(false)).unwrap());
        service.resize(split);
        service
    }

    pub fn open(memory: Instance) -> Self {
        Self::new(["plans", "rows"].map(|name| memory.cache(name).open().unwrap()), memory)
    }

    pub fn resize(&self, split: Split) {
        self.caches.iter().zip(split).for_each(|(cache, mib)| cache.set_max_size(mib * MIB));
        self.memory.configure(Config::new().pga_target(split[2] * MIB)).unwrap();
    }
}

impl<C: Lookup> Service<C> {
    pub fn new(caches: [C; 2], memory: Instance) -> Self {
        Self { memory, caches, draws: 0 }
    }

    /// The seconds that a load takes after its warm-up.
    pub fn run(&mut self, load: &Load) -> f64 {
        (0..load.warm_up).for_each(|number| self.round(&load.phases[0], number));
        let rounds = load.phases.iter().flat_map(|phase| (0..phase.rounds).map(move |number| (phase, number)));
        measure::seconds(|| rounds.for_each(|(phase, number)| self.round(phase, number)))
    }

    fn draw(&mut self) -> u64 {
        self.draws += 1;
        mix(self.draws.wrapping_mul(0x9e37_79b9_7f4a_7c15))
    }

    /// Serves a round. The same number gives a sort of the same size.
    pub fn round(&mut self, phase: &Phase, number: usize) {
        self.look_up(phase);
        let (least, most) = phase.sort;
        self.sort((least + (most - least) * ((number * 5 + 4) % 8) / 7) * KIB);
    }

    /// Half of the requests go to a quarter of the keys.
    pub fn look_up(&mut self, phase: &Phase) {
        for (cache, Requests(count, mib), (bytes, effort)) in [(0, phase.plans, PLAN), (1, phase.rows, ROW)] {
            for _ in 0..count {
                let place = self.draw() as f64 / u64::MAX as f64;
                let key = (place * place * (mib * MIB / bytes) as f64) as u64;
                let next = |word: &u64| Some((0..effort).fold(*word, |word, _| mix(word)));
                let load = || {
                    let mut words = Vec::with_capacity(bytes / 8);
                    words.extend(std::iter::successors(Some(key + 1), next).take(bytes / 8));
                    words
                };
                assert_eq!(self.caches[cache].first_word(key, load), key + 1);
            }
        }
    }

    fn sort(&mut self, bytes: usize) {
        let mut sorter = Sorter::new(self.memory.work_area("order by").open().unwrap());
        let mut record = [0; RECORD];
        for _ in 0..bytes / RECORD {
            record[..8].copy_from_slice(&self.draw().to_be_bytes());
            sorter.push(&record).unwrap();
        }
        let (mut sorted, mut count) = (sorter.finish().unwrap(), 0);
        while let Some(record) = sorted.next_record().unwrap() {
            count += black_box(record).len() / RECORD;
        }
        assert_eq!(count, bytes / RECORD);
    }
}
