//! Arenas, used as a program would use them.

mod blocks;
mod charging;
#[path = "../common/mod.rs"]
mod common;
mod limits;
mod oracle;

#[global_allocator]
static ALLOC: granule::Granule = granule::Granule::new();
