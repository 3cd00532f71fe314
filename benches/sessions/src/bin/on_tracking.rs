//! The work in a group of `tracking-allocator`, with a tracker that keeps a count for each group.

use std::alloc::System;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

use tracking_allocator::{
    AllocationGroupId as Group, AllocationGroupToken, AllocationRegistry, AllocationTracker, Allocator,
};

#[global_allocator]
static ALLOC: Allocator<System> = Allocator::system();

struct Counts([AtomicUsize; 4]);

impl AllocationTracker for Counts {
    fn allocated(&self, _: usize, size: usize, _: usize, group: Group) {
        self.0[group.as_usize().get()].fetch_add(size, Relaxed);
    }

    fn deallocated(&self, _: usize, size: usize, _: usize, group: Group, _: Group) {
        self.0[group.as_usize().get()].fetch_sub(size, Relaxed);
    }
}

fn main() {
    AllocationRegistry::set_global_tracker(Counts(Default::default())).unwrap();
    AllocationRegistry::enable_tracking();
    let mut group = AllocationGroupToken::register().unwrap();
    sessions::print_times(|work| {
        let _inside = group.enter();
        work();
    });
}
