//! The command line.

use std::path::PathBuf;

use peers::WORKLOADS;
use peers::latency::MIXES;

use crate::Result;
use crate::contender::{Contender, Kind};

pub const USAGE: &str = "\
Usage: cargo run --release -- [OPTIONS]

  -w, --workloads LIST   names, or `programs` or `patterns`, with commas between (default: all)
  -a, --allocators LIST  system, mimalloc, jemalloc, snmalloc, tcmalloc, rusty_alloc, granule,
                         granule-beside, granule-inside (default: all)
      --also NAME=PATH[:MODE]
                         add another build of on-granule, in the mode none (default), beside or
                         inside; it is never a rival, and the option can be repeated
  -r, --rounds N         runs of each workload on each allocator (default: 5)
  -p, --profile NAME     release, lto or both (default: release)
      --no-build         use the binaries as they are
      --samples FILE     add the runs to FILE, and report on all the runs in it
      --markdown         print the tables as Markdown
      --chart FILE       draw the first profile's geometric means as SVG
      --latency          time single calls, and give percentiles; -w then selects among the mixes
      --scaling          count instructions per operation at 1x and 10x the live blocks (callgrind)
  -h, --help             print this and the names of the workloads";

/// A workload, or a mix of `--latency`.
pub struct Job {
    pub name: &'static str,
    pub group: &'static str,
}

pub struct Options {
    pub jobs: Vec<Job>,
    pub contenders: Vec<Contender>,
    pub rounds: usize,
    pub profiles: Vec<&'static str>,
    pub build: bool,
    pub samples: Option<PathBuf>,
    pub markdown: bool,
    pub chart: Option<PathBuf>,
    pub latency: bool,
    pub scaling: bool,
    pub help: bool,
}

impl Options {
    pub fn parse(mut args: impl Iterator<Item = String>) -> Result<Self> {
        let mut options = Self {
            jobs: Vec::new(),
            contenders: Contender::standard(),
            rounds: 5,
            profiles: vec!["release"],
            build: true,
            samples: None,
            markdown: false,
            chart: None,
            latency: false,
            scaling: false,
            help: false,
        };
        let (mut workloads, mut allocators) = (None, None);
        while let Some(flag) = args.next() {
            let mut value = || args.next().ok_or_else(|| format!("{flag} needs a value"));
            match flag.as_str() {
                "-w" | "--workloads" => workloads = Some(value()?),
                "-a" | "--allocators" => allocators = Some(value()?),
                "--also" => {
                    let build = Contender::other_build(&value()?)?;
                    if options.contenders.iter().any(|it| it.name == build.name) {
                        return Err(format!("the name `{}` is taken", build.name).into());
                    }
                    options.contenders.push(build);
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
                "--latency" => options.latency = true,
                "--scaling" => options.scaling = true,
                "-h" | "--help" => options.help = true,
                _ => return Err(format!("unknown option {flag}; try --help").into()),
            }
        }
        if [options.latency, options.scaling, options.chart.is_some()].iter().filter(|&&given| given).count() > 1 {
            return Err("give only one of --latency, --scaling and --chart".into());
        }
        options.jobs = if options.latency {
            MIXES.iter().map(|it| Job { name: it.name, group: "mixes" }).collect()
        } else {
            WORKLOADS.iter().map(|it| Job { name: it.name, group: it.group() }).collect()
        };
        if let Some(list) = workloads {
            select(&mut options.jobs, &list, |it, name| it.name == name || it.group == name)?;
        }
        if let Some(mut list) = allocators {
            let other_builds = options.contenders.iter().filter(|it| matches!(it.kind, Kind::Build(..)));
            list.extend(other_builds.map(|it| format!(",{}", it.name)));
            select(&mut options.contenders, &list, |it, name| it.name == name)?;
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
