//! A cache's load as a piece of work: held to the limit of the session that started it, and passed to other threads.

use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Arc, OnceLock};

use super::frame::{self, LendsAccount, LoadRef, Patron, SharedLoad, WorkFrame};
use super::scope::{Scope, bookkeeping};
use crate::error::Error;

fn share(cache: &dyn LendsAccount, sponsor: Option<Box<dyn Patron>>) -> Arc<SharedLoad> {
    let (counted, elsewhere, is_over) = Default::default();
    bookkeeping(|| Arc::new(SharedLoad { cache: cache.lend(), sponsor, counted, elsewhere, is_over }))
}

/// A load that has begun. Dropping it ends it.
pub(crate) struct Load<'a> {
    cache: &'a dyn LendsAccount,
    shared: OnceLock<Arc<SharedLoad>>,
}

impl<'a> Load<'a> {
    #[inline(always)]
    pub(crate) fn begin(cache: &'a dyn LendsAccount) -> Self {
        let sponsor = frame::with_patron(|patron| patron.sponsor()).flatten();
        match sponsor {
            None => Self { cache, shared: OnceLock::new() },
            sponsor => Self { cache, shared: share(cache, sponsor).into() },
        }
    }

    /// Runs the loader, or one poll of it. The cache must be entered.
    #[inline]
    pub(crate) fn run<R>(&self, loader: impl FnOnce() -> R) -> R {
        let load = Some(self.shared.get().map_or(LoadRef::Alone(self.cache, &self.shared), LoadRef::Shared));
        frame::with_frame(|outer| frame::within(Some(&WorkFrame { patron: outer.patron, load }), loader))
    }

    /// Fails if the load is held to a session's limit, and that session may not go on.
    #[inline]
    pub(crate) fn check(&self) -> Result<(), Error> {
        self.shared.get().and_then(|shared| shared.sponsor.as_ref()).map_or(Ok(()), |sponsor| sponsor.check())
    }

    /// Ends the load, and returns the bytes that other threads have left allocated for it.
    #[inline]
    pub(crate) fn end(&self) -> isize {
        self.shared.get().map_or(0, |shared| {
            shared.is_over.store(true, Relaxed);
            shared.uncount();
            shared.elsewhere.load(Relaxed)
        })
    }
}

impl Drop for Load<'_> {
    #[inline(always)]
    fn drop(&mut self) {
        self.end();
    }
}

/// The right to take part in a load, on any thread.
#[derive(Clone)]
pub(crate) struct LoadPart(Arc<SharedLoad>);

impl LoadPart {
    /// A part in the load that this thread is working on, if there is one.
    pub(crate) fn current() -> Option<Self> {
        frame::with_frame(|frame| {
            Some(Self(match frame.load? {
                LoadRef::Alone(cache, shared) => shared.get_or_init(|| share(cache, None)).clone(),
                LoadRef::Shared(shared) => shared.clone(),
            }))
        })
    }

    /// Runs `work` with its allocations charged to the cache and weighed with the entry. Once the load is over, it
    /// just runs it.
    pub(crate) fn run<R>(&self, work: impl FnOnce() -> R) -> R {
        if self.0.is_over.load(Relaxed) {
            return work();
        }
        let (scope, load) = (Scope::enter((*self.0.cache).as_ref().tag()), Some(LoadRef::Shared(&self.0)));
        let result = frame::with_frame(|outer| frame::within(Some(&WorkFrame { patron: outer.patron, load }), work));
        self.0.elsewhere.fetch_add(scope.leave(), Relaxed);
        result
    }
}
