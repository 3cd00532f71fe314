//! What is told of a session that has closed.

use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;

use crate::error::{contained, with_reserve};
use crate::heap::{self, RecordLock};

/// A session that has just closed. [`Instance::on_session_close`](crate::Instance::on_session_close) has an example.
#[derive(Clone, Copy, Debug)]
#[non_exhaustive]
pub struct ClosedSession<'a> {
    /// Its name.
    pub name: &'a str,
    /// The most that it held in memory. For an admitted session, that includes its running cache loads.
    pub peak: usize,
    /// The bytes of the pages and large blocks that it took in the overflow file, whether or not it freed them again.
    pub overflowed: usize,
    /// Whether it passed its own limit.
    pub over_limit: bool,
    /// Whether it was ended to make room for others.
    pub ended: bool,
}

type Hook = Arc<dyn Fn(&ClosedSession<'_>) + Send + Sync>;

pub(crate) struct CloseHook {
    is_set: AtomicBool,
    hook: RecordLock<Option<Hook>>,
}

impl CloseHook {
    pub(super) fn new() -> Self {
        Self { is_set: AtomicBool::new(false), hook: RecordLock::new(None) }
    }

    pub(crate) fn set(&self, hook: impl Fn(&ClosedSession<'_>) + Send + Sync + 'static) {
        let hook: Hook = heap::bookkeeping(|| Arc::new(hook));
        let former = self.hook.with(|present| present.replace(hook));
        self.is_set.store(true, Relaxed);
        drop(former);
    }

    #[inline]
    pub(super) fn is_set(&self) -> bool {
        self.is_set.load(Relaxed)
    }

    pub(super) fn call(&self, closed: &ClosedSession<'_>) {
        if let Some(hook) = self.hook.with(|hook| hook.clone()) {
            heap::outside(|| with_reserve(|| contained(move || hook(closed))));
        }
    }
}
