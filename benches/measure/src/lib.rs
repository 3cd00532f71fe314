//! What the benchmarks share: interleaved rounds, medians and the kernel's figures.

use std::path::{Path, PathBuf};
use std::process::Command;
use std::time::Instant;

/// Whether the command line has no filter, or one that is a part of `name`. Arguments with a `/`
/// are paths, not filters.
pub fn wanted(name: &str) -> bool {
    let mut filters = std::env::args().skip(1).filter(|argument| !argument.contains('/')).peekable();
    filters.peek().is_none() || filters.any(|filter| name.contains(&filter))
}

/// The seconds that `work` takes.
pub fn seconds<R>(work: impl FnOnce() -> R) -> f64 {
    let start = Instant::now();
    std::hint::black_box(work());
    start.elapsed().as_secs_f64()
}

/// The middle sample.
pub fn median(mut samples: Vec<f64>) -> f64 {
    samples.sort_by(f64::total_cmp);
    samples[samples.len() / 2]
}

/// The geometric mean.
pub fn geometric_mean(ratios: &[f64]) -> f64 {
    (ratios.iter().map(|ratio| ratio.ln()).sum::<f64>() / ratios.len() as f64).exp()
}

/// Runs each contender once a round, starting each round with the next, and returns their medians.
pub fn interleaved<const N: usize>(rounds: usize, contenders: [&mut dyn FnMut() -> f64; N]) -> [f64; N] {
    let mut samples = [const { Vec::new() }; N];
    for turn in (0..rounds).flat_map(|round| round..round + N) {
        samples[turn % N].push(contenders[turn % N]());
    }
    samples.map(median)
}

fn status(field: &str) -> usize {
    let status = std::fs::read_to_string("/proc/self/status").expect("memory is measured on Linux");
    let kib = status.lines().find_map(|line| line.strip_prefix(field)?.split_whitespace().next()?.parse().ok());
    1024 * kib.unwrap_or(0usize)
}

/// `VmRSS`, in bytes.
pub fn resident() -> usize {
    status("VmRSS:")
}

/// `VmHWM`, in bytes.
pub fn peak() -> usize {
    status("VmHWM:")
}

/// The name and the lines of each trace in a folder: the files that end in `.txt` or `.txt.gz`.
pub fn traces(folder: &Path) -> impl Iterator<Item = (String, String)> {
    let mut paths: Vec<_> = folder.read_dir().expect("a folder of traces").map(|file| file.unwrap().path()).collect();
    paths.sort();
    paths.into_iter().filter_map(|path| {
        let name = path.file_name()?.to_str()?.trim_end_matches(".gz").strip_suffix(".txt")?;
        let text = Command::new("gzip").arg("-dcf").arg(&path).output().expect("gzip runs").stdout;
        Some((name.into(), String::from_utf8(text).expect("a trace is text")))
    })
}

/// The first argument that is a path.
pub fn path_argument() -> Option<PathBuf> {
    std::env::args().skip(1).find(|argument| argument.contains('/')).map(PathBuf::from)
}
