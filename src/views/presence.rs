//! Which instance a report is of, and whether that instance is still there. Metrics need to know both.

use std::ops::Range;
use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Instant;

/// An instance holds one. Its flag is true until the instance is dropped.
pub(crate) struct Presence(Arc<AtomicBool>);

impl Presence {
    pub(crate) fn new() -> Self {
        Self(Arc::new(AtomicBool::new(true)))
    }

    /// For a report that was `begun` then, and is complete now.
    pub(super) fn provenance(&self, begun: Instant) -> Provenance {
        Provenance { instance: self.0.clone(), taken: begun..Instant::now() }
    }
}

impl Drop for Presence {
    fn drop(&mut self) {
        self.0.store(false, Relaxed);
    }
}

/// Where and when a report was taken.
#[derive(Clone, Debug)]
#[cfg_attr(not(feature = "metrics"), allow(dead_code, reason = "only the metrics read it"))]
pub(super) struct Provenance {
    /// The flag of the instance's [`Presence`].
    pub(super) instance: Arc<AtomicBool>,
    pub(super) taken: Range<Instant>,
}

/// Reports are equal if their figures are.
impl PartialEq for Provenance {
    fn eq(&self, _: &Self) -> bool {
        true
    }
}
