//! What a thread is working for: a session, and perhaps a cache's load.
//!
//! The entered owner says who pays for a block. That is not always the session: inside a load it is the cache. A *frame*
//! says whose work it is all the same, so that the work can be checked, held to a limit, and passed to another thread.

use std::any::Any;
use std::cell::Cell;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicBool, AtomicIsize};
use std::sync::{Arc, OnceLock};

use crate::budget::{Account, Tag};
use crate::error::Error;
use crate::sync::per_thread;

/// A session, as the floors below it see it. All but the last two are called inside the allocator.
pub(crate) trait Patron: Any + Send + Sync {
    fn account(&self) -> &Account;
    /// What its running loads have allocated.
    fn loading(&self) -> usize;
    fn note_loading(&self, change: isize);
    /// What it could take without a cache or another session giving way.
    fn free_room(&self) -> usize;
    fn note_overflow(&self, bytes: usize);
    /// A handle of the session, if its loads are held to its limit.
    fn sponsor(&self) -> Option<Box<dyn Patron>>;
    fn check(&self) -> Result<(), Error>;
}

/// A handle that keeps a cache's account open.
pub(crate) type CacheAccount = Arc<dyn AsRef<Account> + Send + Sync>;

/// What a [`CacheAccount`] can be made from.
pub(crate) trait LendsAccount: Sync {
    fn lend(&self) -> CacheAccount;
}

impl<T: AsRef<Account> + Send + Sync + 'static> LendsAccount for Arc<T> {
    fn lend(&self) -> CacheAccount {
        self.clone()
    }
}

/// The record of a load that has a sponsor, or that other threads take part in.
pub(crate) struct SharedLoad {
    pub(super) cache: CacheAccount,
    pub(super) sponsor: Option<Box<dyn Patron>>,
    /// What counts against the sponsor.
    pub(super) counted: AtomicIsize,
    /// What the other threads have left allocated.
    pub(super) elsewhere: AtomicIsize,
    pub(super) is_over: AtomicBool,
}

impl SharedLoad {
    pub(super) fn uncount(&self) {
        self.sponsor.iter().for_each(|sponsor| sponsor.note_loading(-self.counted.swap(0, Relaxed)));
    }

    /// Its sponsor, if it has one and `payer` is its cache.
    fn sponsor_for(&self, payer: Tag) -> Option<&dyn Patron> {
        self.sponsor.as_deref().filter(|_| (*self.cache).as_ref().tag() == payer && !self.is_over.load(Relaxed))
    }
}

impl Drop for SharedLoad {
    /// Another thread may have counted something just as the load ended.
    fn drop(&mut self) {
        self.uncount();
    }
}

/// A load, as a frame has it.
#[derive(Clone, Copy)]
pub(super) enum LoadRef<'a> {
    /// It has no sponsor, and its record is made only if it is passed on.
    Alone(&'a dyn LendsAccount, &'a OnceLock<Arc<SharedLoad>>),
    Shared(&'a Arc<SharedLoad>),
}

#[derive(Clone, Copy, Default)]
pub(crate) struct WorkFrame<'a> {
    pub(super) patron: Option<&'a dyn Patron>,
    pub(super) load: Option<LoadRef<'a>>,
}

per_thread! {
    /// Null, or a frame on this thread's stack.
    static FRAME: Cell<*const WorkFrame<'static>> = Cell::new(std::ptr::null());
}

/// Runs `work` in a frame, or in none.
#[inline(always)]
pub(super) fn within<R>(frame: Option<&WorkFrame<'_>>, work: impl FnOnce() -> R) -> R {
    struct Outer(*const WorkFrame<'static>);
    impl Drop for Outer {
        #[inline(always)]
        fn drop(&mut self) {
            FRAME.with(|frame| frame.set(self.0));
        }
    }
    let _outer =
        Outer(FRAME.with(|current| current.replace(frame.map_or(std::ptr::null(), std::ptr::from_ref).cast())));
    work()
}

/// Shows this thread's frame to `look`.
#[inline(always)]
pub(super) fn with_frame<R>(look: impl FnOnce(WorkFrame<'_>) -> R) -> R {
    // SAFETY: only `within` sets the pointer, and it borrows the frame until it has put the former one back. `look`
    // returns before that, and cannot keep the references, since it must accept any lifetime.
    look(unsafe { FRAME.with(Cell::get).as_ref() }.copied().unwrap_or_default())
}

/// Shows `look` the session that this thread is working for.
#[inline]
pub(crate) fn with_patron<R>(look: impl FnOnce(&dyn Patron) -> R) -> Option<R> {
    with_frame(|frame| frame.patron.map(look))
}

/// Runs `work` for a session. It does not enter that session's account.
#[inline(always)]
pub(crate) fn work_for<R>(patron: &dyn Patron, work: impl FnOnce() -> R) -> R {
    within(Some(&WorkFrame { patron: Some(patron), load: None }), work)
}

impl<'a> WorkFrame<'a> {
    /// The session whose limit bounds what `payer` is charged, if there is one.
    pub(super) fn answerable_for(self, payer: Tag) -> Option<&'a dyn Patron> {
        match self.load {
            Some(LoadRef::Shared(load)) => load.sponsor_for(payer),
            _ => self.patron.filter(|patron| patron.account().tag() == payer),
        }
    }
}

/// Notes that this thread has drawn bytes for the entered `owner`, or given some back.
#[inline]
pub(super) fn note_drawn(owner: Tag, change: isize) {
    with_frame(|frame| {
        if let Some(LoadRef::Shared(load)) = frame.load
            && let Some(sponsor) = load.sponsor_for(owner)
        {
            load.counted.fetch_add(change, Relaxed);
            sponsor.note_loading(change);
        }
    });
}

/// Whether this thread is working on a cache's load.
pub(crate) fn is_in_load() -> bool {
    with_frame(|frame| frame.load.is_some())
}
