//! The command line.

use std::path::PathBuf;

use peers::{WORKLOADS, Workload};

use crate::{ALLOCATORS, Result};

pub const USAGE: &str = "\
Usage: cargo run --release -- [OPTIONS]

  -w, --workloads LIST   names, or `programs` or `patterns`, with commas between (default: all)
  -a, --allocators LIST  system, mimalloc, jemalloc, snmalloc, granule (default: all)
  -r, --rounds N         runs of each workload on each allocator (default: 5)
  -p, --profile NAME     release, lto or both (default: release)
      --no-build         use the binaries as they are
      --samples FILE     add the runs to FILE, and report on all the runs in it
      --markdown         print the tables as Markdown
      --chart FILE       draw the first profile's geometric means as SVG
      --scaling          count instructions per operation at 1x and 10x the live blocks (callgrind)
  -h, --help             print this and the names of the workloads";

pub struct Options {
    pub workloads: Vec<&'static Workload>,
    pub allocators: Vec<&'static str>,
    pub rounds: usize,
    pub profiles: Vec<&'static str>,
    pub build: bool,
    pub samples: Option<PathBuf>,
    pub markdown: bool,
    pub chart: Option<PathBuf>,
    pub scaling: bool,
    pub help: bool,
}

impl Options {
    pub fn parse(mut args: impl Iterator<Item = String>) -> Result<Self> {
        let mut options = Self {
            workloads: WORKLOADS.iter().collect(),
            allocators: ALLOCATORS.to_vec(),
            rounds: 5,
            profiles: vec!["release"],
            build: true,
            samples: None,
            markdown: false,
            chart: None,
            scaling: false,
            help: false,
        };
        while let Some(flag) = args.next() {
            let mut value = || args.next().ok_or_else(|| format!("{flag} needs a value"));
            match flag.as_str() {
                "-w" | "--workloads" => {
                    select(&mut options.workloads, &value()?, |it, name| it.name == name || it.group() == name)?
                }
                "-a" | "--allocators" => {
                    select(&mut options.allocators, &value()?, |it, name| *it == name)?;
                }
                "-r" | "--rounds" => {
                    options.rounds = value()?.parse().map_err(|_| "--rounds needs a count")?;
                }
                "-p" | "--profile" => {
                    options.profiles = match value()?.as_str() {
                        "release" => vec!["release"],
                        "lto" => vec!["lto"],
                        "both" => vec!["release", "lto"],
                        _ => return Err("--profile is release, lto or both".into()),
                    }
                }
                "--no-build" => options.build = false,
                "--samples" => options.samples = Some(value()?.into()),
                "--markdown" => options.markdown = true,
                "--chart" => options.chart = Some(value()?.into()),
                "--scaling" => options.scaling = true,
                "-h" | "--help" => options.help = true,
                _ => return Err(format!("unknown option {flag}; try --help").into()),
            }
        }
        Ok(options)
    }
}

/// Keeps the items that `list` names.
fn select<T>(items: &mut Vec<T>, list: &str, is: impl Fn(&T, &str) -> bool) -> Result<()> {
    for name in list.split(',') {
        if !items.iter().any(|item| is(item, name)) {
            return Err(format!("nothing is named `{name}`; try --help").into());
        }
    }
    items.retain(|item| list.split(',').any(|name| is(item, name)));
    Ok(())
}
