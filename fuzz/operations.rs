//! Sequences of operations across the heap, sessions, arenas and caches.
#![no_main]

#[path = "../tests/sequences/machine.rs"]
mod machine;

#[global_allocator]
static ALLOC: granule::Granule = granule::Granule::new();

libfuzzer_sys::fuzz_target!(|program: &[u8]| machine::run(program));
