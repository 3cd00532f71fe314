//! The process's limit refuses cleanly, and leaves a way out.

use std::alloc::{GlobalAlloc, Layout};
use std::hint::black_box;
use std::panic::catch_unwind;
use std::thread;

use granule::{GIB, KIB, MIB, instance};

use crate::ALLOC;
use crate::common::pile::{Pile, Shape};
use crate::common::{Process, Rng, isolated};

fn is_granted(size: usize) -> bool {
    let mut block = Vec::<u8>::new();
    let granted = block.try_reserve_exact(size).is_ok();
    black_box(block);
    granted
}

/// Takes blocks of each size from 1 MiB down, until not even the smallest is granted.
fn fill_to_the_limit() -> Vec<Pile> {
    let sizes = (10..=20).rev().map(|power| 1 << power).chain((2..128).rev().map(|words| 8 * words));
    let mut piles: Vec<_> = sizes.map(|size| Pile::new(Shape::fixed(size), 0, 1)).collect();
    for pile in &mut piles {
        assert!(!pile.grow(256 * MIB), "the limit refused nothing");
    }
    piles
}

#[test]
fn refusals_change_nothing() {
    isolated(|| {
        let mut kept = [100, 100 * KIB, 6 * MIB].map(|size| vec![7u8; size]);
        instance().set_limit(32 * MIB).unwrap();
        let piles = fill_to_the_limit();
        instance().trim();
        let used = instance().used();
        assert!(used <= 32 * MIB, "{used} bytes are held");

        let mut rng = Rng::new(1);
        for turn in 0..8000 {
            let layout = Layout::from_size_align(rng.size(2 * MIB, GIB), 1 << rng.below(16)).unwrap();
            let refused = match turn % 3 {
                // SAFETY: the layout is not empty.
                0 => black_box(unsafe { ALLOC.alloc(layout) }).is_null(),
                // SAFETY: the layout is not empty.
                1 => black_box(unsafe { ALLOC.alloc_zeroed(layout) }).is_null(),
                _ => kept[rng.below(3)].try_reserve_exact(layout.size()).is_err(),
            };
            assert!(refused, "{layout:?} was granted");
            assert_eq!(instance().used(), used, "after refusal {turn}, of {layout:?}");
        }
        assert!(kept.iter().flatten().all(|&byte| byte == 7));

        drop(piles);
        assert!(is_granted(16 * MIB), "freeing did not make room");
        instance().verify().unwrap();
    });
}

#[test]
fn racing_threads_never_pass_the_limit() {
    isolated(|| {
        let before = instance().used();
        instance().set_limit(32 * MIB).unwrap();
        let step = std::sync::Barrier::new(4);
        thread::scope(|scope| {
            let threads = [0, 1, 2, 3].map(|seed| {
                let step = &step;
                scope.spawn(move || {
                    let piles = [(); 20].map(|()| Pile::new(Shape::mixed(16, 4 * MIB), 0, seed));
                    step.wait();
                    for mut pile in piles {
                        assert!(!pile.grow(64 * MIB));
                        assert!(instance().used() <= 32 * MIB);
                    }
                    step.wait();
                })
            });
            threads.into_iter().for_each(|thread| thread.join().unwrap());
        });
        instance().trim();
        assert!(instance().used() <= before + MIB, "{before} bytes became {}", instance().used());
        instance().verify().unwrap();
    });
}

#[test]
fn a_limit_below_what_is_held_refuses_until_enough_is_freed() {
    isolated(|| {
        let pile = Pile::new(Shape::mixed(16, 256 * KIB).shuffled(), 48 * MIB, 1);
        let mut kept = vec![7u8; MIB];
        instance().set_limit(16 * MIB).unwrap();
        let held = instance().used();
        assert_eq!(instance().limit(), Some(16 * MIB));
        assert!(!is_granted(MIB) && !is_granted(GIB));
        assert!(kept.try_reserve_exact(8 * MIB).is_err());
        assert!(kept.iter().all(|&byte| byte == 7));
        assert!((48 * MIB..=held).contains(&instance().used()), "{held} bytes became {}", instance().used());

        drop(pile);
        assert!(is_granted(8 * MIB) && !is_granted(16 * MIB));
        assert!(instance().used() <= 16 * MIB);
        instance().remove_limit();
        assert_eq!(instance().limit(), None);
        assert!(is_granted(64 * MIB));
        instance().verify().unwrap();
    });
}

#[test]
fn freed_memory_is_reclaimed_before_a_refusal() {
    isolated(|| {
        instance().set_limit(64 * MIB).unwrap();
        for shape in
            [Shape::fixed(256), Shape::fixed(48 * MIB), Shape::mixed(16, 64 * KIB).shuffled(), Shape::fixed(MIB)]
        {
            drop(Pile::new(shape, 48 * MIB, 1));
            drop(thread::spawn(move || Pile::new(shape, 48 * MIB, 2)).join().unwrap());
        }
    });
}

#[test]
fn the_report_prints_at_the_limit() {
    isolated(|| {
        instance().set_limit(16 * MIB).unwrap();
        let _piles = fill_to_the_limit();
        eprintln!("{}", instance().report());
    });
}

#[test]
fn a_panic_at_the_limit_prints_its_backtrace_and_unwinds() {
    #[inline(never)]
    fn give_up(piles: Vec<Pile>) {
        panic!("gave up with {} piles", black_box(&piles).len());
    }

    for style in ["1", "full"] {
        let output = Process::new().env("RUST_BACKTRACE", style).run(|| {
            instance().set_limit(16 * MIB).unwrap();
            assert!(catch_unwind(|| give_up(fill_to_the_limit())).is_err());
            // The standard library keeps the symbols that it loaded, and they alone may pass the limit.
            instance().remove_limit();
            instance().verify().unwrap();
        });
        if let Some(output) = output {
            for words in ["gave up with", "stack backtrace:", "give_up"] {
                assert!(output.stderr.contains(words), "no `{words}` in:\n{}", output.stderr);
            }
        }
    }
}
