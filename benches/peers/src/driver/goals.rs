//! The goals, and the table that sets the measured ratios beside them.

use crate::contender::{BESIDE, GRANULE, INSIDE};
use crate::results::Base::{self, BestRival};
use crate::results::Metric::{self, Call9999, Memory, Time};
use crate::results::Results;
use crate::table::Table;

use Bound::{AtMost, Under, Unset};
use Span::{Mean, Worst};

enum Span {
    /// The geometric mean of a group.
    Mean(&'static str),
    /// The single job with the highest ratio.
    Worst,
}

enum Bound {
    AtMost(f64),
    Under(f64),
    Unset,
}

const NO_OWNER: Base = Base::Contender(GRANULE);

const GOALS: &[(&str, Metric, &str, Base, Span, Bound)] = &[
    ("beside a session, over none", Time, BESIDE, NO_OWNER, Mean("all"), AtMost(1.01)),
    ("beside a session, over none", Time, BESIDE, NO_OWNER, Worst, AtMost(1.05)),
    ("inside a session, over none", Time, INSIDE, NO_OWNER, Mean("programs"), AtMost(1.03)),
    ("inside a session, over none", Time, INSIDE, NO_OWNER, Mean("patterns"), AtMost(1.15)),
    ("inside a session, over none", Time, INSIDE, NO_OWNER, Worst, Unset),
    ("inside a session, over the fastest peer", Time, INSIDE, BestRival, Mean("programs"), Under(1.0)),
    ("no owner, over the fastest peer", Time, GRANULE, BestRival, Mean("programs"), AtMost(0.93)),
    ("no owner, over the fastest peer", Time, GRANULE, BestRival, Worst, AtMost(1.05)),
    ("peak memory with no owner, over the leanest tuned peer", Memory, GRANULE, BestRival, Mean("all"), AtMost(0.97)),
    ("peak memory inside, over the leanest tuned peer", Memory, INSIDE, BestRival, Mean("all"), AtMost(1.05)),
    ("99.99th percentile with no owner, over the best peer", Call9999, GRANULE, BestRival, Worst, AtMost(1.0)),
    ("99.99th percentile beside, over the best peer", Call9999, BESIDE, BestRival, Worst, AtMost(1.0)),
    ("99.99th percentile inside, over the best peer", Call9999, INSIDE, BestRival, Worst, AtMost(1.0)),
];

/// The goals that the selected jobs and contenders bear on, if there are any.
pub fn table(results: &Results) -> Option<Table> {
    let rows = GOALS.iter().filter_map(|(label, metric, contender, base, span, bound)| {
        let (label, ratio) = match span {
            Mean(group) => (format!("{label}: {group}"), results.ratio(*metric, group, contender, *base)?),
            Worst => {
                let (job, ratio) = results.worst(*metric, contender, *base)?;
                (format!("{label}: worst ({job})"), ratio)
            }
        };
        let verdict = |met| if met { "yes" } else { "no" };
        let (goal, met) = match *bound {
            AtMost(goal) => (format!("{goal:.2}"), verdict(ratio <= goal)),
            Under(goal) => (format!("under {goal:.2}"), verdict(ratio < goal)),
            Unset => ("-".into(), "-"),
        };
        Some([label, format!("{ratio:.3}"), goal, met.into()])
    });
    let mut rows = rows.peekable();
    rows.peek()?;
    let title = format!("Goals, as ratios of medians and their geometric means, {}", results.profile);
    let mut table = Table::new(title, ["measure", "granule", "goal", "met"].map(String::from));
    rows.for_each(|row| table.row(row));
    Some(table)
}
