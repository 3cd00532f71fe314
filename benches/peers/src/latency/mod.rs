//! The time of single calls to the allocator, with allocations and frees in one distribution.

mod clock;
mod histogram;
mod mixes;

use std::hint::black_box;
use std::mem::MaybeUninit;
use std::time::Instant;

use crate::host;
use crate::support::mix;
use histogram::Histogram;

/// A sequence of calls.
pub struct Mix {
    pub name: &'static str,
    run: fn(&mut Calls),
}

/// Every mix, in the order of the report.
pub static MIXES: &[Mix] = &[
    Mix { name: "steady", run: mixes::steady },
    Mix { name: "grow-and-free", run: mixes::grow_and_free },
    Mix { name: "with-buffers", run: mixes::with_buffers },
];

/// A block whose first byte is written. Dropping it frees it untimed.
struct Touched(Box<[MaybeUninit<u8>]>);

/// Makes calls and times them. Blocks are written and read off the clock, so a page fault counts only if the allocator
/// takes it.
struct Calls {
    times: Histogram,
    checksum: u64,
}

impl Calls {
    #[inline(always)]
    fn time<R>(&mut self, call: impl FnOnce() -> R) -> R {
        let start = clock::ticks();
        let result = black_box(call());
        self.times.add(clock::ticks().saturating_sub(start));
        result
    }

    fn forget_times(&mut self) {
        self.times = Histogram::new();
    }

    /// Allocates a block of at least one byte, and writes to each of its pages.
    fn allocate(&mut self, size: usize) -> Touched {
        let mut bytes = self.time(|| Box::<[u8]>::new_uninit_slice(size));
        bytes.iter_mut().step_by(4096).for_each(|byte| *byte = MaybeUninit::new(size as u8));
        Touched(black_box(bytes))
    }

    fn free(&mut self, block: Touched) {
        // SAFETY: `allocate` wrote the first byte.
        let first = unsafe { block.0[0].as_ptr().read_volatile() };
        self.checksum = mix(self.checksum, first.into());
        self.time(|| drop(block));
    }
}

impl Mix {
    /// Returns a line with the median and the 99.9th and 99.99th percentiles, then the median for an empty call, which
    /// the others include, and a checksum. Times are in nanoseconds.
    pub(crate) fn measure(&self) -> String {
        let mut calls = Calls { times: Histogram::new(), checksum: 0 };
        let (start, first_tick) = (Instant::now(), clock::ticks());
        (0..10_000).for_each(|_| calls.time(|| ()));
        let empty = calls.times.percentile(0.5);
        calls.forget_times();
        host::enter(|| (self.run)(&mut calls));
        let tick = start.elapsed().as_nanos() as f64 / (clock::ticks() - first_tick) as f64;
        let [median, high, highest] = [0.5, 0.999, 0.9999].map(|fraction| calls.times.percentile(fraction));
        let times = [median, high, highest, empty].map(|ticks| format!("{:.1}", ticks as f64 * tick));
        format!("{} {:016x}", times.join(" "), calls.checksum)
    }
}
