//! What is known of each name: what its sessions take, who waits under it, and what it has left behind.

use std::collections::{BTreeMap, HashMap};
use std::sync::Arc;
use std::time::Duration;

use super::stats::RouteStats;
use crate::budget::{AccountSlot, NameKey};
use crate::sync::atomic::AtomicUsize;
use crate::sync::atomic::Ordering::Relaxed;

/// The most names that a gate tells apart. A client can make up paths, so those get only a part of them.
const NAMES_MAX: usize = 500;
const PATHS_MAX: usize = 200;
const NAME_BYTES_MAX: usize = 200;
const OTHER: &str = "other";

/// An expectation moves this part of the way to a larger figure, and [`FALL_PART`] of the way to a smaller one.
const RISE_PART: usize = 2;
const FALL_PART: usize = 8;

/// A name with fewer closed sessions than this is *new*. When [`SURPRISES_SHARED`] new names have been outgrown in a
/// row, all new names are expected to take more.
const CLOSES_TO_KNOW: u32 = 4;
const SURPRISES_SHARED: usize = 3;

/// A name is hoarding if its leftovers have grown by this part of a margin, while those of all have grown by a margin.
const HOARD_PART: usize = 64;
/// When this many names are hoarding, a new name is taken to be one more of them.
const HOARDERS_FOR_SUSPICION: usize = 4;

/// Where a session's name is from.
#[derive(Clone, Copy, PartialEq, Eq)]
#[cfg_attr(not(feature = "http"), allow(dead_code, reason = "only the layer takes names from clients"))]
pub(crate) enum Naming {
    Program,
    Client,
}

pub(super) struct Route {
    pub(super) name: Arc<str>,
    /// `None` for `other`, whose sessions may have names of their own.
    key: Option<NameKey>,
    instance: &'static AccountSlot,
    /// It is 0 until a session has been measured.
    pub(super) expected: Arc<AtomicUsize>,
    /// About how long its sessions stay open.
    pub(super) duration: Duration,
    /// How many of its sessions have closed, and when the last did.
    pub(super) closes: u32,
    pub(super) last_close: Duration,
    /// How many of its guests are young, and how many have been shown to be safe at once.
    pub(super) young: usize,
    pub(super) proven: usize,
    /// The sum of its guests' claims.
    pub(super) claims: usize,
    /// What its sessions have left behind since the queue was last empty.
    left_lately: usize,
    /// The place of each waiter, by its number.
    pub(super) queue: BTreeMap<u64, usize>,
    /// While it is being served without room: the least that it has had left behind, and what it has added to that.
    hoard: Option<(usize, usize)>,
    pub(super) counts: RouteStats,
}

impl Route {
    /// Notes that one of its sessions took `bytes`.
    pub(super) fn learn(&mut self, bytes: usize) {
        let expected = match self.expected.load(Relaxed) {
            0 => bytes,
            old if bytes > old => old + (bytes - old).div_ceil(RISE_PART),
            old => old - (old - bytes) / FALL_PART,
        };
        // Each poll of its sessions reads this, so an equal figure is not written.
        if expected.max(1) != self.expected.load(Relaxed) {
            self.expected.store(expected.max(1), Relaxed);
        }
    }

    pub(super) fn expectation(&self) -> Option<usize> {
        Some(self.expected.load(Relaxed)).filter(|&bytes| bytes != 0)
    }

    /// What decides its turn in the queue. Its leftovers count, or it could take all of the room a session at a time.
    pub(super) fn share(&self) -> usize {
        self.claims.saturating_add(self.left_lately)
    }

    /// Notes that one of its sessions is closing with `bytes` in use.
    pub(super) fn note_left(&mut self, bytes: usize) {
        self.left_lately = self.left_lately.saturating_add(bytes);
        self.review_hoard();
    }

    /// What its closed sessions have left in use. For `other`, that of all names has to do.
    fn left(&self) -> usize {
        self.key.map_or_else(|| self.instance.held(), NameKey::left)
    }

    fn review_hoard(&mut self) {
        if let Some((least, _)) = self.hoard {
            let left = self.left();
            self.hoard = Some((left.min(least), left.saturating_sub(least)));
        }
    }

