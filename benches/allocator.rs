//! Granule beside the system allocator, both called through `GlobalAlloc`.
//!
//! `benches/peers` measures whole programs, and the other allocators.

use std::alloc::{GlobalAlloc, Layout, System, handle_alloc_error};
use std::hint::black_box;
use std::sync::mpsc;
use std::thread;
use std::time::{Duration, Instant};

use criterion::{Bencher, Criterion, Throughput, criterion_group, criterion_main};
use granule::{Granule, KIB, MIB};

static GRANULE: Granule = Granule::new();

/// A block that goes back to its allocator when it is dropped.
struct Block<A: GlobalAlloc + 'static> {
    allocator: &'static A,
    start: *mut u8,
    layout: Layout,
}

// SAFETY: a block owns its memory, and a `Sync` allocator takes it back on any thread.
unsafe impl<A: GlobalAlloc + Sync> Send for Block<A> {}

impl<A: GlobalAlloc> Block<A> {
    /// Allocates `size` bytes and writes the first.
    #[inline]
    fn new(allocator: &'static A, size: usize) -> Self {
        let layout = Layout::from_size_align(size.max(1), 8).unwrap();
        // SAFETY: the size is not zero.
        let start = black_box(unsafe { allocator.alloc(layout) });
        if start.is_null() {
            handle_alloc_error(layout);
        }
        // SAFETY: the block has at least one byte.
        unsafe { start.write(1) };
        Self { allocator, start, layout }
    }

    fn double(&mut self) {
        let layout = Layout::from_size_align(2 * self.layout.size(), 8).unwrap();
        // SAFETY: the block is live with its layout, and the new size makes a valid one.
        let start = unsafe { self.allocator.realloc(self.start, self.layout, layout.size()) };
        if start.is_null() {
            handle_alloc_error(layout);
        }
        (self.start, self.layout) = (start, layout);
    }

    /// Writes to every page.
    fn touch(&mut self) {
        for at in (0..self.layout.size()).step_by(4 * KIB) {
            // SAFETY: the byte lies inside the block.
            unsafe { self.start.add(at).write_volatile(1) };
        }
    }
}

impl<A: GlobalAlloc> Drop for Block<A> {
    #[inline]
    fn drop(&mut self) {
        // SAFETY: the block is live with this layout.
        unsafe { self.allocator.dealloc(self.start, self.layout) };
    }
}

/// Seeded numbers below `bound`.
fn random() -> impl FnMut(usize) -> usize {
    let mut state = 1u64;
    move |bound| {
        state = state.wrapping_mul(6_364_136_223_846_793_005).wrapping_add(1);
        (((state >> 32) * bound as u64) >> 32) as usize
    }
}

/// One block is allocated and freed.
fn pair(bencher: &mut Bencher, allocator: &'static impl GlobalAlloc, size: usize) {
    bencher.iter(|| drop(Block::new(allocator, black_box(size))));
}

/// `count` blocks of 64 bytes are allocated, then all freed.
fn batch(bencher: &mut Bencher, allocator: &'static impl GlobalAlloc, count: usize) {
    let mut blocks = Vec::with_capacity(count);
    bencher.iter(|| {
        blocks.extend((0..count).map(|_| Block::new(allocator, black_box(64))));
        blocks.clear();
    });
}

/// A random one of `live` small blocks is replaced.
fn replace(bencher: &mut Bencher, allocator: &'static impl GlobalAlloc, live: usize) {
    let mut below = random();
    let mut blocks: Vec<_> = (0..live).map(|_| Block::new(allocator, 16 + below(240))).collect();
    bencher.iter(|| blocks[below(live)] = Block::new(allocator, 16 + below(240)));
}

/// A block doubles from 16 bytes to `size`, and is touched at each step.
fn grow(bencher: &mut Bencher, allocator: &'static impl GlobalAlloc, size: usize) {
    bencher.iter(|| {
        let mut block = Block::new(allocator, 16);
        while block.layout.size() < size {
            block.double();
            block.touch();
        }
    });
}

/// Batches of `count` blocks of 64 bytes are freed by another thread.
fn hand_over(bencher: &mut Bencher, allocator: &'static (impl GlobalAlloc + Sync), count: usize) {
    bencher.iter_custom(|batches| {
        let (sender, receiver) = mpsc::sync_channel::<Vec<_>>(16);
        let consumer = thread::spawn(move || receiver.into_iter().for_each(drop));
        let start = Instant::now();
        for _ in 0..batches {
            sender.send((0..count).map(|_| Block::new(allocator, black_box(64))).collect()).unwrap();
        }
        drop(sender);
        consumer.join().unwrap();
        start.elapsed()
    });
}

fn compare(criterion: &mut Criterion) {
    macro_rules! on_both {
        ($bench:ident, $parameter:expr, $elements:expr) => {
            let mut group = criterion.benchmark_group(format!("{}/{}", stringify!($bench), $parameter));
            group.throughput(Throughput::Elements($elements as u64));
            group.bench_function("granule", |bencher| $bench(bencher, &GRANULE, $parameter));
            group.bench_function("system", |bencher| $bench(bencher, &System, $parameter));
            group.finish();
        };
    }

    for size in [16, 256, 4 * KIB, 64 * KIB, 8 * MIB] {
        on_both!(pair, size, 1);
    }
    for count in [100, 100_000] {
        on_both!(batch, count, count);
    }
    for live in [1000, 100_000] {
        on_both!(replace, live, 1);
    }
    for size in [4 * KIB, 16 * MIB] {
        on_both!(grow, size, 1);
    }
    on_both!(hand_over, 1000, 1000);
}

criterion_group! {
    name = benches;
    config = Criterion::default()
        .warm_up_time(Duration::from_millis(300))
        .measurement_time(Duration::from_secs(1))
        .sample_size(20);
    targets = compare
}
criterion_main!(benches);
