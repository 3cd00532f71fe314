//! The tables of medians and of their ratios.

use crate::contender::{BESIDE, GRANULE, INSIDE, Kind, SYSTEM};
use crate::goals;
use crate::results::{Base, Metric, Results};
use crate::table::Table;

/// A row for each job and each group that has all the cells.
fn by_group(results: &Results, mut table: Table, cells: impl Fn(&str) -> Option<Vec<String>>) -> Table {
    let singles = results.options.jobs.iter().map(|it| (it.name, it.name.to_owned()));
    let groups = ["programs", "patterns", "all"].map(|group| (group, format!("{group}, geometric mean")));
    for (group, label) in singles.chain(groups) {
        if let Some(cells) = cells(group) {
            table.row([label].into_iter().chain(cells));
        }
    }
    table
}

fn figures(results: &Results, metric: Metric, title: &str, unit: &str) -> Table {
    let names = || results.options.contenders.iter().map(|it| it.name.as_str());
    let title = format!("{title} in {unit}, median of {}, {}", results.rounds, results.profile);
    let table = Table::new(title, ["workload"].into_iter().chain(names()).map(String::from));
    by_group(results, table, |group| {
        names().map(|name| Some(format!("{:.1}", results.mean(metric, group, name)?))).collect()
    })
}

/// Compares granule with the peers, its modes with each other, and each other build with this one in the same mode.
fn ratios(results: &Results, metric: Metric, title: &str, best: &str) -> Option<Table> {
    let mut columns = vec![
        (GRANULE, Base::Contender(SYSTEM)),
        (GRANULE, Base::BestRival),
        (INSIDE, Base::BestRival),
        (BESIDE, Base::Contender(GRANULE)),
        (INSIDE, Base::Contender(GRANULE)),
    ];
    for contender in &results.options.contenders {
        if let Kind::Build(_, mode) = contender.kind {
            columns.extend([Base::Contender(mode.contender()), Base::BestRival].map(|base| (&*contender.name, base)));
        }
    }
    columns.retain(|&(name, base)| results.ratio(metric, "all", name, base).is_some());
    if columns.is_empty() {
        return None;
    }
    let short = |name: &str| name.trim_start_matches("granule-").to_owned();
    let heading = columns.iter().map(|&(name, base)| match base {
        Base::Contender(base) => format!("{}/{}", short(name), short(base)),
        Base::BestRival => format!("{}/{best}", short(name)),
    });
    let title = format!("{title}, ratios of medians, {}", results.profile);
    let table = Table::new(title, ["workload".into()].into_iter().chain(heading));
    Some(by_group(results, table, |group| {
        columns.iter().map(|&(name, base)| Some(format!("{:.3}", results.ratio(metric, group, name, base)?))).collect()
    }))
}

pub fn tables(results: &Results) -> Vec<Table> {
    let empty_call = results.mean(Metric::EmptyCall, "all", &results.options.contenders[0].name);
    let call_unit = format!("ns (the clock's {:.0} included)", empty_call.unwrap_or_default());
    let sections: &[(Metric, &str, &str, &str)] = if results.options.latency {
        &[
            (Metric::CallMedian, "Median of one call", &call_unit, "best"),
            (Metric::Call999, "99.9th percentile of one call", &call_unit, "best"),
            (Metric::Call9999, "99.99th percentile of one call", &call_unit, "best"),
        ]
    } else {
        &[(Metric::Time, "Time", "ms", "fastest"), (Metric::Memory, "Peak resident memory", "MiB", "leanest tuned")]
    };
    let mut tables = Vec::new();
    for &(metric, title, unit, best) in sections {
        tables.push(figures(results, metric, title, unit));
        tables.extend(ratios(results, metric, title, best));
    }
    tables.extend(goals::table(results));
    tables
}
