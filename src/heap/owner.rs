//! An owner of blocks: what sessions, pools, caches and work areas are made of.

use std::alloc::Layout;
use std::ops::Deref;
use std::ptr::NonNull;
use std::sync::Arc;

use super::handle::RawAllocator;
use super::local::local;
use super::meter::Payer;
use super::scope::{Scope, bookkeeping};
use super::small::Taken;
use super::{block, small, upcalls};
use crate::budget::{Account, Kind, Mode, Refusal};
use crate::sync::atomic::AtomicUsize;
use crate::sync::atomic::Ordering::Relaxed;
use crate::sync::global;

/// The largest single stated charge. Hundreds of them can be summed without overflow.
const STATED_MAX: usize = isize::MAX as usize >> (usize::BITS / 4);

global! {
    /// The bytes of [`Owner::charge`], for the audit.
    pub(super) static STATED: AtomicUsize = AtomicUsize::new(0);
}

/// An account that blocks can be charged to, from any number of threads at once. Its blocks may
/// outlive it, and any of the heap's ways to free will do for them.
pub(crate) struct Owner(Account);

static_assertions::assert_impl_all!(Owner: Send, Sync);

impl Owner {
    /// Opens an owner under `parent`. Pass `NO_LIMIT` for none.
    pub(crate) fn open(parent: &Account, kind: Kind, name: &str, limit: usize) -> Result<Self, Refusal> {
        let name = (!name.is_empty()).then(|| bookkeeping(|| Arc::from(name)));
        Self::open_named(parent, kind, name, limit)
    }

    pub(crate) fn open_named(
        parent: &Account,
        kind: Kind,
        name: Option<Arc<str>>,
        limit: usize,
    ) -> Result<Self, Refusal> {
        parent.open(kind, name, limit).map(Self)
    }

    /// Runs `work` with this thread's ordinary allocations charged here. Limits are soft for them.
    #[inline]
    pub(crate) fn enter<R>(&self, work: impl FnOnce() -> R) -> R {
        self.measure(work).0
    }

    /// [`Owner::enter`], and also the bytes that `work` left allocated on this thread. Scopes
    /// inside it are not counted, and freeing the owner's older blocks counts against it.
    #[inline]
    pub(crate) fn measure<R>(&self, work: impl FnOnce() -> R) -> (R, isize) {
        let scope = self.scope();
        (work(), scope.leave())
    }

    /// [`Owner::measure`] without a closure.
    #[inline]
    pub(crate) fn scope(&self) -> Scope {
        Scope::enter(self.tag())
    }

    /// The bytes in use. Each other thread that is inside the owner may add up to `CREDIT_MAX`.
    pub(crate) fn used(&self) -> usize {
        self.settle();
        self.0.used()
    }

    /// Gives back the credit that this thread has drawn ahead.
    pub(crate) fn settle(&self) {
        if local().owner.get() == self.tag() {
            local().settle(0);
        }
        self.flush_home();
    }

    /// The payer of a hard request. Credit that was drawn softly must not get it past the limit.
    #[inline]
    fn payer(&self, requested: usize) -> Result<Payer, Refusal> {
        if !self.is_solvent() {
            self.admit_overdrawn(requested)?;
        }
        Ok(Payer { tag: self.tag(), mode: Mode::Hard })
    }

    /// Refuses if the owner is closed or past its own limit. Otherwise it leaves this thread no credit, so that the
    /// ledger judges the request.
    #[cold]
    fn admit_overdrawn(&self, requested: usize) -> Result<(), Refusal> {
        if !self.is_open() {
            return Err(Refusal::closed(self.tag()));
        }
        self.settle();
        if self.total() > self.limit() && self.used() > self.limit() {
            return Err(Refusal { requested, limit: self.limit(), by: self.tag() });
        }
        Ok(())
    }

    /// Lets reclaimers make room under the limit that the refusal names, and waits for them.
    pub(crate) fn wait_for_room(&self, refusal: Refusal) {
        upcalls::wait_for_room(refusal);
    }

    /// Allocates a block within every limit. The layout must not be empty.
    #[inline]
    pub(crate) fn allocate(&self, layout: Layout, zeroed: bool) -> Result<NonNull<u8>, Refusal> {
        assert!(layout.size() != 0);
        let local = local();
        let payer = self.payer(layout.size())?;
        if let Some(class) = local.fast_class(layout).filter(|_| !zeroed && local.owner.get() == self.tag()) {
            // SAFETY: this owner is entered.
            unsafe {
                match small::take_owned(local, class) {
                    Taken::Ready(block) => return Ok(block),
                    Taken::Foreign(block) => return small::settle_foreign(block, class),
                    Taken::Nothing => {}
                }
            }
        }
        block::allocate(local, layout, zeroed, payer)
    }

    /// Resizes a block within every limit. Shrinking is refused only if the process has no room.
    ///
    /// # Safety
    /// The caller must have a block of the heap with the old layout, and give it up if this
    /// succeeds. The new layout must not be empty.
    pub(crate) unsafe fn resize(&self, block: NonNull<u8>, old: Layout, new: Layout) -> Result<NonNull<u8>, Refusal> {
        let local = local();
        let payer = match new.size() < old.size() {
            true => Payer { tag: self.tag(), mode: Mode::Quiet },
            false => self.payer(new.size())?,
        };
        // SAFETY: the caller's promise.
        unsafe { block::resize(local, block, old, new, payer) }
    }

    /// Frees a block of any owner.
    ///
    /// # Safety
    /// The caller must give up a block of the heap, with this layout.
    #[inline]
    pub(crate) unsafe fn free(block: NonNull<u8>, layout: Layout) {
        // SAFETY: the caller's promise.
        unsafe { small::dealloc(block.as_ptr(), layout) }
    }

    /// Charges bytes that the heap cannot see as this owner's. They count in every account but the
    /// process's, until [`Owner::uncharge`], which must come before the owner is dropped.
    pub(crate) fn charge(&self, bytes: usize, mode: Mode) -> Result<(), Refusal> {
        if bytes > STATED_MAX {
            return Err(Refusal::system(bytes));
        }
        let local = local();
        let Payer { tag, mode } = local.prepare(Payer { tag: self.tag(), mode });
        local.pay(tag, bytes, mode)?;
        STATED.fetch_add(bytes, Relaxed);
        upcalls::wait_if_pressed();
        Ok(())
    }

    pub(crate) fn uncharge(&self, bytes: usize) {
        STATED.fetch_sub(bytes, Relaxed);
        local().refund(self.tag(), bytes);
    }
}

impl Deref for Owner {
    type Target = Account;
    #[inline]
    fn deref(&self) -> &Account {
        &self.0
    }
}

// SAFETY: the heap's blocks are valid until they are freed, whatever becomes of the owner.
unsafe impl RawAllocator for Owner {
    #[inline]
    fn raw_allocate(&self, layout: Layout, zeroed: bool) -> Option<NonNull<u8>> {
        self.allocate(layout, zeroed).map_err(|refusal| self.note(refusal)).ok()
    }

    #[inline]
    unsafe fn raw_free(&self, block: NonNull<u8>, layout: Layout) {
        // SAFETY: the caller's promise.
        unsafe { Self::free(block, layout) }
    }

    #[inline]
    unsafe fn raw_resize(&self, block: NonNull<u8>, old: Layout, new: Layout) -> Option<NonNull<u8>> {
        // SAFETY: the caller's promise.
        unsafe { self.resize(block, old, new) }.map_err(|refusal| self.note(refusal)).ok()
    }
}
