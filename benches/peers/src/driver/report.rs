//! Medians, geometric means and the tables that show them.

use peers::Workload;

use crate::options::Options;
use crate::samples::{Sample, Samples};
use crate::{GRANULE, Result, SYSTEM};

pub struct Table {
    title: String,
    /// The first row is the heading.
    rows: Vec<Vec<String>>,
}

impl Table {
    pub fn new(title: String, heading: impl IntoIterator<Item = String>) -> Self {
        let rows = vec![heading.into_iter().collect()];
        Self { title, rows }
    }

    pub fn row(&mut self, cells: impl IntoIterator<Item = String>) {
        self.rows.push(cells.into_iter().collect());
    }

    pub fn print(&self, markdown: bool) {
        println!("{}\n", self.title);
        for (number, row) in self.rows.iter().enumerate() {
            if markdown {
                println!("| {} |", row.join(" | "));
                if number == 0 {
                    println!("|---|{}", "--:|".repeat(row.len() - 1));
                }
                continue;
            }
            for (column, cell) in row.iter().enumerate() {
                let widths = self.rows.iter().map(|row| row[column].len());
                let width = widths.max().unwrap_or(0);
                match column {
                    0 => print!("{cell:width$}"),
                    _ => print!("  {cell:>width$}"),
                }
            }
            println!();
        }
        println!();
    }
}

#[derive(Clone, Copy)]
pub enum Metric {
    Time,
    Memory,
}

impl Metric {
    /// In milliseconds or MiB.
    fn median(self, samples: &[Sample]) -> f64 {
        let value = |sample: &Sample| match self {
            Self::Time => sample.seconds * 1000.0,
            Self::Memory => sample.peak_kib / 1024.0,
        };
        let mut values: Vec<f64> = samples.iter().map(value).collect();
        values.sort_by(f64::total_cmp);
        (values[(values.len() - 1) / 2] + values[values.len() / 2]) / 2.0
    }

    /// Any other allocator is a rival for time. Only the tuned ones are for memory.
    fn is_rival(self, allocator: &str) -> bool {
        allocator != GRANULE && (matches!(self, Self::Time) || allocator != SYSTEM)
    }
}

/// The samples of one profile. A `group` is `programs`, `patterns`, `all` or a workload's name.
pub struct Results<'a> {
    pub options: &'a Options,
    profile: &'a str,
    samples: &'a Samples,
    rounds: usize,
}

impl<'a> Results<'a> {
    pub fn new(options: &'a Options, profile: &'a str, samples: &'a Samples) -> Result<Self> {
        let mut rounds = usize::MAX;
        for Workload { name, .. } in &options.workloads {
            for allocator in &options.allocators {
                rounds = rounds.min(samples.of(profile, name, allocator).len());
                if rounds == 0 {
                    return Err(format!("{name} has not been run on {allocator}").into());
                }
            }
        }
        Ok(Self { options, profile, samples, rounds })
    }

    /// The geometric mean of a figure over a group's workloads, if there are any and each has that figure.
    fn mean_of(&self, group: &str, figure: impl Fn(&Workload) -> Option<f64>) -> Option<f64> {
        let logs: Vec<f64> = (self.options.workloads.iter())
            .filter(|it| ["all", it.group(), it.name].contains(&group))
            .map(|it| figure(it).map(f64::ln))
            .collect::<Option<_>>()?;
        (!logs.is_empty()).then(|| (logs.iter().sum::<f64>() / logs.len() as f64).exp())
    }

    /// A workload's median, if it was run on the allocator.
    fn median(&self, metric: Metric, workload: &Workload, allocator: &str) -> Option<f64> {
        let was_run = self.options.allocators.contains(&allocator);
        was_run.then(|| metric.median(self.samples.of(self.profile, workload.name, allocator)))
    }

    /// The geometric mean of a group's medians, if any of the group was run on the allocator.
    pub fn mean(&self, metric: Metric, group: &str, allocator: &str) -> Option<f64> {
        self.mean_of(group, |workload| self.median(metric, workload, allocator))
    }

    /// The geometric mean of granule's medians, each over that of the best rival on the same workload.
    ///
    /// The rival is chosen for each workload. With one rival for the whole group, a single workload on
    /// which that rival does badly would flatter granule.
    fn over_best(&self, metric: Metric, group: &str) -> Option<f64> {
        self.mean_of(group, |workload| {
            let rivals = self.options.allocators.iter().filter(|allocator| metric.is_rival(allocator));
            let best = rivals.filter_map(|rival| self.median(metric, workload, rival)).min_by(f64::total_cmp)?;
            Some(self.median(metric, workload, GRANULE)? / best)
        })
    }

    /// The geometric mean of granule's medians, each over the system allocator's.
    fn over_system(&self, metric: Metric, group: &str) -> Option<f64> {
        Some(self.mean(metric, group, GRANULE)? / self.mean(metric, group, SYSTEM)?)
    }

    fn figures(&self, metric: Metric, title: &str, versus: &str) -> Table {
        let allocators = &self.options.allocators;
        let ratios = |group| [self.over_system(metric, group), self.over_best(metric, group)];
        let compared = ratios("all").into_iter().zip(["over system", versus]);
        let compared = compared.filter_map(|(ratio, heading)| ratio.and(Some(heading)));
        let heading = ["workload"].iter().chain(allocators).copied();
        let mut table = Table::new(
            format!("{title}, median of {}, {}", self.rounds, self.profile),
            heading.chain(compared).map(String::from),
        );
        let singles = self.options.workloads.iter();
        let singles = singles.map(|it| (it.name, it.name.to_owned()));
        let groups = ["programs", "patterns", "all"];
        let groups = groups.map(|group| (group, format!("{group}, geometric mean")));
        for (group, label) in singles.chain(groups) {
            let means = allocators.iter().map(|it| self.mean(metric, group, it));
            if let Some(means) = means.collect::<Option<Vec<_>>>() {
                let means = means.iter().map(|mean| format!("{mean:.1}"));
                let ratios = ratios(group).into_iter().flatten().map(|ratio| format!("{ratio:.2}"));
                table.row([label].into_iter().chain(means).chain(ratios));
            }
        }
        table
    }

    fn targets(&self) -> Option<Table> {
        let (worst, _) = (self.options.workloads.iter())
            .filter_map(|it| Some((it.name, self.over_best(Metric::Time, it.name)?)))
            .max_by(|a, b| a.1.total_cmp(&b.1))?;
        let mut table = Table::new(
            format!("Targets, over the best rival on each workload, {}", self.profile),
            ["measure", "granule", "at most", "met"].map(String::from),
        );
        let worst_label = format!("worst single time ({worst})");
        for (label, metric, group, target) in [
            ("time of programs", Metric::Time, "programs", 0.95),
            ("time of patterns", Metric::Time, "patterns", 0.80),
            (&worst_label, Metric::Time, worst, 1.15),
            ("peak resident memory", Metric::Memory, "all", 1.0),
        ] {
            if let Some(ratio) = self.over_best(metric, group) {
                table.row([
                    label.into(),
                    format!("{ratio:.3}"),
                    format!("{target:.2}"),
                    if ratio <= target { "yes" } else { "no" }.into(),
                ]);
            }
        }
        Some(table)
    }

    pub fn tables(&self) -> impl Iterator<Item = Table> {
        let time = self.figures(Metric::Time, "Time in ms", "over fastest");
        let memory = "Peak resident memory in MiB";
        let memory = self.figures(Metric::Memory, memory, "over leanest tuned");
        [time, memory].into_iter().chain(self.targets())
    }
}
