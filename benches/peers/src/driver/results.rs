//! Medians, and the ratios and geometric means of them.

use crate::Result;
use crate::contender::{Contender, SYSTEM};
use crate::options::{Job, Options};
use crate::samples::{Sample, Samples};

/// A figure of a run. Workloads have the first two, and the mixes of `--latency` have the rest.
#[derive(Clone, Copy)]
pub enum Metric {
    Time,
    Memory,
    CallMedian,
    Call999,
    Call9999,
    EmptyCall,
}

impl Metric {
    /// In milliseconds for a workload's time, MiB for memory, and nanoseconds for a call.
    fn of(self, sample: &Sample) -> Option<f64> {
        Some(match (self, sample) {
            (Self::Time, Sample::Workload { seconds, .. }) => seconds * 1000.0,
            (Self::Memory, Sample::Workload { peak_kib, .. }) => peak_kib / 1024.0,
            (Self::CallMedian, Sample::Mix { median, .. }) => *median,
            (Self::Call999, Sample::Mix { p999, .. }) => *p999,
            (Self::Call9999, Sample::Mix { p9999, .. }) => *p9999,
            (Self::EmptyCall, Sample::Mix { empty, .. }) => *empty,
            _ => return None,
        })
    }

    /// Any peer is a rival for time. Only the tuned ones are for memory.
    fn is_rival(self, contender: &Contender) -> bool {
        contender.is_peer() && !(matches!(self, Self::Memory) && contender.name == SYSTEM)
    }
}

/// What a contender's figure is divided by.
#[derive(Clone, Copy)]
pub enum Base<'a> {
    Contender(&'a str),
    /// The best rival is chosen for each job. With one rival for a whole group, a single job on which that rival does
    /// badly would flatter granule.
    BestRival,
}

/// The samples of one profile. A `group` is `programs`, `patterns`, `all` or a job's name. A figure is `None` if
/// something that it needs was not selected.
pub struct Results<'a> {
    pub options: &'a Options,
    pub profile: &'a str,
    pub rounds: usize,
    samples: &'a Samples,
}

impl<'a> Results<'a> {
    pub fn new(options: &'a Options, profile: &'a str, samples: &'a Samples) -> Result<Self> {
        let mut rounds = usize::MAX;
        for job in &options.jobs {
            for Contender { name, .. } in &options.contenders {
                rounds = rounds.min(samples.of(profile, job.name, name).len());
                if rounds == 0 {
                    return Err(format!("{} has not been run on {name}", job.name).into());
                }
            }
        }
        Ok(Self { options, profile, rounds, samples })
    }

    /// The geometric mean of a figure over a group's jobs, if there are any and each has that figure.
    fn mean_of(&self, group: &str, figure: impl Fn(&Job) -> Option<f64>) -> Option<f64> {
        let jobs = self.options.jobs.iter().filter(|it| ["all", it.group, it.name].contains(&group));
        let logs: Vec<f64> = jobs.map(|it| figure(it).map(f64::ln)).collect::<Option<_>>()?;
        (!logs.is_empty()).then(|| (logs.iter().sum::<f64>() / logs.len() as f64).exp())
    }

    fn median(&self, metric: Metric, job: &Job, contender: &str) -> Option<f64> {
        self.options.contenders.iter().find(|it| it.name == contender)?;
        let samples = self.samples.of(self.profile, job.name, contender);
        let mut values: Vec<f64> = samples.iter().map(|it| metric.of(it)).collect::<Option<_>>()?;
        values.sort_by(f64::total_cmp);
        Some((values[(values.len() - 1) / 2] + values[values.len() / 2]) / 2.0)
    }

    /// The geometric mean of a group's medians.
    pub fn mean(&self, metric: Metric, group: &str, contender: &str) -> Option<f64> {
        self.mean_of(group, |job| self.median(metric, job, contender))
    }

    /// The geometric mean of a contender's medians, each over that of the base on the same job.
    pub fn ratio(&self, metric: Metric, group: &str, contender: &str, base: Base) -> Option<f64> {
        self.mean_of(group, |job| {
            let base = match base {
                Base::Contender(name) => self.median(metric, job, name),
                Base::BestRival => {
                    let rivals = self.options.contenders.iter().filter(|it| metric.is_rival(it));
                    rivals.filter_map(|rival| self.median(metric, job, &rival.name)).min_by(f64::total_cmp)
                }
            };
            Some(self.median(metric, job, contender)? / base?)
        })
    }

    /// The job with the highest ratio, and that ratio.
    pub fn worst(&self, metric: Metric, contender: &str, base: Base) -> Option<(&'static str, f64)> {
        let ratio = |job: &Job| Some((job.name, self.ratio(metric, job.name, contender, base)?));
        self.options.jobs.iter().filter_map(ratio).max_by(|a, b| a.1.total_cmp(&b.1))
    }
}
