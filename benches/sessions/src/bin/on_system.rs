//! The work on the system's allocator, which the two peers wrap.

fn main() {
    sessions::print_times(|work| work());
}
