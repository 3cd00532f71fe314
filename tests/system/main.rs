//! The crate on a kernel that behaves otherwise: its pages are larger, or its calls fail.
#![cfg(all(target_os = "linux", target_env = "gnu", target_pointer_width = "64", not(granule_plain_os)))]

#[path = "../common/mod.rs"]
mod common;

mod failures;
mod mock;
mod pages;

#[global_allocator]
static ALLOC: granule::Granule = granule::Granule::new();
