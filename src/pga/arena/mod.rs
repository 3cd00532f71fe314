//! Bump allocation.
//!
//! ```text
//! values  the typed methods     supply  who pays for chunks, the limit, spare chunks
//! bump    carving chunks        chunk  a block of the heap, and lists of them
//! ```

mod bump;
mod chunk;
mod supply;
mod values;

use std::cell::Cell;
use std::fmt;

use bump::{Bump, LARGEST_CHUNK};
use supply::{ChunkSupply, Sponsor};

use super::WorkArea;
use crate::budget::{Mode, NO_LIMIT, Refusal, Tag};
use crate::error::{Error, Shortage};
use crate::heap;
use crate::sync::per_thread;

/// Allocates by moving a pointer, and frees everything at once. Values in it are never dropped.
///
/// `&Arena` is an [`Allocator`](allocator_api2::alloc::Allocator), whose last block grows in place.
///
/// ```
/// use granule::Arena;
/// use granule::allocator_api2::vec::Vec;
///
/// let mut arena = Arena::new();
/// let mut words = Vec::new_in(&arena);
/// words.push(&*arena.alloc_str("pear"));
/// assert_eq!(words, ["pear"]);
/// drop(words);
/// arena.reset();
/// ```
///
/// An arena is charged to the session that was entered when it was made, or else to the thread. The `try_` methods are
/// refused at that session's limit. The other methods go past that limit, as a plain `Vec` would, which makes the
/// session's `check` fail. No method goes past the arena's [own limit](Self::set_limit).
///
/// A reference cannot be used after a reset:
///
/// ```compile_fail,E0502
/// let mut arena = granule::Arena::new();
/// let number = arena.alloc(7);
/// arena.reset();
/// assert_eq!(*number, 7);
/// ```
///
/// Nor can an iterator:
///
/// ```compile_fail,E0502
/// let mut arena = granule::Arena::new();
/// let mut numbers = granule::allocator_api2::vec![in &arena; 1, 2, 3].into_iter();
/// arena.reset();
/// assert_eq!(numbers.next(), Some(1));
/// ```
///
/// An arena can go to another thread, but a collection that allocates in it cannot:
///
/// ```compile_fail,E0277
/// let arena = granule::Arena::new();
/// let mut numbers = granule::allocator_api2::vec::Vec::new_in(&arena);
/// std::thread::scope(|threads| {
///     threads.spawn(move || numbers.push(1));
/// });
/// ```
#[doc(alias = "Bump", alias = "call heap")]
pub struct Arena(Bump);

// SAFETY: it owns its chunks, which any thread may free. Only scopes point at other arenas or are pointed
// at without a borrow, and a scope is only ever lent by shared reference.
unsafe impl Send for Arena {}

static_assertions::assert_not_impl_any!(Arena: Sync);

heap::allocator!([] & Arena, |this| &this.0);

/// What a thread's scratch arena keeps between calls.
const SCRATCH_RETAINED: usize = 128 << 10;

per_thread! {
    static SCRATCH: Arena = Arena::with(Sponsor::Scratch(Cell::new(false)), SCRATCH_RETAINED);
}

impl Arena {
    #[inline]
    const fn with(sponsor: Sponsor, retained: usize) -> Self {
        Self(Bump::new(ChunkSupply::new(sponsor, retained)))
    }

    /// An empty arena. It takes its first chunk when it is first used.
    #[inline]
    pub fn new() -> Self {
        Self::with(Sponsor::current(), LARGEST_CHUNK)
    }

    /// An arena that starts with room for `bytes`. It keeps that room after a [`reset`](Self::reset).
    ///
    /// ```
    /// let mut arena = granule::Arena::with_capacity(100_000);
    /// arena.alloc_str("pear");
    /// arena.reset();
    /// assert!(arena.used() >= 100_000);
    /// ```
    ///
    /// # Panics
    /// If the process's limit or the system refuses.
    #[track_caller]
    pub fn with_capacity(bytes: usize) -> Self {
        match Self::reserving(bytes, Mode::Soft) {
            Ok(arena) => arena,
            Err(error) => panic!("{error}"),
        }
    }

    /// The fallible form of [`with_capacity`](Self::with_capacity).
    ///
    /// # Errors
    /// If the entered session's limit, the process's or the system refuses.
    pub fn try_with_capacity(bytes: usize) -> Result<Self, Error> {
        Self::reserving(bytes, Mode::Hard)
    }

    fn reserving(bytes: usize, mode: Mode) -> Result<Self, Error> {
        let mut arena = Self::new();
        arena.0.reserve(bytes, mode).ok_or_else(|| arena.error())?;
        arena.set_retained(arena.retained().max(arena.used()));
        Ok(arena)
    }

