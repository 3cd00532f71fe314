//! Counts of this thread's work. They exist only in the unit tests, which bound costs by them.

#[cfg(all(test, not(granule_loom)))]
thread_local! {
    /// How often the ledger was locked, and how many accounts, areas, scopes, caches, entries and readers were visited.
    pub(super) static EFFORT: std::cell::Cell<(usize, usize)> = const { std::cell::Cell::new((0, 0)) };
}

/// How often `work` takes the ledger's lock on this thread.
#[cfg(all(test, not(granule_loom)))]
pub(crate) fn ledger_locks(work: impl FnOnce()) -> usize {
    let before = EFFORT.get().0;
    work();
    EFFORT.get().0 - before
}

#[inline(always)]
pub(super) fn note_lock() {
    #[cfg(all(test, not(granule_loom)))]
    EFFORT.with(|effort| effort.update(|(locks, visits)| (locks + 1, visits)));
}

#[inline(always)]
pub(crate) fn note_visits(_count: usize) {
    #[cfg(all(test, not(granule_loom)))]
    EFFORT.with(|effort| effort.update(|(locks, visits)| (locks, visits + _count)));
}

/// The visits that `work` makes for each of its `operations`.
#[cfg(all(test, not(granule_loom)))]
pub(crate) fn visits_each(operations: usize, work: impl FnOnce()) -> f64 {
    let before = EFFORT.get().1;
    work();
    (EFFORT.get().1 - before) as f64 / operations as f64
}
