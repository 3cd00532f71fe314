//! Taking the snapshot of an instance.

use std::time::{Duration, Instant};

use super::holders::{self, Holder, Holding, Leftover};
use super::presence::{Presence, Provenance};
use crate::budget::{self, Account, Kind, NO_LIMIT, Row};
use crate::pga::PgaStats;
use crate::sga::CacheStats;
use crate::sizing::{Advice, ComponentSize, Resize, Sizes};
use crate::uga::Areas;
use crate::uga::admission::AdmissionStats;
use crate::units::Bytes;
use crate::{config, heap, os, pressure, reservoir};

/// A snapshot of an [`Instance`](crate::Instance), which is safe to take under load. It prints as
/// tables, and [`to_html`](Self::to_html) makes a page of it.
///
/// ```
/// let report = granule::instance().report();
/// println!("{report}");
/// if let Some(largest) = report.sessions.first() {
///     println!("{} holds {} bytes", largest.name, largest.used);
/// }
/// ```
///
/// The summary, the holdings, the threads and the sessions are all read at the same moment. The other parts are read
/// just after it.
#[derive(Clone, Debug, PartialEq)]
#[cfg_attr(feature = "serde", derive(serde::Serialize))]
#[non_exhaustive]
pub struct Report {
    /// The budget, and how much of it is in use.
    pub summary: Summary,
    /// The heap of the whole process.
    pub heap: HeapStats,
    /// The bytes by pool and name, largest first.
    pub holdings: Vec<Holding>,
    /// The size of each component.
    pub components: Vec<ComponentSize>,
    /// The last 400 resizes, oldest first.
    pub resizes: Vec<Resize>,
    /// The threads, largest first. Only the process's instance has any.
    pub threads: Vec<Holder>,
    /// The open sessions, largest first.
    pub sessions: Vec<Holder>,
    /// What closed sessions have left in use, by their names, largest first. It is a part of the holding
    /// `left by closed owners`. About a thousand names can be told apart at once, and the rest are not listed.
    pub leftovers: Vec<Leftover>,
    /// The queue, and what has become of the admitted sessions.
    pub admission: AdmissionStats,
    /// The counters of each open cache.
    pub caches: Vec<CacheStats>,
    /// The counters of each pool of buffers that has an open file.
    #[cfg(feature = "storage")]
    pub buffers: Vec<crate::sga::storage::BufferStats>,
    /// The work areas and temp space.
    pub pga: PgaStats,
    /// The advice for each cache and for the work areas, unless it is turned off.
    pub advice: Vec<Advice>,
    /// Problems that no call could return as an error, such as a damaged file of saved sizes.
    pub warnings: Vec<String>,
    #[cfg_attr(feature = "serde", serde(skip))]
    pub(super) provenance: Provenance,
}

/// An instance's budget, in bytes.
///
/// ```
/// let report = granule::instance().report();
/// let held: usize = report.holdings.iter().map(|holding| holding.bytes).sum();
/// assert_eq!(held.checked_add_signed(report.summary.slack), Some(report.summary.used));
/// ```
#[derive(Clone, Debug, PartialEq, Eq)]
#[cfg_attr(feature = "serde", derive(serde::Serialize))]
#[non_exhaustive]
#[doc(alias = "V$SGAINFO")]
pub struct Summary {
    /// The instance's name, if it was given one.
    pub name: Option<String>,
    /// The time since it started.
    pub uptime: Duration,
    /// As [`Instance::used`](crate::Instance::used): the holdings and the slack.
    pub used: usize,
    /// The bytes in use that are in no holding: what accounts have charged in advance, and free room in the pages that
    /// owners share. It can be negative for the process's instance, because a cache's holding counts the weights that
    /// you state, while the process counts only real memory.
    pub slack: isize,
    /// As [`Instance::peak`](crate::Instance::peak).
    pub peak: usize,
    /// As [`Instance::target`](crate::Instance::target).
    pub target: usize,
    /// As [`Instance::limit`](crate::Instance::limit).
    pub limit: Option<usize>,
    /// The memory of the container, or else of the machine. It is the limit on address space if that lowers the default
    /// target.
    pub available: usize,
    /// Where that figure is from, such as a cgroup's file.
    pub available_source: String,
    /// Whether plain allocations are counted, as they are if [`Granule`](crate::Granule) is the global allocator.
    pub counts_plain_allocations: bool,
}

/// The heap of the process, in bytes.
///
/// ```
/// let heap = granule::instance().report().heap;
/// println!("{} bytes are live, and {} wait to go back to the system", heap.live, heap.free);
/// ```
#[derive(Clone, Debug, PartialEq, Eq)]
#[cfg_attr(feature = "serde", derive(serde::Serialize))]
#[non_exhaustive]
pub struct HeapStats {
    /// The blocks that are in use, or that a thread keeps for reuse.
    pub live: usize,
    /// The free room between them. With `live`, it is what the process's instance uses.
    pub free_in_pages: usize,
    /// Free memory that has not gone back to the system yet.
    pub free: usize,
    /// The address space of the allocator's own tables.
    pub bookkeeping: usize,
    /// The address space of the heap.
    pub mapped: usize,
    /// The kernel's figure for the whole process, where there is one.
    pub resident: Option<usize>,
    /// The most that `resident` has been.
    pub peak_resident: Option<usize>,
    /// What the process holds outside this heap, by the kernel's figure: C's `malloc`, stacks, direct mappings and the
    /// allocator's own tables. In a container that is filling up, it includes what the other processes hold. It counts against the process's target, but not in `used` or against a limit.
    pub unaccounted: usize,
    /// The number of pages in each quarter of fullness, emptiest first.
    pub pages: [usize; 4],
}

