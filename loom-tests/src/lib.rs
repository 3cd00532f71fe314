//! Models of granule's concurrent protocols.
//!
//! The modules below are the shipped source, compiled with `cfg(granule_loom)`. That swaps the
//! primitives in `sync`, makes each `global!` new for each execution, and shrinks a few constants.
#![cfg(test)]
#![allow(dead_code, unused_imports, unused_macros, reason = "the models use a part of the crate")]

#[path = "../../src/bitmap.rs"]
mod bitmap;
#[path = "../../src/budget/mod.rs"]
mod budget;
#[path = "../../src/config/mod.rs"]
mod config;
#[path = "../../src/error.rs"]
mod error;
#[path = "../../src/heap/mod.rs"]
mod heap;
#[path = "../../src/pga/mod.rs"]
mod pga;
#[path = "../../src/pressure/mod.rs"]
mod pressure;
#[path = "../../src/reservoir/mod.rs"]
mod reservoir;
#[path = "../../src/sga/mod.rs"]
mod sga;
#[path = "../../src/sizing/mod.rs"]
mod sizing;
#[path = "../../src/sync/mod.rs"]
mod sync;
#[path = "../../src/temp/mod.rs"]
mod temp;
#[path = "../../src/uga/mod.rs"]
mod uga;
#[path = "../../src/units.rs"]
mod units;

mod models;
mod os;
