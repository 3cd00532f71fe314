//! How well the target holds while a full cache gives way, and who waits for it.
//!
//! The arguments choose among `peak`, `busy`, `bystander`, `kept` and `limit`.

mod cases;

use std::io::{BufRead, BufReader, Write};
use std::process::{Child, Command, Stdio};
use std::time::{Duration, Instant};

#[global_allocator]
static ALLOC: granule::Granule = granule::Granule::new();

const RUNS: usize = 5;
const BUSY_PROCESSES: usize = 20;
/// A busy process ends by itself, in case this one does not live to kill it.
const BUSY_FOR: Duration = Duration::from_secs(60);

fn start(arguments: &[&str]) -> Child {
    let mut command = Command::new(std::env::current_exe().unwrap());
    command.arg("--case").args(arguments).stdin(Stdio::piped()).stdout(Stdio::piped()).spawn().unwrap()
}

/// Runs a case. The busy processes start when it says that it is ready.
fn run(case: &[&str], busy: usize) -> f64 {
    let (mut child, mut others, mut figure) = (start(case), Vec::new(), None);
    for line in BufReader::new(child.stdout.take().unwrap()).lines().map(Result::unwrap) {
        figure = line.parse().ok();
        if figure.is_none() {
            others.extend((0..busy).map(|_| start(&["spin"])));
            writeln!(child.stdin.as_ref().unwrap()).unwrap();
        }
    }
    for mut other in others {
        other.kill().and_then(|()| other.wait()).unwrap();
    }
    assert!(child.wait().unwrap().success(), "{case:?} failed");
    figure.unwrap()
}

fn show(label: &str, case: &[&str], busy: usize) {
    let mut figures: [f64; RUNS] = std::array::from_fn(|_| run(case, busy));
    figures.sort_by(f64::total_cmp);
    println!("  {label:<50} {:6.2}  ({:.2} to {:.2})", figures[RUNS / 2], figures[0], figures[RUNS - 1]);
}

fn play(case: &[&str]) {
    let ready = || {
        println!("ready");
        std::io::stdin().read_line(&mut String::new()).unwrap();
    };
    let figure = match *case {
        ["peak", lens, how] => cases::peak(lens, how, ready),
        ["bystander", lens, piece, target] => cases::bystander(lens, piece, target == "with room"),
        ["kept", lens] => cases::kept(lens),
        ["limit", which] => cases::past_limit(which),
        _ => {
            let start = Instant::now();
            while start.elapsed() < BUSY_FOR {}
            return;
        }
    };
    println!("{figure}");
    std::process::exit(0);
}

fn main() {
    let arguments: Vec<String> = std::env::args().skip(1).collect();
    if let ["--case", case @ ..] = &arguments.iter().map(String::as_str).collect::<Vec<_>>()[..] {
        return play(case);
    }
    println!("Each figure is the median of {RUNS} processes, with their range.");
    let ways =
        [("204800", "one vector"), ("1024", "vectors of 1 MiB"), ("threads", "16 threads"), ("malloc", "malloc")];
    for (name, busy) in [("peak", 0), ("busy", BUSY_PROCESSES)].into_iter().filter(|(name, _)| measure::wanted(name)) {
        println!("{name}: the kernel's peak over the target, beside {busy} busy processes");
        for (lens, (how, words)) in ["200", "2000"].into_iter().flat_map(|lens| ways.map(|way| (lens, way))) {
            show(&format!("values of {lens} B, {words}"), &["peak", lens, how], busy);
        }
    }
    if measure::wanted("bystander") {
        println!("bystander: the longest request during a burst of 100 MiB, in ms");
        for (piece, words) in [("102400", "one vector"), ("64", "vectors of 64 KiB")] {
            for target in ["at the target", "with room"] {
                show(&format!("{words}, {target}"), &["bystander", "200", piece, target], 0);
            }
        }
    }
    if measure::wanted("kept") {
        println!("kept: what a cache holds after giving way, over the room that is left");
        for lens in ["100", "500", "2000", "50-1000"] {
            show(&format!("values of {lens} B"), &["kept", lens], 0);
        }
    }
    if measure::wanted("limit") {
        println!("limit: CPU past a limit, over CPU under it");
        for which in ["session", "aggregate", "session and target"] {
            show(which, &["limit", which], 0);
        }
    }
}
