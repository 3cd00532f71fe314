//! The workloads on granule: with no owner, or in the mode that a first argument of `--beside` or `--inside` names.

mod beside;
mod inside;

use std::process::ExitCode;

#[global_allocator]
static ALLOC: granule::Granule = granule::Granule::new();

fn main() -> ExitCode {
    let args: Vec<String> = std::env::args().skip(1).collect();
    match args.first().map(String::as_str) {
        Some("--beside") => peers::main_with(beside::Beside::open(), &args[1..]),
        Some("--inside") => peers::main_with(inside::Inside::open(), &args[1..]),
        _ => peers::main(),
    }
}
