//! The allocator, tested as a program sees it. Memory is the kernel's figure above the start-up
//! level, in a process that runs one scenario.

#[path = "../common/mod.rs"]
mod common;

#[cfg(target_os = "linux")]
mod address_space;
#[cfg(target_os = "linux")]
mod background;
mod environment;
#[cfg(target_os = "linux")]
mod fixtures;
#[cfg(target_os = "linux")]
mod fork;
#[cfg(target_os = "linux")]
mod huge_pages;
mod layouts;
mod limits;
mod model;
#[cfg(target_os = "linux")]
mod owners;
#[cfg(target_os = "linux")]
mod release;
#[cfg(target_os = "linux")]
mod reuse;
#[cfg(target_os = "linux")]
mod threads;

#[global_allocator]
static ALLOC: granule::Granule = granule::Granule::new();