    fn hoarded(&self) -> usize {
        self.hoard.map_or(0, |(_, added)| added)
    }
}

#[derive(Default)]
pub(super) struct Routes {
    pub(super) all: Vec<Route>,
    numbers: HashMap<Arc<str>, usize, foldhash::fast::RandomState>,
    paths: usize,
    /// The routes that are being served without room.
    on_credit: Vec<usize>,
    /// The new routes that have been outgrown. They are forgotten when none of them has a guest.
    surprised: Vec<usize>,
}

impl Routes {
    /// The number of the route for a name.
    pub(super) fn find(&mut self, instance: &'static AccountSlot, name: &str, naming: Naming) -> usize {
        if let Some(&number) = self.numbers.get(name) {
            return number;
        }
        let is_path = naming == Naming::Client;
        let is_full = self.all.len() >= NAMES_MAX || is_path && self.paths >= PATHS_MAX;
        if name != OTHER && (is_full || name.is_empty() || name.len() > NAME_BYTES_MAX) {
            return self.find(instance, OTHER, Naming::Program);
        }
        self.paths += usize::from(is_path);
        let name = Arc::<str>::from(name);
        self.numbers.insert(name.clone(), self.all.len());
        self.all.push(Route {
            key: (*name != *OTHER).then(|| NameKey::of(instance.tag(), &name)),
            instance,
            name,
            expected: Arc::new(AtomicUsize::new(0)),
            duration: Duration::ZERO,
            closes: 0,
            last_close: Duration::ZERO,
            young: 0,
            proven: 0,
            claims: 0,
            left_lately: 0,
            queue: BTreeMap::new(),
            hoard: None,
            counts: RouteStats::default(),
        });
        self.all.len() - 1
    }

    /// Notes that a running session holds `bytes`, which is more than its route was expected to take.
    pub(super) fn note_outgrown(&mut self, number: usize, bytes: usize) {
        let is_new = |route: &Route| route.closes < CLOSES_TO_KNOW;
        self.all[number].learn(bytes);
        if !is_new(&self.all[number]) {
            return;
        } else if self.surprised.len() < SURPRISES_SHARED && !self.surprised.contains(&number) {
            self.surprised.push(number);
        }
        if self.surprised.len() >= SURPRISES_SHARED {
            // A route with no guest runs no risk, and is left as it is.
            let others = self.all.iter_mut().filter(|route| is_new(route) && route.young != 0);
            others
                .filter(|route| route.expectation().is_some_and(|old| old < bytes))
                .for_each(|route| route.learn(bytes));
        }
    }

    /// Whether a route is what keeps memory short, because its sessions go on leaving more behind. Such a route is not
    /// served without room. The first call starts to watch it, until [`Routes::note_room`].
    pub(super) fn is_hoarding(&mut self, number: usize, margin: usize) -> bool {
        let route = &mut self.all[number];
        if route.hoard.is_none() {
            route.hoard = Some((usize::MAX, 0));
            self.on_credit.push(number);
        }
        route.review_hoard();
        let hoards = |route: &Route| route.hoarded() > margin / HOARD_PART;
        let watched = || self.on_credit.iter().map(|&number| &self.all[number]);
        let is_suspect = match self.all[number].expectation() {
            Some(_) => hoards(&self.all[number]),
            None => watched().filter(|route| hoards(route)).count() >= HOARDERS_FOR_SUSPICION,
        };
        is_suspect && watched().map(Route::hoarded).sum::<usize>() > margin
    }

    /// Notes that there was room for a session of this route.
    #[inline]
    pub(super) fn note_room(&mut self, number: usize) {
        if self.all[number].hoard.take().is_some() {
            self.on_credit.retain(|&other| other != number);
        }
    }

    /// Takes in what has been freed of the routes' leftovers.
    pub(super) fn review(&mut self, is_anyone_waiting: bool) {
        if self.surprised.iter().all(|&number| self.all[number].claims == 0) {
            self.surprised.clear();
        }
        for route in &mut self.all {
            route.review_hoard();
            if route.left_lately != 0 {
                route.left_lately = if is_anyone_waiting { route.left_lately.min(route.left()) } else { 0 };
            }
        }
    }
}
