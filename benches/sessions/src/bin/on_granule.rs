//! The work on Granule, in a program that never opens a session.

#[global_allocator]
static ALLOC: granule::Granule = granule::Granule::new();

fn main() {
    sessions::print_times(|work| work());
}
