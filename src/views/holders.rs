//! Who holds the memory: the tree of accounts, as lists.

use std::cmp::Reverse;
use std::collections::{BTreeMap, HashMap};

use crate::budget::{self, Kind, NO_LIMIT, Row, Tag};

/// The bytes under one name in one pool.
///
/// ```
/// for holding in granule::instance().report().holdings {
///     println!("{}, {}: {} bytes", holding.pool, holding.name, holding.bytes);
/// }
/// ```
#[derive(Clone, Debug, PartialEq, Eq)]
#[cfg_attr(feature = "serde", derive(serde::Serialize))]
#[non_exhaustive]
#[doc(alias = "V$SGASTAT")]
pub struct Holding {
    /// A pool's name, `PGA`, or `instance` for what is in neither.
    pub pool: String,
    /// A cache's or another instance's name, or a kind such as `sessions`, `threads` or `work areas`.
    pub name: String,
    /// The bytes in use.
    pub bytes: usize,
}

/// One thread or one session, in bytes.
///
/// ```
/// let _session = granule::instance().session("alice").open()?;
/// assert_eq!(granule::instance().report().sessions[0].name, "alice");
/// # Ok::<(), granule::Error>(())
/// ```
#[derive(Clone, Debug, PartialEq, Eq)]
#[cfg_attr(feature = "serde", derive(serde::Serialize))]
#[non_exhaustive]
#[doc(alias = "V$PROCESS", alias = "V$SESSTAT")]
pub struct Holder {
    /// A session's name, or a thread's name and number.
    pub name: String,
    /// For a session, the bytes of its blocks and its work areas. For a thread, those of its large blocks, and of each
    /// page from which it was the last thread to take blocks.
    pub used: usize,
    /// `used`, plus the bytes that it has charged in advance.
    pub held: usize,
    /// The most that `held` has been.
    pub peak: usize,
    /// Its limit, if it has one.
    pub limit: Option<usize>,
    /// Whether it counts in the PGA: it is a thread, or a session that is dedicated to one.
    pub private: bool,
}

/// What closed sessions of one name have left in use, such as values that they put into a channel or a global map.
///
/// ```
/// let session = granule::instance().session("import").open()?;
/// let _kept = granule::allocator_api2::vec![in session.clone(); 0u8; 1 << 20];
/// session.close();
/// let leftovers = granule::instance().report().leftovers;
/// assert_eq!((&*leftovers[0].name, leftovers[0].bytes), ("import", 1 << 20));
/// # Ok::<(), granule::Error>(())
/// ```
#[derive(Clone, Debug, PartialEq, Eq)]
#[cfg_attr(feature = "serde", derive(serde::Serialize))]
#[non_exhaustive]
pub struct Leftover {
    /// The sessions' name.
    pub name: String,
    /// The bytes that are still in use.
    pub bytes: usize,
}

/// The leftovers of an instance's sessions, largest first.
pub(super) fn leftovers(instance: Tag) -> Vec<Leftover> {
    let mut sums = BTreeMap::<_, usize>::new();
    budget::leftovers(instance).for_each(|(name, bytes)| *sums.entry(name).or_default() += bytes);
    let mut all: Vec<_> = sums.into_iter().map(|(name, bytes)| Leftover { name: name.to_string(), bytes }).collect();
    all.sort_by_key(|one| Reverse(one.bytes));
    all
}

/// Where an account's bytes are listed. It names the rows that give the words.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
struct Heading {
    pool: Option<usize>,
    name: Name,
}

#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum Name {
    Fixed(&'static str),
    Cache(usize),
    Instance(usize),
}

/// The bytes of `rows`, which start with an instance, by pool and name.
pub(super) fn holdings(rows: &[Row]) -> Vec<Holding> {
    let (mut places, mut sums) = (HashMap::<Tag, Heading>::new(), BTreeMap::<Heading, usize>::new());
    for (at, row) in rows.iter().enumerate().filter(|(_, row)| row.kind != Kind::Aggregate) {
        let within = |name| Heading { pool: places.get(&row.parent).and_then(|above| above.pool), name };
        let place = match (places.get(&row.parent), row.kind) {
            (None, _) => within(Name::Fixed("left by closed owners")),
            (Some(&tenant @ Heading { name: Name::Instance(_), .. }), _) => tenant,
            (_, Kind::Process | Kind::Instance | Kind::Aggregate) => within(Name::Instance(at)),
            (_, Kind::Area | Kind::Pool) => Heading { pool: Some(at), name: Name::Fixed("blocks") },
            (_, Kind::Caches) => within(Name::Fixed("caches")),
            (_, Kind::Cache) => within(Name::Cache(at)),
            (_, Kind::Thread) => within(Name::Fixed("threads")),
            (_, Kind::Session) => within(Name::Fixed("sessions")),
            (_, Kind::WorkArea) => within(Name::Fixed("work areas")),
        };
        places.insert(row.tag, place);
        *sums.entry(place).or_default() += row.in_use();
    }
    let holding = |(Heading { pool, name }, bytes)| Holding {
        pool: pool.map_or_else(|| "instance".into(), |at: usize| rows[at].name()),
        name: match name {
            Name::Fixed(name) => name.into(),
            Name::Cache(at) => rows[at].name(),
            Name::Instance(at) => rows[at].to_string(),
        },
        bytes,
    };
    let mut holdings: Vec<_> = sums.into_iter().filter(|(_, bytes)| *bytes != 0).map(holding).collect();
    holdings.sort_by_key(|holding| Reverse(holding.bytes));
    holdings
}

/// The open accounts of one kind, largest first.
pub(super) fn of_kind(rows: &[Row], kind: Kind) -> Vec<Holder> {
    let mut areas = HashMap::<Tag, usize>::new();
    for row in rows.iter().filter(|row| row.kind == Kind::WorkArea) {
        *areas.entry(row.parent).or_default() += row.in_use();
    }
    let holder = |row: &Row| Holder {
        name: row.name(),
        used: row.in_use() + areas.get(&row.tag).copied().unwrap_or(0),
        held: row.total,
        peak: row.peak,
        limit: Some(row.limit).filter(|&limit| limit != NO_LIMIT),
        private: row.thread != 0,
    };
    let mut holders: Vec<_> = rows.iter().filter(|row| row.kind == kind && !row.closed).map(holder).collect();
    holders.sort_by_key(|holder| Reverse(holder.used));
    holders
}
