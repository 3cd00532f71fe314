//! The background thread can be turned off.

use std::time::Duration;

use granule::{KIB, MIB};

use crate::common::pile::{Pile, Shape};
use crate::common::{Process, kernel, within};

/// The test harness's main thread, and the test's own.
const HARNESS_THREADS: usize = 2;

fn use_memory() {
    drop(Pile::new(Shape::mixed(16, 16 * MIB), 64 * MIB, 1));
    drop(Pile::new(Shape::mixed(16, 64 * KIB), 32 * MIB, 2));
}

#[test]
fn off_starts_no_thread() {
    Process::new().env("GRANULE_BACKGROUND", "off").run(|| {
        #[cfg(not(granule_plain_os))]
        let baseline = kernel::Baseline::now();
        use_memory();
        assert!(!within(Duration::from_millis(100), || kernel::threads() > HARNESS_THREADS));
        granule::instance().trim();
        #[cfg(not(granule_plain_os))]
        crate::common::assert_at_most(baseline.resident(), 16 * MIB, "resident after trim, with no thread");
    });
}

#[cfg(not(granule_plain_os))]
#[test]
fn one_thread_starts_once_there_is_memory_to_return() {
    Process::new().run(|| {
        use_memory();
        assert_eq!(kernel::threads(), HARNESS_THREADS + 1);
    });
}

#[cfg(not(granule_plain_os))]
#[test]
fn a_target_or_a_limit_alone_starts_no_thread() {
    Process::new().run(|| {
        granule::instance().set_target(MIB).unwrap();
        granule::instance().set_limit(16 * MIB).unwrap();
        let mut pile = Pile::new(Shape::mixed(16, MIB), 0, 1);
        assert!(!pile.grow(32 * MIB));
        assert_eq!(kernel::threads(), HARNESS_THREADS);
    });
}
