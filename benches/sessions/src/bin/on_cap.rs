//! The work under `cap`, which has one count and one limit for the whole process.

#[global_allocator]
static ALLOC: cap::Cap<std::alloc::System> = cap::Cap::new(std::alloc::System, 1 << 30);

fn main() {
    sessions::print_times(|work| work());
}