impl HeapStats {
    fn take() -> Self {
        let (census, usage) = (heap::census(), reservoir::usage());
        let (resident, peak_resident) = os::resident_bytes().unzip();
        Self {
            live: census.small + census.large,
            free_in_pages: census.page_bytes - census.small + census.spare,
            free: usage.dirty + usage.kept,
            bookkeeping: budget::table_bytes(),
            mapped: usage.mapped,
            resident,
            peak_resident,
            unaccounted: budget::unaccounted(),
            pages: census.pages,
        }
    }
}

impl Report {
    pub(crate) fn take(
        account: &Account,
        areas: &Areas,
        sizes: &Sizes,
        presence: &Presence,
        mut warnings: Vec<String>,
    ) -> Self {
        let begun = Instant::now();
        pressure::look();
        let (available, source) = config::available(&os::recent_memory().unwrap_or(heap::startup().memory));
        let rows = budget::rows(account);
        let (top, holdings, pga) = (&rows[0], holders::holdings(&rows), areas.pga.stats());
        let held: usize = holdings.iter().map(|holding| holding.bytes).sum();
        let summary = Summary {
            name: top.name.as_deref().map(str::to_owned),
            uptime: sizes.uptime(),
            used: top.total,
            slack: top.total.wrapping_sub(held) as isize,
            peak: top.peak.max(top.total),
            target: account.target().min(top.limit),
            limit: Some(top.limit).filter(|&limit| limit != NO_LIMIT),
            available,
            available_source: source.to_string(),
            counts_plain_allocations: heap::is_global(),
        };
        let leftovers = holders::leftovers(account.tag());
        warnings.extend(overrun(account, &holdings, &leftovers));
        warnings.extend(areas.porch.warning().into_iter().chain(aggregate_overrun(account, &rows)));
        if !summary.counts_plain_allocations {
            warnings.push("plain allocations are not counted: Granule is not the global allocator".into());
        }
        for folder in pga.temp.folders.iter().filter(|folder| folder.in_memory) {
            warnings.push(format!("the temp folder {} is in RAM, so spilling frees no memory", folder.path.display()));
        }
        warnings.extend(areas.pga.warnings().into_iter().chain(reservoir::lock_warning()));
        warnings.extend(reservoir::overflow::warning());
        Self {
            summary,
            heap: HeapStats::take(),
            holdings,
            components: sizes.components(),
            resizes: sizes.resizes(),
            threads: holders::of_kind(&rows, Kind::Thread),
            sessions: holders::of_kind(&rows, Kind::Session),
            leftovers,
            admission: areas.porch.stats(),
            caches: areas.sga.caches(),
            #[cfg(feature = "storage")]
            buffers: areas.sga.storage.stats(),
            pga,
            advice: sizes.advice(),
            warnings,
            provenance: presence.provenance(begun),
        }
    }
}

/// The warning for an instance that is over its target by more than its caches and work areas could give back.
fn overrun(account: &Account, holdings: &[Holding], leftovers: &[Leftover]) -> Option<String> {
    /// How many holders it names.
    const NAMED: usize = 3;
    let outside = if account.is_process() { budget::unaccounted() } else { 0 };
    let held = account.total().saturating_add(outside);
    if held.saturating_sub(pressure::reclaimable(account.tag())) <= account.target() {
        return None;
    }
    let inside = holdings.iter().take(NAMED).map(|one| (one.bytes, format!("{}: {}", one.pool, one.name)));
    let left = leftovers.iter().take(1).map(|one| (one.bytes, format!("left by sessions named {:?}", one.name)));
    let mut holders: Vec<_> =
        inside.chain(left).chain([(outside, "outside the heap, as in C's malloc and stacks".into())]).collect();
    holders.sort_by_key(|(bytes, _)| std::cmp::Reverse(*bytes));
    let named = holders
        .iter()
        .take(NAMED)
        .filter(|(bytes, _)| *bytes != 0)
        .map(|(bytes, name)| format!("{name} ({})", Bytes(*bytes)));
    let (held, target, named) = (Bytes(held), Bytes(account.target()), named.collect::<Vec<_>>().join(", "));
    Some(format!(
        "{held} are held, which is over the target of {target}, and nothing can give way; largest holders: {named}"
    ))
}

/// The warning for an instance that is over its `aggregate_limit` through no fault of its sessions.
fn aggregate_overrun(account: &Account, rows: &[Row]) -> Option<String> {
    let aggregate = account.aggregate();
    let excess = aggregate.total().saturating_sub(aggregate.limit());
    let held = rows.iter().filter(|row| row.kind == Kind::Session).map(|row| row.total).sum();
    (!budget::are_at_fault(held, excess)).then(|| {
        let (excess, held) = (Bytes(excess), Bytes(held));
        format!("aggregate_limit is passed by {excess}, and the sessions hold only {held}, so none is ended")
    })
}
