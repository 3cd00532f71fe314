//! Counts of the ledger's work on this thread. They exist only in the unit tests, which bound costs by them.

#[cfg(all(test, not(granule_loom)))]
thread_local! {
    /// How often the lock was taken, and how many accounts were visited by walks.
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
pub(super) fn note_visit() {
    #[cfg(all(test, not(granule_loom)))]
    EFFORT.with(|effort| effort.update(|(locks, visits)| (locks, visits + 1)));
}
