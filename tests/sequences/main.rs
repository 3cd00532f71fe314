//! Seeded runs of the machine that the fuzzer drives.

#[path = "../common/mod.rs"]
mod common;

mod machine;

#[global_allocator]
static ALLOC: granule::Granule = granule::Granule::new();

#[test]
fn any_sequence_of_operations_keeps_the_bytes_and_the_books() {
    common::isolated(|| {
        for seed in 0..300 {
            let mut rng = common::Rng::new(seed);
            machine::run(&(0..1600).map(|_| rng.next_u64() as u8).collect::<Vec<_>>());
        }
    });
}
