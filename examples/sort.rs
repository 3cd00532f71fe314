//! Sorts the lines of a file by their bytes, in a given amount of memory.
//!
//! ```text
//! cargo run --release --example sort FILE [MEBIBYTES] > sorted
//! ```

use std::fs::File;
use std::io::{self, BufRead, BufReader, BufWriter, IsTerminal, Write};
use std::process::ExitCode;

use granule::{Granule, MIB, Sorter};

#[global_allocator]
static ALLOC: Granule = Granule::new();

/// A percentage on standard error, if that is a terminal.
struct Progress {
    verb: &'static str,
    done: u64,
    total: u64,
    shown: u64,
}

impl Progress {
    fn new(verb: &'static str, total: u64) -> Self {
        Self { verb, done: 0, total: total.max(1), shown: 0 }
    }

    fn advance(&mut self, bytes: usize) {
        self.done += bytes as u64;
        if self.done * 100 >= (self.shown + 1) * self.total && self.shown < 100 {
            self.shown = (self.done * 100 / self.total).min(100);
            if io::stderr().is_terminal() {
                eprint!("\r{} {:3}%{}", self.verb, self.shown, if self.shown == 100 { "\n" } else { "" });
            }
        }
    }
}

fn sort(path: &str, limit: usize) -> io::Result<()> {
    let file = File::open(path)?;
    let (size, area) = (file.metadata()?.len(), granule::instance().work_area("sort").limit(limit).open()?);
    let (mut input, mut sorter, mut line) = (BufReader::new(file), Sorter::new(area.clone()), Vec::new());
    let mut progress = Progress::new("reading", size);
    while input.read_until(b'\n', &mut line)? != 0 {
        sorter.push(line.strip_suffix(b"\n").unwrap_or(&line))?;
        progress.advance(line.len());
        line.clear();
    }

    let (mut sorted, mut output) = (sorter.finish()?, BufWriter::with_capacity(1 << 16, io::stdout().lock()));
    let mut progress = Progress::new("writing", progress.done);
    while let Some(line) = sorted.next_record()? {
        output.write_all(line)?;
        output.write_all(b"\n")?;
        progress.advance(line.len() + 1);
    }
    output.flush()?;
    let stats = area.stats();
    eprintln!("{:?}: {} KiB at most in memory, {} KiB spilled", stats.passes, stats.peak >> 10, stats.spilled >> 10);
    Ok(())
}

fn main() -> ExitCode {
    let mut arguments = std::env::args().skip(1);
    let (path, limit) = (arguments.next(), arguments.next().map_or(Ok(64), |text| text.parse::<usize>()));
    let (Some(path), Ok(mebibytes)) = (path, limit) else {
        eprintln!("usage: sort FILE [MEBIBYTES]");
        return ExitCode::from(2);
    };
    match sort(&path, mebibytes.saturating_mul(MIB)) {
        Err(error) if error.kind() != io::ErrorKind::BrokenPipe => {
            eprintln!("cannot sort {path}: {error}");
            ExitCode::FAILURE
        }
        _ => ExitCode::SUCCESS,
    }
}
