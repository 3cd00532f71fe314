//! The crate on the hosts that people run it on: in containers, under filters and limits, and across forks.
#![cfg(all(target_os = "linux", target_env = "gnu", target_pointer_width = "64"))]

#[path = "../common/mod.rs"]
mod common;

mod groups;

#[global_allocator]
static ALLOC: granule::Granule = granule::Granule::new();
