//! The parts of the example. The benchmark `overload` uses them too, with other allocators and caches.

pub mod client;
pub mod loads;
pub mod process;
pub mod routes;
