//! Freed memory goes back to the system, but not at once.

use std::hint::black_box;

use granule::MIB;

use crate::common::{isolated, kernel};

#[cfg(not(granule_plain_os))]
mod parked_threads {
    use std::sync::{Arc, Barrier};
    use std::thread;
    use std::time::Duration;

    use granule::{KIB, MIB};

    use crate::common::kernel::{self, Baseline};
    use crate::common::pile::{Pile, Shape};
    use crate::common::{assert_at_most, isolated, sleep_for_good, within};

    const SHAPES: [Shape; 3] =
        [Shape::fixed(256), Shape::mixed(16, 64 * KIB).shuffled(), Shape::mixed(64 * KIB, 16 * MIB).shuffled()];

    /// 8 threads touch 512 MiB between them, free it and park.
    fn touch_free_and_park(shape: Shape) -> Baseline {
        let baseline = Baseline::now();
        let step = Arc::new(Barrier::new(9));
        for seed in 0..8 {
            let step = step.clone();
            thread::spawn(move || {
                let pile = Pile::new(shape, 64 * MIB, seed);
                step.wait();
                drop(pile);
                step.wait();
                sleep_for_good()
            });
        }
        step.wait();
        step.wait();
        assert!(baseline.peak() >= 500 * MIB, "the memory was never resident");
        baseline
    }

    #[test]
    fn give_their_memory_back_unasked() {
        for shape in SHAPES {
            isolated(|| {
                let baseline = touch_free_and_park(shape);
                within(Duration::from_secs(3), || baseline.resident() <= 16 * MIB);
                assert_eq!(kernel::lazy_free(), 0);
                assert_at_most(baseline.resident(), 16 * MIB, format_args!("resident within 3 s, {shape}"));
            });
        }
    }

    #[test]
    fn give_their_memory_back_at_once_on_trim() {
        for shape in SHAPES {
            isolated(|| {
                let baseline = touch_free_and_park(shape);
                granule::instance().trim();
                assert_at_most(baseline.resident(), 16 * MIB, format_args!("resident after trim, {shape}"));
                assert_eq!(kernel::lazy_free(), 0);
                granule::instance().verify().unwrap();
            });
        }
    }
}

#[test]
fn a_buffer_in_steady_use_is_not_released() {
    isolated(|| {
        let before = kernel::faults();
        for _ in 0..1000 {
            let mut buffer = Vec::<u8>::with_capacity(8 * MIB);
            for byte in buffer.spare_capacity_mut().iter_mut().step_by(4096) {
                byte.write(1);
            }
            black_box(&mut buffer);
        }
        let faults = kernel::faults() - before;
        assert!(faults < 10_000, "{faults} page faults");
    });
}