    /// Lends `work` an inner arena, and rewinds it when `work` returns or panics. Scopes nest, and
    /// count towards this arena's limit. This arena stays usable, for what is to outlast the scope.
    ///
    /// ```
    /// let arena = granule::Arena::new();
    /// let kept = arena.scope(|inner| {
    ///     let text = inner.alloc_str("apple pear");
    ///     text.make_ascii_uppercase();
    ///     arena.alloc_str(&text[6..])
    /// });
    /// assert_eq!(kept, "PEAR");
    /// ```
    ///
    /// Nothing of the inner arena can leave:
    ///
    /// ```compile_fail
    /// let arena = granule::Arena::new();
    /// let escaped = arena.scope(|inner| inner.alloc(7));
    /// ```
    #[inline]
    pub fn scope<R>(&self, work: impl FnOnce(&Self) -> R) -> R {
        struct Rewind<'a>(&'a Bump);
        impl Drop for Rewind<'_> {
            #[inline]
            fn drop(&mut self) {
                self.0.supply.leave();
                // SAFETY: the borrow that `work` had is over, and with it every block's.
                unsafe { self.0.release() }
            }
        }
        // SAFETY: the inner arena ends in this call, during which `self` is borrowed.
        let inner = Self(Bump::new(unsafe { self.0.supply.for_scope() }));
        let _rewind = Rewind(&inner.0);
        // SAFETY: `_rewind` borrows the supply until it has made it leave.
        unsafe { inner.0.supply.enter() };
        work(&inner)
    }

    /// Lends `work` a [scope](Self::scope) of this thread's scratch arena. Calls may nest.
    ///
    /// The thread keeps up to 128 KiB for the next call. What `work` needs beyond that is charged to
    /// the entered session, if there is one.
    ///
    /// ```
    /// let numbers = [3, 1, 2];
    /// let median = granule::Arena::scratch(|arena| *arena.alloc_slice_copy(&numbers).select_nth_unstable(1).1);
    /// assert_eq!(median, 2);
    /// ```
    #[inline]
    pub fn scratch<R>(work: impl FnOnce(&Self) -> R) -> R {
        match SCRATCH.try_with(|_| ()) {
            Ok(()) => SCRATCH.with(|arena| arena.scope(work)),
            Err(_exiting) => work(&Self::new()),
        }
    }

    /// Frees everything in the arena. It keeps chunks up to the [retained size](Self::set_retained),
    /// and returns the rest to the heap.
    ///
    /// ```
    /// let mut arena = granule::Arena::new();
    /// for line in ["one pear", "two figs"] {
    ///     arena.alloc_str(line).make_ascii_uppercase();
    ///     // The next line reuses the same memory.
    ///     arena.reset();
    /// }
    /// ```
    #[inline]
    pub fn reset(&mut self) {
        self.0.reset();
    }

    /// The bytes that the arena holds: its chunks, full or not, and those of its scopes.
    #[doc(alias = "allocated_bytes")]
    pub fn used(&self) -> usize {
        self.0.supply.used()
    }

    /// The bytes that are left in the current chunk.
    pub fn chunk_capacity(&self) -> usize {
        self.0.room()
    }

    /// The most bytes that the arena may hold, if there is a limit.
    #[doc(alias = "allocation_limit")]
    pub fn limit(&self) -> Option<usize> {
        Some(self.0.supply.limit.get()).filter(|&limit| limit != NO_LIMIT)
    }

    /// Sets the most bytes that the arena may hold. If it already holds more, it takes no new chunk until a reset has
    /// brought it under the limit.
    ///
    /// ```
    /// use granule::{Arena, KIB};
    ///
    /// let arena = Arena::new();
    /// arena.set_limit(64 * KIB);
    /// assert!(arena.try_alloc_slice_fill_copy(KIB, 0u8).is_ok());
    /// assert!(arena.try_alloc_slice_fill_copy(128 * KIB, 0u8).is_err());
    /// assert!(arena.last_refusal().is_some());
    /// ```
    #[doc(alias = "set_allocation_limit")]
    pub fn set_limit(&self, bytes: usize) {
        self.0.supply.set_limit(bytes);
    }

    /// Removes the limit.
    pub fn remove_limit(&self) {
        self.set_limit(NO_LIMIT);
    }

    /// The most bytes of empty chunks that the arena keeps after a reset or a scope.
    pub fn retained(&self) -> usize {
        self.0.supply.retained
    }

    /// Sets the most bytes of empty chunks that the arena keeps after a reset or a scope. The default is 1 MiB, or 0
    /// for the arena of a work area.
    ///
    /// ```
    /// let mut arena = granule::Arena::new();
    /// arena.set_retained(0);
    /// arena.alloc_slice_fill_copy(100_000, 0u8);
    /// arena.reset();
    /// assert_eq!(arena.used(), 0);
    /// ```
    pub fn set_retained(&mut self, bytes: usize) {
        self.0.supply.retained = bytes;
        self.0.supply.tidy();
    }

    /// Why the arena last refused a request, if it has.
    pub fn last_refusal(&self) -> Option<Error> {
        self.0.refusal.get().map(|_| self.error())
    }

    #[cold]
    fn error(&self) -> Error {
        heap::bookkeeping(|| match self.0.refusal.get().unwrap_or(Refusal::system(0)) {
            Refusal { requested, limit, by: Tag::NONE } if limit != NO_LIMIT => {
                let shortage = Shortage { requested, limit, account: "an arena".into(), holders: Vec::new() };
                Error::short(shortage, "reset the arena or raise its limit")
            }
            refusal => refusal.into(),
        })
    }

    #[cold]
    #[track_caller]
    fn fail(&self) -> ! {
        panic!("{}", self.error())
    }
}

impl WorkArea {
    /// Makes an arena that is charged to the area, and keeps the area open. No method of the arena goes past the area's
    /// limit, or past the grant of an area that cannot spill.
    ///
    /// ```
    /// let area = granule::instance().work_area("group by").limit(granule::MIB).open()?;
    /// let arena = area.arena();
    /// assert!(arena.alloc_str("key").len() <= area.used());
    /// assert!(arena.try_alloc_slice_fill_copy(2 * granule::MIB, 0u8).is_err());
    /// # Ok::<(), granule::Error>(())
    /// ```
    pub fn arena(&self) -> Arena {
        // What a reset kept would still count against the grant, after the spill that was to free it.
        Arena::with(Sponsor::Area(self.clone()), 0)
    }
}

impl Default for Arena {
    #[inline]
    fn default() -> Self {
        Self::new()
    }
}

impl fmt::Debug for Arena {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        out.debug_struct("Arena").field("used", &self.used()).field("limit", &self.limit()).finish_non_exhaustive()
    }
}
