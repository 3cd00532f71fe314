//! The mark of a thread that has something which a reclaimer may need.

use std::cell::Cell;
use std::marker::PhantomData;

use super::primitives::per_thread;

per_thread! {
    static HOLDS: Cell<u32> = Cell::new(0);
}

per_thread! {
    /// How many of the holds are [`LocklessHold`]s.
    static LOCKLESS: Cell<u32> = Cell::new(0);
}

/// While one of these lives, its thread neither runs a reclaimer nor waits for one, and drops no cached value.
/// Any of those may need what the thread has.
///
/// The guard of every [`Lock`](super::Lock) and [`Mutex`](super::Mutex) has one, so code seldom makes its own.
/// Holds are counted, and may end in any order.
pub(crate) struct Hold(PhantomData<*const ()>);

impl Hold {
    #[inline]
    pub(crate) fn new() -> Self {
        HOLDS.with(|holds| holds.set(holds.get() + 1));
        Self(PhantomData)
    }

    /// Whether this thread has a hold.
    #[inline]
    pub(crate) fn any() -> bool {
        HOLDS.with(Cell::get) != 0
    }

    /// Whether this thread has a hold that is not a [`LocklessHold`].
    pub(crate) fn any_lock() -> bool {
        HOLDS.with(Cell::get) != LOCKLESS.with(Cell::get)
    }
}

impl Drop for Hold {
    #[inline]
    fn drop(&mut self) {
        HOLDS.with(|holds| holds.set(holds.get() - 1));
    }
}

/// A hold that stands for none of the crate's locks. Its thread does wait for a reclaimer if it would be refused memory
/// otherwise.
pub(crate) struct LocklessHold(Hold);

impl LocklessHold {
    #[inline]
    pub(crate) fn new() -> Self {
        LOCKLESS.with(|holds| holds.set(holds.get() + 1));
        Self(Hold::new())
    }
}

impl Drop for LocklessHold {
    #[inline]
    fn drop(&mut self) {
        LOCKLESS.with(|holds| holds.set(holds.get() - 1));
    }
}
