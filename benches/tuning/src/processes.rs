//! The service on granule and on its peers, each in a process of its own.

use std::env;
use std::process::Command;

use granule::MIB;
use measure::median;
use tuning::{Load, Service, Split, TARGET};

/// Runs the load under the process's target, and prints the seconds and the peak.
pub fn alone(load: &Load) {
    let start = measure::resident();
    granule::instance().set_target(TARGET).unwrap();
    let seconds = Service::open(granule::instance().clone()).run(load);
    println!("{seconds} {}", measure::peak() - start);
}

/// The seconds and the peak in MiB.
fn run(command: &mut Command) -> [f64; 2] {
    let output = String::from_utf8(command.output().expect("build all of the package's programs").stdout).unwrap();
    let (seconds, peak) = output.trim().split_once(' ').expect("two figures");
    [seconds.parse().unwrap(), peak.parse::<f64>().unwrap() / MIB as f64]
}

pub fn against_peer(load: &Load, split: Split) {
    let this = env::current_exe().unwrap();
    let ours = || run(Command::new(&this).args(["alone", load.name]));
    let peer = |scale: f64| {
        let sizes = split.map(|mib| ((mib * MIB) as f64 * scale) as usize).map(|bytes| bytes.to_string());
        run(Command::new(this.with_file_name("on_mimalloc")).args([load.name, &sizes.join(",")]))
    };
    let peak = ours()[1];
    let scale = (0..4).fold(1.0, |scale, _| scale * peak / peer(scale)[1]);
    let rounds: Vec<_> = (0..5).map(|_| [ours(), peer(scale)]).collect();
    let [ours, peer] =
        [0, 1].map(|who| [0, 1].map(|figure| median(rounds.iter().map(|round| round[who][figure]).collect())));
    println!(
        "granule                  {:.2} s, peak {:.1} MiB, {:.3} of its target",
        ours[0],
        ours[1],
        ours[1] / (TARGET / MIB) as f64
    );
    println!("mimalloc and quick_cache {:.2} s, peak {:.1} MiB, with {scale:.2} of the split", peer[0], peer[1]);
    println!("{}: granule takes {:.2} of the time", load.name, ours[0] / peer[0]);
}
