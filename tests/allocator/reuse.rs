//! Freed memory serves other sizes and other threads.

use std::hint::black_box;
use std::sync::mpsc;
use std::thread;

use granule::{KIB, MIB};

use crate::common::kernel::Baseline;
use crate::common::pile::{Pile, Shape};
use crate::common::{Rng, assert_at_most, isolated, sleep_for_good};

/// Runs `work` on a thread that then sleeps for good.
fn on_a_lasting_thread<T: Send + 'static>(work: impl FnOnce() -> T + Send + 'static) -> T {
    let (sender, receiver) = mpsc::channel();
    thread::spawn(move || {
        sender.send(work()).unwrap();
        sleep_for_good()
    });
    receiver.recv().unwrap()
}

#[test]
fn threads_that_take_turns_share_their_memory() {
    for shape in [Shape::fixed(KIB), Shape::mixed(16, 64 * KIB).shuffled(), Shape::fixed(32 * MIB)] {
        isolated(|| {
            let baseline = Baseline::now();
            for seed in 0..64 {
                on_a_lasting_thread(move || drop(Pile::new(shape, 32 * MIB, seed)));
            }
            assert_at_most(baseline.peak(), 80 * MIB, format_args!("peak of 64 turns, {shape}"));
        });
    }
}

#[test]
fn the_memory_of_a_sleeping_thread_is_reused() {
    for shape in [Shape::fixed(128), Shape::mixed(16, 64 * KIB).shuffled(), Shape::mixed(64 * KIB, 8 * MIB).shuffled()]
    {
        isolated(|| {
            let baseline = Baseline::now();
            drop(on_a_lasting_thread(move || Pile::new(shape, 256 * MIB, 1)));
            let _again = Pile::new(shape, 256 * MIB, 2);
            assert_at_most(baseline.peak(), 256 * MIB * 12 / 10, format_args!("peak beside a sleeper, {shape}"));
            granule::instance().verify().unwrap();
        });
    }
}

#[test]
fn a_thread_that_only_frees_hoards_nothing() {
    const BATCH: usize = 32 * KIB;
    const WINDOW: usize = 2048;
    const SPANS: usize = 4;
    const LAPS_PER_SPAN: usize = 16;

    for (shape, in_order) in [(Shape::fixed(256), true), (Shape::mixed(16, 4 * KIB), false)] {
        isolated(|| {
            let baseline = Baseline::now();
            let (sender, receiver) = mpsc::sync_channel(8);
            for seed in 0..8 {
                let (sender, mut rng) = (sender.clone(), Rng::new(seed));
                thread::spawn(move || while sender.send(Pile::new(shape, BATCH, rng.next_u64())).is_ok() {});
            }
            let mut window = Vec::with_capacity(WINDOW);
            window.extend(receiver.iter().take(WINDOW));
            let mut rng = Rng::new(8);
            let mut lap = || {
                for turn in 0..WINDOW {
                    window[if in_order { turn } else { rng.below(WINDOW) }] = receiver.recv().unwrap();
                }
                baseline.resident()
            };
            let means: [usize; SPANS] =
                std::array::from_fn(|_| (0..LAPS_PER_SPAN).map(|_| lap() / LAPS_PER_SPAN).sum());
            let live: usize = window.iter().map(Pile::bytes).sum();
            assert_at_most(baseline.peak(), live * 3 / 2, format_args!("peak of a pipeline, {shape}"));
            // The room in partly free pages varies with the order in which the producers run, so a
            // steady heap may step up by a huge page or two at any time. One that creeps rises in every span.
            let growth = means.windows(2).map(|pair| pair[1].saturating_sub(pair[0])).min().unwrap();
            assert_at_most(growth, live / 32, format_args!("lasting growth in {LAPS_PER_SPAN} laps, {shape}"));
        });
    }
}

#[test]
fn memory_moves_between_sizes() {
    for (first, second) in [
        (Shape::fixed(64), Shape::fixed(4 * KIB)),
        (Shape::fixed(64).shuffled(), Shape::fixed(4 * KIB)),
        (Shape::mixed(16, 16 * KIB).shuffled(), Shape::fixed(16 * MIB)),
        (Shape::fixed(16 * MIB), Shape::mixed(16, 16 * KIB)),
    ] {
        isolated(|| {
            let baseline = Baseline::now();
            drop(Pile::new(first, 256 * MIB, 1));
            let _second = Pile::new(second, 256 * MIB, 2);
            assert_at_most(baseline.peak(), 256 * MIB * 12 / 10, format_args!("peak of {first}, then {second}"));
        });
    }
}

#[test]
fn holes_are_filled_before_a_page_is_taken() {
    for shape in [Shape::fixed(24), Shape::fixed(64), Shape::fixed(1000), Shape::mixed(16, 512)] {
        isolated(|| {
            let mut rng = Rng::new(1);
            let sizes: Vec<usize> = (0..100_000).map(|_| shape.size(&mut rng)).collect();
            let mut blocks: Vec<Vec<u8>> = sizes.iter().map(|&size| vec![1; size]).collect();
            // The instance starts first. Its code comes in by runs of 64 KiB, whose number varies with the addresses.
            let (used, baseline) = (granule::instance().used(), Baseline::now());
            blocks.iter_mut().step_by(4).for_each(|block| *block = Vec::new());
            black_box(&mut blocks);
            blocks.iter_mut().zip(&sizes).step_by(4).for_each(|(block, &size)| *block = vec![2; size]);
            black_box(&mut blocks);
            let (taken, touched) = (granule::instance().used().saturating_sub(used), baseline.resident());
            assert_at_most(taken, 0, format_args!("pages taken, {shape}"));
            // The kernel also counts code that runs for the first time, and the untouched ends of
            // pages that were already held. Without reuse the least of these cases adds 586 KiB.
            assert_at_most(touched, 256 * KIB, format_args!("memory touched, {shape}"));
        });
    }
}
