//! What safe code can do to the public API, though it should not.

#[path = "../common/mod.rs"]
mod common;

mod caches;
mod drops;
mod handles;
mod hooks;
mod panics;
mod sinks;
mod storage;
mod stores;

use std::time::Duration;

use granule::{Config, Granule, Instance};

#[global_allocator]
static ALLOC: Granule = Granule::new();

/// An instance whose figures no other test moves.
fn tenant() -> Instance {
    Instance::new(Config::new()).unwrap()
}

/// Runs a scenario that might hang in two processes: one with the background thread, and one without.
fn with_and_without_background(scenario: impl Fn()) {
    for switch in ["on", "off"] {
        common::Process::new().env("GRANULE_BACKGROUND", switch).run(&scenario);
    }
}

/// Runs a short scenario that might hang, in a process of its own.
fn without_hanging(scenario: impl FnOnce()) {
    common::Process::new().deadline(Duration::from_secs(10)).run(scenario);
}
