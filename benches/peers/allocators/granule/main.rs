//! The workloads on granule.

#[global_allocator]
static ALLOC: granule::Granule = granule::Granule::new();

fn main() -> std::process::ExitCode {
    peers::main()
}
