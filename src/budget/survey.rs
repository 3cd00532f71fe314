//! Reading the tree: rows for reports, the words for a refusal, and the check of its sums.
//! All of this allocates, and so copies under the lock into room that it made before.

use std::fmt;
use std::sync::Arc;

use super::leasing::lock_exactly;
use super::ledger::{self, Ledger};
use super::refusal::NO_LIMIT;
use super::slot::{AccountSlot, Kind};
use super::tag::Tag;
use super::{Account, Refusal};
use crate::error::{Error, ErrorKind, Shortage, with_reserve};
use crate::os;
use crate::sync::atomic::Ordering::Relaxed;
use crate::units::Bytes;

/// One account at one moment.
#[derive(Clone, Debug)]
pub(crate) struct Row {
    pub(crate) tag: Tag,
    pub(crate) parent: Tag,
    pub(crate) kind: Kind,
    pub(crate) name: Option<Arc<str>>,
    /// The system's number of a thread, or of the thread that a session is dedicated to.
    pub(crate) thread: u32,
    pub(crate) closed: bool,
    /// What the account is charged itself; for an instance, the survivors of closed accounts.
    pub(crate) held: usize,
    /// The prepaid part of `held`.
    pub(crate) spare: usize,
    /// Credit on the account's home thread, also a part of `held`.
    pub(crate) home_credit: usize,
    pub(crate) total: usize,
    pub(crate) peak: usize,
    pub(crate) limit: usize,
}

impl Row {
    /// The account's own bytes, without what it has drawn ahead.
    pub(crate) fn in_use(&self) -> usize {
        self.held.saturating_sub(self.spare + self.home_credit)
    }

    /// The name that its owner gave, or the one that the system knows.
    pub(crate) fn name(&self) -> String {
        match (&self.name, self.kind) {
            (Some(name), _) => name.to_string(),
            (None, Kind::Thread) => match os::thread_name(self.thread) {
                Some(name) => format!("{name} ({})", self.thread),
                None => self.thread.to_string(),
            },
            (None, Kind::Area) => "PGA".into(),
            (None, _) => String::new(),
        }
    }
}

impl fmt::Display for Row {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self.name() {
            name if name.is_empty() => out.write_str(self.kind.label()),
            name => write!(out, "{} {name:?}", self.kind.label()),
        }
    }
}

impl Ledger {
    fn row(&mut self, slot: &'static AccountSlot) -> Row {
        let links = self.links(slot);
        Row {
            tag: slot.tag(),
            parent: links.parent.map_or(Tag::NONE, AccountSlot::tag),
            kind: links.kind,
            name: links.name.clone(),
            thread: links.thread,
            closed: links.closed,
            held: slot.held.load(Relaxed),
            spare: slot.spare(),
            home_credit: slot.home_credit.load(Relaxed),
            total: slot.total(),
            peak: slot.peak(),
            limit: slot.limit(),
        }
    }
}

/// `top` and its descendants at one moment, parents before their children.
pub(crate) fn rows(top: &Account) -> Vec<Row> {
    let mut rows = Vec::new();
    while let Err(count) = fill_rows(top, &mut rows) {
        rows.reserve_exact(count + count / 8 + 8);
    }
    rows
}

/// [`rows`] into an empty vector, without allocating. The error is the capacity that it needs.
pub(crate) fn fill_rows(top: &Account, rows: &mut Vec<Row>) -> Result<(), usize> {
    let mut ledger = lock_exactly(top.tag().slot());
    let mut count = 0;
    ledger.walk(top.tag().slot(), |_, _| count += 1);
    if count > rows.capacity() - rows.len() {
        return Err(count);
    }
    ledger.walk(top.tag().slot(), |ledger, slot| rows.push(ledger.row(slot)));
    Ok(())
}

/// Checks that each total in a result of [`rows`] is the sum of its parts.
pub(crate) fn check_sums(rows: &[Row]) -> Result<(), String> {
    let mut sums = std::collections::HashMap::<Tag, usize>::new();
    for row in rows.iter().filter(|row| row.kind != Kind::Aggregate) {
        *sums.entry(row.parent).or_default() += row.total;
    }
    for row in rows.iter().filter(|row| !matches!(row.kind, Kind::Aggregate | Kind::Process)) {
        let parts = row.held.checked_add(sums.get(&row.tag).copied().unwrap_or(0));
        if parts != Some(row.total) || row.spare > row.held || row.total > isize::MAX as usize {
            return Err(format!("the total of {row} is not the sum of its parts: {row:?}"));
        }
    }
    Ok(())
}

const HOLDERS: usize = 3;

/// The account that refused and its largest holders; `None` if it has been closed.
fn holders(by: Tag) -> Option<(Row, [Option<Row>; HOLDERS])> {
    let mut ledger = ledger::lock();
    ledger.take_from_lane(by);
    let bound = Some(by.slot()).filter(|_| by.is_live())?;
    let top = ledger.top_of(bound);
    ledger.recall(top);
    let mut largest: [Option<&'static AccountSlot>; HOLDERS] = [None; HOLDERS];
    let size = |slot: Option<&AccountSlot>| slot.map_or(0, |slot| slot.held.load(Relaxed) - slot.spare());
    ledger.walk(top, |_, slot| {
        if !slot.is(top) && size(Some(slot)) > size(largest[HOLDERS - 1]) {
            largest[HOLDERS - 1] = Some(slot);
            largest.sort_unstable_by_key(|&slot| std::cmp::Reverse(size(slot)));
        }
    });
    Some((ledger.row(bound), largest.map(|slot| Some(ledger.row(slot?)))))
}

impl From<Refusal> for Error {
    fn from(Refusal { requested, limit, by }: Refusal) -> Self {
        if by == Tag::NONE {
            return Self::new(
                ErrorKind::OutOfMemory,
                format_args!("the system refused {} of memory", Bytes(requested)),
            );
        }
        if limit == NO_LIMIT {
            return Self::new(ErrorKind::InvalidState, "the owner of this memory has been closed; open another");
        }
        with_reserve(|| {
            let (bound, holders) = holders(by).unzip();
            let holders = holders.into_iter().flatten().flatten();
            let holders = holders.map(|row| (row.to_string(), row.held.saturating_sub(row.spare))).collect();
            let is_shared =
                bound.as_ref().is_some_and(|row| !matches!(row.kind, Kind::Session | Kind::WorkArea | Kind::Cache));
            let account = bound.map_or_else(|| "a closed account".into(), |row| row.to_string());
            Self::short(Shortage { requested, limit, account, holders }, "free memory or raise the limit")
                .retryable(is_shared && requested <= limit)
        })
    }
}
