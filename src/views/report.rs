//! The snapshot of an instance.

use std::fmt;

use crate::budget::sizes::{Advice, ComponentSize, Resize, Sizes};
use crate::budget::{self, Account, Kind, NO_LIMIT};
use crate::config::Bytes;
use crate::{heap, os, reservoir};

/// A snapshot of an [`Instance`](crate::Instance). It prints as tables.
///
/// ```
/// println!("{}", granule::instance().report());
/// ```
#[derive(Clone, Debug)]
pub struct Report {
    /// The size of each component.
    pub components: Vec<ComponentSize>,
    /// The last 400 resizes, oldest first.
    pub resizes: Vec<Resize>,
    /// The advice for each cache and for the work areas, unless it is turned off.
    pub advice: Vec<Advice>,
    /// What went wrong where no caller could take the error, such as a damaged file of saved sizes.
    pub warnings: Vec<String>,
    lines: Vec<(String, String)>,
}

impl Report {
    pub(crate) fn take(account: &Account, sizes: &Sizes, warnings: Vec<String>) -> Self {
        let (census, usage, memory) = (heap::census(|_| ()), reservoir::usage(), heap::startup().memory);
        let mut lines = Vec::new();
        let mut line = |name: &str, value: &dyn fmt::Display| lines.push((name.to_owned(), value.to_string()));
        line("used", &Bytes(account.total()));
        line("peak", &Bytes(account.peak()));
        line("target", &Bytes(account.target().min(account.limit())));
        match account.limit() {
            NO_LIMIT => line("limit", &"none"),
            limit => line("limit", &Bytes(limit)),
        }
        line("available", &format_args!("{}, from {}", Bytes(memory.bytes), memory.source));
        line(
            "plain allocations",
            &if heap::is_global() { "counted" } else { "not counted: Granule is not the global allocator" },
        );
        line("small blocks", &format_args!("{} in {} of pages", Bytes(census.small), Bytes(census.page_bytes)));
        line("large blocks", &Bytes(census.large));
        line("free, not yet returned", &Bytes(usage.dirty));
        line("bookkeeping", &Bytes(budget::bookkeeping()));
        if let Some((now, peak)) = os::resident_bytes() {
            line("resident", &format_args!("{}, at most {}", Bytes(now), Bytes(peak)));
        }
        for row in budget::rows(account).iter().filter(|row| matches!(row.kind, Kind::Thread | Kind::Session)) {
            line(&row.to_string(), &Bytes(row.total - row.spare));
        }
        Self { components: sizes.components(), resizes: sizes.resizes(), advice: sizes.advice(), warnings, lines }
    }
}

impl fmt::Display for Report {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        let width = self.lines.iter().map(|(name, _)| name.chars().count()).max().unwrap_or(0);
        self.lines.iter().try_for_each(|(name, value)| writeln!(out, "{name:width$}  {value}"))
    }
}
