//! Loops that do little but allocate, touch and free.

use std::hint::black_box;
use std::sync::{Barrier, Mutex, mpsc};
use std::thread;

use crate::host;
use crate::support::{Block, Rng};

const KIB: usize = 1 << 10;
const MIB: usize = 1 << 20;

/// Runs `work` on `count` new threads and adds up the results.
fn on_threads(count: usize, work: impl Fn(usize) -> u64 + Sync) -> u64 {
    let work = &work;
    thread::scope(|scope| {
        let threads: Vec<_> = (0..count).map(|id| scope.spawn(move || host::enter(|| work(id)))).collect();
        threads.into_iter().map(|it| it.join().unwrap()).sum()
    })
}

/// `count` blocks of 16 to 511 bytes.
fn small_blocks(rng: &mut Rng, count: usize) -> Vec<Block> {
    (0..count).map(|_| Block::new(rng.size(16, 5))).collect()
}

/// Replaces `count` blocks, chosen at random, with new ones of 16 to 511 bytes.
fn churn(rng: &mut Rng, blocks: &mut [Block], count: usize) -> u64 {
    (0..count).map(|_| blocks[rng.below(blocks.len())].replace(rng.size(16, 5))).sum()
}

/// A temporary of 8 to 255 bytes is made and freed at once.
pub fn pairs() -> u64 {
    let mut rng = Rng::new(1);
    let sizes: [usize; 64] = std::array::from_fn(|_| rng.size(8, 5));
    (0..12_000_000).map(|turn| Block::new(sizes[turn % 64]).consume()).sum()
}

/// Binary trees of several depths are built, walked and dropped beside a long-lived one.
pub fn trees() -> u64 {
    struct Node(Option<Box<Node>>, Option<Box<Node>>);

    fn build(depth: u32) -> Box<Node> {
        let child = || (depth > 0).then(|| build(depth - 1));
        Box::new(Node(child(), child()))
    }

    fn count(node: &Node) -> u64 {
        1 + node.0.as_deref().map_or(0, count) + node.1.as_deref().map_or(0, count)
    }

    let old = build(18);
    let mut sum = 0;
    for depth in [4, 8, 12, 16] {
        for _ in 0..1 << (19 - depth) {
            sum += count(black_box(&*build(depth)));
        }
    }
    sum + count(&old)
}

/// Random blocks of a large heap are replaced.
pub fn replacement() -> u64 {
    let mut rng = Rng::new(2);
    let mut blocks = small_blocks(&mut rng, 250_000);
    churn(&mut rng, &mut blocks, 400_000)
}

/// Larson and Krishnan's server: each worker replaces random blocks, then leaves them to a new
/// thread and exits.
pub fn larson() -> u64 {
    on_threads(4, |lane| {
        let mut rng = Rng::new(lane as u64);
        let mut blocks = small_blocks(&mut rng, 5_000);
        let generation = |_| {
            thread::scope(|scope| {
                let worker = scope.spawn(|| host::enter(|| churn(&mut rng, &mut blocks, 100_000)));
                worker.join().unwrap()
            })
        };
        (0..10).map(generation).sum()
    })
}

/// One thread allocates and another frees. Blocks travel in batches, or the channel would be all
/// that is measured.
pub fn producer_consumer() -> u64 {
    let (sender, receiver) = mpsc::sync_channel(64);
    let produce = move || {
        let mut rng = Rng::new(3);
        for _ in 0..6_000 {
            sender.send(small_blocks(&mut rng, 256)).unwrap();
        }
    };
    let producer = thread::spawn(|| host::enter(produce));
    let sum = receiver.into_iter().flatten().map(Block::consume).sum();
    producer.join().unwrap();
    sum
}

/// A thread for each small job. Its result outlives it.
pub fn short_threads() -> u64 {
    let job = |seed| {
        let mut blocks = small_blocks(&mut Rng::new(seed), 500);
        blocks.truncate(20);
        blocks
    };
    let wave = |wave: u64| {
        let threads: [_; 4] =
            std::array::from_fn(|id| thread::spawn(move || host::enter(|| job(wave * 4 + id as u64))));
        threads.into_iter().flat_map(|it| it.join().unwrap())
    };
    (0..300).flat_map(wave).map(Block::consume).sum()
}

/// Vectors grow side by side with no reserved capacity: many small ones, and at last one of
/// 200 MiB.
pub fn growing_vectors() -> u64 {
    let piece: [u64; 8] = black_box([1, 2, 3, 4, 5, 6, 7, 8]);
    let mut sum = 0;
    for (count, bytes) in [(2_000, 3 * KIB), (50, 200 * KIB), (4, 3 * MIB), (1, 200 * MIB)] {
        let mut vectors = vec![Vec::new(); count];
        for _ in 0..bytes / size_of_val(&piece) {
            for vector in &mut vectors {
                vector.extend_from_slice(&piece);
            }
        }
        for vector in black_box(vectors) {
            sum += vector.iter().step_by(513).sum::<u64>();
        }
    }
    sum
}

/// Buffers of 16 KiB to 8 MiB are filled and replaced at random. One in four starts zeroed.
pub fn buffers() -> u64 {
    let mut rng = Rng::new(4);
    let mut buffers = vec![Vec::new(); 32];
    let mut sum = 0;
    for turn in 0..800 {
        let size = rng.size(16 * KIB, 9);
        let buffer = if turn % 4 == 0 {
            let mut zeroed = black_box(vec![0; size]);
            zeroed.iter_mut().step_by(64).for_each(|byte| *byte = 1);
            zeroed
        } else {
            vec![turn as u8 | 1; size]
        };
        let old = std::mem::replace(&mut buffers[rng.below(32)], black_box(buffer));
        sum += old.get(old.len() / 2).map_or(0, |&byte| u64::from(byte));
    }
    sum
}

/// 64 threads replace blocks of their own, and trade a few with the others as they go.
pub fn many_threads() -> u64 {
    let trays: Vec<Mutex<Vec<Block>>> = (0..64).map(|_| Mutex::default()).collect();
    let start = Barrier::new(64);
    let consume = |blocks: Vec<Block>| blocks.into_iter().map(Block::consume).sum::<u64>();
    let sum = on_threads(64, |id| {
        let mut rng = Rng::new(id as u64);
        let mut blocks = small_blocks(&mut rng, 2_000);
        start.wait();
        let mut sum = 0;
        for _ in 0..50 {
            sum += churn(&mut rng, &mut blocks, 900);
            let given = small_blocks(&mut rng, 100);
            let taken = std::mem::replace(&mut *trays[rng.below(64)].lock().unwrap(), given);
            sum += consume(taken);
        }
        sum
    });
    let left = trays.into_iter().map(|tray| tray.into_inner().unwrap());
    sum + left.map(consume).sum::<u64>()
}
