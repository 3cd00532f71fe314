//! Charging the entered owner. The thread draws credit from its account in steps, and spends and
//! regains it block by block with no atomic operation.
//!
//! ```text
//! net bytes allocated in this scope = drawn - credit
//! ```

use std::alloc::Layout;
use std::marker::PhantomData;
use std::ptr::NonNull;

use super::local::{Local, local};
use super::{block, keeper};
use crate::budget::{self, CREDIT_MAX, CREDIT_STEP, Mode, Refusal, Tag};
use crate::error::Error;

/// Who pays for a block, and what a limit means to them.
#[derive(Clone, Copy)]
pub(crate) struct Payer {
    /// `NONE` for a plain block of this thread. Any other account must have a live handle, or a
    /// live block, which keeps its slot in its instance.
    pub(crate) tag: Tag,
    pub(crate) mode: Mode,
}

impl Payer {
    /// Allocates a block, whichever owner is entered. The layout must not be empty.
    pub(crate) fn allocate(self, layout: Layout) -> Result<NonNull<u8>, Refusal> {
        assert!(layout.size() != 0);
        block::allocate(local(), layout, false, self)
    }

    /// # Safety
    /// As for [`Owner::resize`](super::Owner::resize).
    pub(crate) unsafe fn resize(self, block: NonNull<u8>, old: Layout, new: Layout) -> Result<NonNull<u8>, Refusal> {
        // SAFETY: the caller's promise.
        unsafe { block::resize(local(), block, old, new, self) }
    }
}

impl Local {
    /// The payer of an ordinary allocation.
    #[inline]
    pub(super) fn payer(&self) -> Payer {
        Payer { tag: self.owner.get(), mode: Mode::Soft }
    }

    /// Charges `bytes` to `tag`, which must not be `NONE`.
    #[inline]
    pub(super) fn pay(&self, tag: Tag, bytes: usize, mode: Mode) -> Result<(), Refusal> {
        if tag != self.owner.get() {
            return self.draw(tag, bytes, 0, mode).map(drop);
        }
        let mut credit = self.credit.get();
        if credit < bytes {
            let drawn = self.draw(tag, bytes - credit, CREDIT_STEP, mode).map_err(|refusal| refusal.of(bytes))?;
            self.drawn.set(self.drawn.get() + drawn as isize);
            credit += drawn;
        }
        self.credit.set(credit - bytes);
        Ok(())
    }

    #[inline]
    fn draw(&self, tag: Tag, need: usize, extra: usize, mode: Mode) -> Result<usize, Refusal> {
        budget::draw(tag, need, extra, Mode::Try).or_else(|refusal| {
            keeper::wait_for_room(self, refusal);
            budget::draw(tag, need, extra, mode)
        })
    }

    /// Credits `bytes` to `tag`, which must not be `NONE`.
    #[inline]
    pub(super) fn refund(&self, tag: Tag, bytes: usize) {
        if tag != self.owner.get() {
            return budget::give(tag, bytes);
        }
        self.credit.set(self.credit.get() + bytes);
        if self.credit.get() > CREDIT_MAX {
            self.settle(CREDIT_STEP);
        }
    }

    /// Gives back all of the credit but `keep`, which must not be more than there is.
    #[inline(never)]
    pub(super) fn settle(&self, keep: usize) {
        let surplus = self.credit.replace(keep) - keep;
        if surplus != 0 {
            self.drawn.set(self.drawn.get() - surplus as isize);
            budget::give(self.owner.get(), surplus);
        }
    }

    /// Makes `owner` current, and returns the scope that it replaces.
    #[inline(always)]
    fn switch(&self, owner: Tag, drawn: isize) -> (Tag, isize) {
        if self.credit.get() != 0 {
            self.settle(0);
        }
        let left = (self.owner.get(), self.drawn.replace(drawn));
        self.set_owner(owner);
        left
    }
}

/// While this lives, an owner is current on this thread. Scopes must end in the reverse order of their
/// starts, so none may reach a user's hands.
pub(crate) struct Scope {
    outer: (Tag, isize),
    here: PhantomData<*const ()>,
}

impl Scope {
    #[inline]
    pub(super) fn enter(owner: Tag) -> Self {
        Self { outer: local().switch(owner, 0), here: PhantomData }
    }

    /// Returns the bytes that this thread allocated for the owner meanwhile, less those that it freed.
    /// Scopes inside it are not counted.
    #[inline]
    pub(crate) fn leave(self) -> isize {
        local().drawn.get() - local().credit.get() as isize
    }
}

impl Drop for Scope {
    #[inline]
    fn drop(&mut self) {
        local().switch(self.outer.0, self.outer.1);
    }
}

/// Runs `work` with its allocations charged to this thread, whatever session, pool or work area is
/// entered. It is for what belongs to the process, such as a table that is filled on first use.
///
/// ```
/// # #[global_allocator] static ALLOC: granule::Granule = granule::Granule::new();
/// # fn main() -> Result<(), granule::Error> {
/// let session = granule::instance().session("alice").open()?;
/// let table = session.enter(|| granule::outside(|| vec![0u8; 1 << 20]));
/// assert!(session.used() < table.len());
/// # Ok(()) }
/// ```
#[inline]
pub fn outside<R>(work: impl FnOnce() -> R) -> R {
    let _scope = Scope::enter(Tag::NONE);
    work()
}

/// The entered owner, if there is one.
#[inline]
pub(crate) fn current() -> Option<Tag> {
    Some(local().owner.get()).filter(|&owner| owner != Tag::NONE)
}

/// Puts a refusal into words. The error is the caller's, whichever owner is entered.
#[cold]
pub(crate) fn explain(refusal: Refusal) -> Error {
    outside(|| refusal.into())
}
