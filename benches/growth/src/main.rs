//! Times each case at a small and at a large size, and prints the ratio.
//!
//! ```text
//! cargo run --release -p growth                  every case
//! cargo run --release -p growth -- sorts         the cases with that in their names
//! cargo run --release -p growth -- sorts 3000    one run of one case, in this process
//! ```
//!
//! Each run has a process of its own. Under callgrind, `--dump-after='*::timed'` gives a profile of each phase.

mod areas;
mod caches;
mod heap;
mod probe;

use std::process::Command;

use granule::Granule;

#[global_allocator]
static ALLOC: Granule = Granule::new();

const ROUNDS: usize = 5;

/// A name, the two sizes that are compared, and what prints the figures for one size.
type Case = (&'static str, [usize; 2], fn(usize));

const CASES: [Case; 12] = [
    ("sorts", [300, 3000], areas::sorts),
    ("partitioners", [300, 3000], areas::partitioners),
    ("scopes", [300, 3000], areas::scopes),
    ("caches", [1000, 10_000], caches::many),
    ("tenants", [100, 1000], caches::tenants),
    ("pinned-percent", [0, 100], caches::pinned),
    ("parked-readers", [0, 2000], caches::beside_readers),
    ("value-bytes", [200, 16 << 10], caches::growing_values),
    ("parked-buffer", [0, 2000], heap::buffer),
    ("parked-rows", [0, 2000], heap::rows),
    ("zeroed-on-system-or-granule", [0, 1], heap::zeroed),
    ("stragglers", [0, 2000], caches::beside_stragglers),
];

/// The figures that one run prints, with their labels.
fn run(name: &str, size: usize) -> Vec<(String, f64)> {
    let output = Command::new(std::env::current_exe().unwrap()).args([name, &size.to_string()]).output().unwrap();
    assert!(output.status.success(), "{name} {size}: {}", String::from_utf8_lossy(&output.stderr));
    let figure = |line: &str| line.split_once('\t').map(|(label, value)| (label.into(), value.parse().unwrap()));
    String::from_utf8_lossy(&output.stdout).lines().filter_map(figure).collect()
}

fn main() {
    if let [name, size] = &std::env::args().skip(1).collect::<Vec<_>>()[..]
        && let Ok(size) = size.parse()
    {
        return CASES.iter().find(|case| case.0 == name).expect("the name of a case").2(size);
    }
    for (name, sizes, _) in CASES.into_iter().filter(|case| measure::wanted(case.0)) {
        let rounds: Vec<_> = (0..ROUNDS).map(|_| sizes.map(|size| run(name, size))).collect();
        println!("{name:<44}{:>12}{:>12}{:>8}", sizes[0], sizes[1], "ratio");
        for (row, (label, _)) in rounds[0][0].iter().enumerate() {
            let [small, large] =
                [0, 1].map(|size| measure::median(rounds.iter().map(|runs| runs[size][row].1).collect()));
            println!("  {label:<42}{small:>12.1}{large:>12.1}{:>8.2}", large / small);
        }
    }
}
