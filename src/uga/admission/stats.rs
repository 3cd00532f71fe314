//! The counters of admission.

use std::time::Duration;

/// The counters of the sessions that came through [`admit`](crate::SessionBuilder::admit) or the HTTP layer.
///
/// ```
/// let memory = granule::instance();
/// drop(memory.session("import").admit_blocking()?);
/// let admission = memory.report().admission;
/// assert_eq!((admission.admitted, admission.waiting), (1, 0));
/// assert_eq!(admission.routes[0].name, "import");
/// # Ok::<(), granule::Error>(())
/// ```
#[derive(Clone, Debug, Default, PartialEq, Eq)]
#[cfg_attr(feature = "serde", derive(serde::Serialize))]
#[non_exhaustive]
pub struct AdmissionStats {
    /// The sessions that were admitted and are still open, with those that are paused.
    pub running: usize,
    /// The sessions that are paused until there is room for them to grow.
    pub paused: usize,
    /// The length of the queue.
    pub waiting: usize,
    /// How many sessions have been admitted.
    pub admitted: u64,
    /// How many have left the queue, whether they were admitted, shed or cancelled.
    pub waited: u64,
    /// The sum of their times in the queue.
    pub wait_time: Duration,
    /// The longest of those times.
    pub longest_wait: Duration,
    /// How many were shed because they had waited for `admission_timeout`.
    pub shed_at_deadline: u64,
    /// How many were shed because the queue had `admission_queue` waiters.
    pub shed_queue_full: u64,
    /// How many were ended to make room for the others.
    pub ended: u64,
    /// How many had passed their own limits when they closed.
    pub over_limit: u64,
    /// How many had put blocks into the overflow file when they closed. This also counts sessions from `open`.
    pub overflowed: u64,
    /// How many were paused, and then resumed without room because no other session was getting on.
    pub stalled: u64,
    /// The bytes that the process's overflow file has on the disk.
    pub overflow_used: usize,
    /// The figures for each name, in the order in which the names first came.
    pub routes: Vec<RouteStats>,
}

/// The admitted sessions of one name, such as a route of a web service. [`AdmissionStats`] has an example.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
#[cfg_attr(feature = "serde", derive(serde::Serialize))]
#[non_exhaustive]
pub struct RouteStats {
    /// The name. Names are bounded in number, and the rest count as `other`.
    pub name: String,
    /// Its waiters in the queue.
    pub waiting: usize,
    /// How many have been admitted.
    pub admitted: u64,
    /// How many were shed, for either cause.
    pub shed: u64,
    /// How many were ended to make room.
    pub ended: u64,
    /// How many passed their own limits.
    pub over_limit: u64,
    /// The bytes that the next one is expected to take, if any has been measured.
    pub expected: Option<usize>,
    /// The most that one of them has held in memory, with its running cache loads.
    pub peak: usize,
}
